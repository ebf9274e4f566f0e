//! `ebbstore schema`

use std::path::PathBuf;

use ebbstore::{Collection, Field, Schema};
use serde_json::Value as Json;

use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::{Table, print, span};

const EXAMPLES: &str = "\
Examples:
  ebbstore schema events
  ebbstore schema events --json > schema.json";

/// Print the fields, settings and partitions
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// As the JSON that `create --schema` reads
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let collection = context.open_read_only(&self.dir)?;
        if !self.json {
            return print(describe(&collection));
        }
        print(format!("{:#}", to_json(&collection)?))
    }
}

pub fn to_json(collection: &Collection) -> Result<Json> {
    let mut json: Json =
        serde_json::from_str(&collection.schema().to_json()).map_err(Failure::new)?;
    json["partitions"] = collection.partitions().into();
    Ok(json)
}

pub fn describe(collection: &Collection) -> String {
    let schema = collection.schema();
    let mut fields = Table::new("<<<");
    fields.row(["field", "type"]);
    for field in schema.fields() {
        fields.row([field.name(), &field.data_type().to_string(), &traits(field, &schema)]);
    }
    let mut settings = settings(&schema);
    settings.row(["Partitions", &collection.partitions().join(", ")]);
    if schema.shards() > 1 {
        settings.row(["Shards", &schema.shards().to_string()]);
    }
    for (position, (key, value)) in schema.properties().enumerate() {
        settings.row([if position == 0 { "Properties" } else { "" }, &format!("{key}={value}")]);
    }
    format!("{fields}\n\n{settings}")
}

/// The rules by which rows leave.
pub fn settings(schema: &Schema) -> Table {
    let expiry = match (schema.ttl_field(), schema.ttl()) {
        (Some(field), _) => format!("at the time in the field {}", field.name()),
        (_, Some(ttl)) => format!("{} after a row is written", span(ttl)),
        _ => "none".to_owned(),
    };
    let retention = match schema.retention() {
        retention if retention.is_zero() => "none; history lasts until a compaction".to_owned(),
        retention => span(retention),
    };
    let deadline = schema.purge_within().map_or("none".to_owned(), |within| {
        let limit = span(schema.retention().saturating_add(within));
        format!("{}; `compact` erases a row within {limit} of its expiry or deletion", span(within))
    });
    let mut table = Table::new("<<");
    table.row(["Expiry", &expiry]);
    table.row(["Retention", &retention]);
    table.row(["Purge deadline", &deadline]);
    table
}

fn traits(field: &Field, schema: &Schema) -> String {
    let is_key = field == schema.key();
    let flags = [
        (is_key, "key"),
        (is_key && schema.has_auto_id(), "generated"),
        (schema.ttl_field() == Some(field), "TTL field"),
        (field.is_partition_key(), "Milvus's partition key"),
        (field.is_dynamic(), "holds undeclared fields"),
        (field.is_nullable(), "nullable"),
    ];
    let flags = flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, word)| word.to_owned());
    let traits = flags
        .chain(field.default_value().map(|value| format!("default {value}")))
        .chain(field.max_capacity().map(|elements| format!("up to {elements} elements")))
        .chain(field.max_length().map(|bytes| format!("strings of up to {bytes} bytes")));
    traits.collect::<Vec<_>>().join(", ")
}
