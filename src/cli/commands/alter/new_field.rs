//! The `NAME:TYPE[=DEFAULT]` of `--add-field`.

use std::str::FromStr;

use ebbstore::{Field, Schema};
use serde_json::{Value as Json, json};

use crate::cli::failure::{Failure, Result};

/// A field as a schema's JSON has it, so that types and defaults are read as they are there.
#[derive(Clone, PartialEq)]
pub struct NewField(Json);

impl NewField {
    /// `timezone` is that of a default time without one.
    pub fn resolve(&self, schema: &Schema, timezone: Option<&str>) -> Result<Field> {
        let key = json!({"name": schema.key().name(), "data_type": "INT64", "is_primary": true});
        let properties = json!({"timezone": timezone.unwrap_or("UTC")});
        let pair = json!({"fields": [key, self.0], "properties": properties});
        let pair = Schema::from_json(&pair.to_string())?;
        let field = pair.fields().last().ok_or_else(|| Failure::new("the field is missing"))?;
        // Zero leaves the id to the collection's own schema.
        Ok(field.clone().with_id(0))
    }
}

impl FromStr for NewField {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (head, default) = text.split_once('=').map_or((text, None), |(a, b)| (a, Some(b)));
        let (name, spelled) = head.split_once(':').ok_or("write it like score:double=0.5")?;
        let spelled = spelled.trim().to_ascii_uppercase();
        let (data_type, detail) = match spelled.strip_suffix([')', '>']) {
            Some(open) => open.split_once(['(', '<']).ok_or("a bracket is not opened")?,
            None => (spelled.as_str(), ""),
        };
        let mut field = json!({"name": name.trim(), "data_type": data_type, "nullable": true});
        match data_type {
            _ if detail.is_empty() => {}
            "ARRAY" => field["element_type"] = detail.into(),
            "VARCHAR" => field["max_length"] = detail.into(),
            dense if dense.ends_with("_VECTOR") && !dense.starts_with("SPARSE") => {
                field["dim"] = detail.into();
            }
            _ => return Err("only ARRAY, VARCHAR and dense vectors take brackets"),
        }
        field["default_value"] = match (default, data_type) {
            (None, _) => Json::Null,
            (Some(text), "VARCHAR" | "TEXT" | "JSON" | "TIMESTAMPTZ") => text.into(),
            (Some(text), _) => serde_json::from_str(text).unwrap_or_else(|_| text.into()),
        };
        Ok(Self(field))
    }
}
