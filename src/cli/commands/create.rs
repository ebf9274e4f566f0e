//! `ebbstore create`

use std::fs;
use std::path::{Path, PathBuf};

use clap::ArgGroup;
use ebbstore::formats::{Inference, Inferred};
use ebbstore::{DEFAULT_PARTITION, Schema, SchemaBuilder};
use serde::Deserialize;
use serde_json::Value as Json;

use super::schema::{describe, to_json};
use crate::cli::args::{InputArgs, ReportArgs, SettingArgs};
use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::{note, path};

const EXAMPLES: &str = "\
Examples:
  ebbstore create events --like events.csv --key id --ttl-field expires
  ebbstore create notes --like parts/ --key id --auto-id --column-type zip=VARCHAR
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

    /// Infer the schema from a file or folder of rows, without loading them
    #[arg(long, value_name = "DATA", group = "source", requires = "key")]
    like: Option<PathBuf>,

    /// The column of --like that identifies a row; with --auto-id, it need not be there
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
    report: ReportArgs,

    #[command(flatten)]
    input: InputArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let options = context.write_options()?;
        let mut doubts = Vec::new();
        let (schema, partitions) = match (&self.schema, &self.like, &self.key) {
            (Some(file), ..) => read_schema(file)?,
            (_, Some(file), Some(key)) => {
                let Inferred { schema, notes, .. } = self.infer(file, key)?;
                doubts = notes;
                (schema, Vec::new())
            }
            _ => return Err(Failure::usage("give --schema, or --like and --key")),
        };
        let mut schema = self.adjust(schema).build()?;
        if self.dynamic && schema.dynamic_field().is_none() {
            schema = schema.to_builder().dynamic_field().build()?;
        }
        let collection = options.create(context.location(&self.dir)?, &schema)?;
        for name in &partitions {
            collection.create_partition(name).map_err(|error| {
                Failure::from(error).with_note("The collection was created without it.")
            })?;
        }
        let sentence = format!("Created {}.\n\n{}", path(&self.dir), describe(&collection));
        self.report.tell(sentence, to_json(&collection)?)?;
        if !doubts.is_empty() {
            note("");
            doubts.iter().for_each(|doubt| note(format!("note: {doubt}")));
        }
        Ok(())
    }

    fn infer(&self, file: &Path, key: &str) -> Result<Inferred> {
        let inference = self.input.open(file)?.infer(key);
        let inference = self.settings.ttl_field.iter().fold(inference, Inference::ttl_field);
        Ok(if self.auto_id { inference.auto_id() } else { inference }.run()?)
    }

    fn adjust(&self, mut schema: SchemaBuilder) -> SchemaBuilder {
        schema = self.name.iter().fold(schema, SchemaBuilder::name);
        schema = self.shards.into_iter().fold(schema, SchemaBuilder::shards);
        if self.auto_id {
            schema = schema.auto_id();
        }
        self.settings.apply(schema)
    }
}

/// The schema in a file, and the names of any partitions listed beside it.
fn read_schema(file: &Path) -> Result<(SchemaBuilder, Vec<String>)> {
    let bytes = fs::read(file).map_err(|cause| Failure::in_file(file, cause))?;
    // This follows a byte-order mark, since PowerShell's `>` writes UTF-16.
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    if is_malformed {
        let hint = "a schema is JSON in UTF-8; for a file of rows, use --like";
        return Err(Failure::in_file(file, hint));
    }
    let schema = Schema::from_json(&text).map_err(|cause| Failure::in_file(file, cause))?;
    let json: Json = serde_json::from_str(&text).unwrap_or_default();
    let mut partitions: Vec<String> = match &json["partitions"] {
        Json::Null => Vec::new(),
        Json::Object(ids) => ids.keys().cloned().collect(),
        names => Vec::deserialize(names)
            .map_err(|_| Failure::in_file(file, "\"partitions\" must be a list of names"))?,
    };
    partitions.sort();
    partitions.dedup();
    partitions.retain(|name| name != DEFAULT_PARTITION);
    Ok((schema.to_builder(), partitions))
}
