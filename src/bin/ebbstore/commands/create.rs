//! `ebbstore create`

use std::fs;
use std::path::{Path, PathBuf};

use clap::ArgGroup;
use ebbstore::{DEFAULT_PARTITION, Schema, SchemaBuilder};
use serde_json::Value as Json;

use crate::args::{InputArgs, SettingArgs};
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::terminal::{note, path};

const EXAMPLES: &str = "\
Examples:
  ebbstore create events --like events.csv --key id --ttl-field expires
  ebbstore create events --schema collection.json --ttl 30d --retention 1h --purge-within 1d";

/// Make an empty collection
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("source").required(true))]
pub struct Args {
    /// The folder to make it in
    dir: PathBuf,

    /// A schema in JSON, as `ebbstore schema --json` or pymilvus's describe_collection gives it
    #[arg(long, value_name = "FILE", group = "source")]
    schema: Option<PathBuf>,

    /// Infer the schema from a file of rows, without loading them
    #[arg(long, value_name = "DATA", group = "source", requires = "key")]
    like: Option<PathBuf>,

    /// The column of --like that identifies a row
    #[arg(long, value_name = "FIELD", conflicts_with = "schema")]
    key: Option<String>,

    #[command(flatten)]
    settings: SettingArgs,

    /// Name the collection
    #[arg(long)]
    name: Option<String>,

    /// Spread the rows over this many shards [default: 1]
    #[arg(long, value_name = "N")]
    shards: Option<u32>,

    /// Generate keys for rows that come without them
    #[arg(long)]
    auto_id: bool,

    /// Keep columns that the schema does not declare, in a dynamic field
    #[arg(long)]
    dynamic: bool,

    #[command(flatten)]
    input: InputArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let options = context.write_options()?;
        let (schema, partitions) = match (&self.schema, &self.like, &self.key) {
            (Some(file), ..) => read_schema(file)?,
            (_, Some(file), Some(key)) => {
                let ttl_field = self.settings.ttl_field.as_deref();
                (self.input.open(file)?.infer_schema(key, ttl_field)?, Vec::new())
            }
            _ => return Err(Failure::usage("give --schema, or --like and --key")),
        };
        let schema = self.adjust(schema).build()?;
        let collection = options.create(&self.dir, &schema)?;
        for name in partitions.iter().filter(|name| *name != DEFAULT_PARTITION) {
            collection.create_partition(name)?;
        }
        note(format!("Created {}.", path(&self.dir)));
        Ok(())
    }

    fn adjust(&self, mut schema: SchemaBuilder) -> SchemaBuilder {
        schema = self.name.iter().fold(schema, SchemaBuilder::name);
        schema = self.shards.into_iter().fold(schema, SchemaBuilder::shards);
        if self.auto_id {
            schema = schema.auto_id();
        }
        if self.dynamic {
            schema = schema.dynamic_field();
        }
        self.settings.apply(schema)
    }
}

/// The schema in a file, and the names of any partitions listed beside it.
fn read_schema(file: &Path) -> Result<(SchemaBuilder, Vec<String>)> {
    let text = fs::read_to_string(file).map_err(|cause| Failure::in_file(file, cause))?;
    let schema = Schema::from_json(&text).map_err(|cause| Failure::in_file(file, cause))?;
    let json: Json = serde_json::from_str(text.trim_start_matches('\u{feff}')).unwrap_or_default();
    let partitions = json["partitions"].as_object().into_iter().flat_map(|named| named.keys());
    Ok((schema.to_builder(), partitions.cloned().collect()))
}
