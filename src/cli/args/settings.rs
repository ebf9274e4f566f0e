//! The properties that `create` and `alter` set.

use std::time::Duration;

use ebbstore::SchemaBuilder;

use super::parse_span;

#[derive(clap::Args, Default, PartialEq)]
pub struct SettingArgs {
    /// Expire each row at the time in this TIMESTAMPTZ field; NULL never expires, nor does a time at
    /// or before 1970-01-01
    #[arg(long, value_name = "FIELD", conflicts_with = "ttl")]
    pub ttl_field: Option<String>,

    /// Expire each row this long after it was written
    #[arg(long, value_name = "SPAN", value_parser = parse_ttl)]
    pub ttl: Option<Duration>,

    /// Keep history readable with --as-of for this long
    #[arg(long, value_name = "SPAN", value_parser = parse_span)]
    retention: Option<Duration>,

    /// Make a dead row due for erasure within this long after its retention ends
    #[arg(long, value_name = "SPAN", value_parser = parse_span)]
    purge_within: Option<Duration>,

    /// Set any property, such as timezone=Europe/Berlin; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_property)]
    pub property: Vec<(String, String)>,
}

impl SettingArgs {
    pub fn apply(&self, mut schema: SchemaBuilder) -> SchemaBuilder {
        for (key, value) in &self.property {
            schema = schema.property(key, value);
        }
        schema = self.ttl_field.iter().fold(schema, SchemaBuilder::ttl_field);
        schema = self.ttl.into_iter().fold(schema, SchemaBuilder::ttl);
        schema = self.retention.into_iter().fold(schema, SchemaBuilder::retention);
        self.purge_within.into_iter().fold(schema, SchemaBuilder::purge_within)
    }
}

/// Milvus takes a TTL of zero as none, and a reader of the command would take it as "at once".
fn parse_ttl(text: &str) -> Result<Duration, String> {
    let ttl = Some(parse_span(text)?).filter(|ttl| !ttl.is_zero());
    ttl.ok_or_else(|| "a TTL is longer than zero; `alter --no-ttl` turns one off".to_owned())
}

fn parse_property(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(key, _)| !key.is_empty());
    pair.map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or("write it as KEY=VALUE")
}
