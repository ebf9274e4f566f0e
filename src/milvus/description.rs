//! What is known of a collection besides its binlogs.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use crate::error::{Error, Result};

/// The file beside the log folders that describes their collection.
pub(super) const COLLECTION_FILE: &str = "collection.json";

/// A collection as a schema file or a backup's meta files describe it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Description {
    pub id: Option<i64>,
    pub database: String,
    pub name: String,
    /// Not yet parsed, so that one collection's unsupported type does not block the others.
    pub schema: Json,
    pub partitions: Option<BTreeMap<i64, String>>,
    /// The live segments, each with the ids of its logs where they are known.
    pub segments: Option<BTreeMap<i64, Option<Vec<i64>>>>,
}

impl Description {
    /// Reads a schema file, with `partitions` and `segments` if it has them.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let json = parse_json(text).map_err(Error::invalid)?;
        let partitions = |listed: &Json| {
            let named = |(name, id): (&String, &Json)| Some((integer(id)?, name.clone()));
            listed.as_object()?.iter().map(named).collect()
        };
        let segments = |listed: &Json| {
            listed.as_array()?.iter().map(|id| Some((integer(id)?, None))).collect()
        };
        Ok(Self {
            // A list of bare names, which `create` takes, does not say whose files are whose.
            partitions: match json["partitions"].is_array() {
                true => None,
                false => member(&json, "partitions", "an object of names and ids", partitions)?,
            },
            segments: member(&json, "segments", "a list of ids", segments)?,
            ..Self::of(json)
        })
    }

    /// The id, the names and the schema of a collection's JSON.
    pub fn of(json: Json) -> Self {
        let first = |keys: &[&str]| keys.iter().find_map(|key| json.get(key));
        let text = |keys| first(keys).and_then(Json::as_str).unwrap_or_default().to_owned();
        Self {
            id: first(&["collectionID", "collection_id"]).and_then(integer),
            database: text(&["db_name"]),
            name: text(&["collection_name", "name"]),
            schema: json,
            ..Self::default()
        }
    }

    pub fn is_named(&self, name: &str) -> bool {
        name == self.name || name.split_once('.') == Some((&self.database, &self.name))
    }
}

pub(super) fn parse_json(text: &[u8]) -> Result<Json, String> {
    serde_json::from_slice(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text))
        .map_err(|cause| format!("this is not valid JSON: {cause}"))
}

/// An id, which protobuf's JSON would put in quotes.
pub(super) fn integer(json: &Json) -> Option<i64> {
    json.as_i64().or_else(|| json.as_str()?.parse().ok())
}

fn member<T>(
    json: &Json,
    key: &str,
    wanted: &str,
    read: impl Fn(&Json) -> Option<T>,
) -> Result<Option<T>> {
    let refuse = || Error::invalid(format!("{key:?} must be {wanted}"));
    json.get(key).filter(|value| !value.is_null()).map(|v| read(v).ok_or_else(refuse)).transpose()
}
