//! Schemas as JSON: our own form, pymilvus's `describe_collection`, and milvus-backup's.

mod default;
#[cfg(test)]
mod tests;
mod text_format;

use jiff::tz::TimeZone;
use serde_json::{Value as Json, json};

use super::conform::excerpt;
use super::field::{DYNAMIC_FIELD_NAME, ROW_ID_FIELD, TIMESTAMP_FIELD};
use super::{DataType, Field, Schema, SchemaBuilder, properties, type_code, type_name};
use crate::error::{Error, Result};

impl Schema {
    /// Reads what [`to_json`](Self::to_json) writes, what pymilvus's `describe_collection`
    /// returns, or a collection or schema from the meta files of milvus-backup.
    ///
    /// ```
    /// let schema = ebbstore::Schema::from_json(r#"{
    ///     "fields": [
    ///         {"name": "id", "data_type": "INT64", "is_primary_key": true},
    ///         {"name": "expires", "data_type": "TIMESTAMPTZ", "nullable": true},
    ///         {"name": "embedding", "data_type": "FLOAT_VECTOR", "dim": 128}
    ///     ],
    ///     "properties": {"collection.ttl.field": "expires"}
    /// }"#)?;
    /// assert_eq!(schema.key().name(), "id");
    /// # Ok::<(), ebbstore::Error>(())
    /// ```
    pub fn from_json(text: &str) -> Result<Self> {
        let json = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| Error::invalid(format!("the schema is not valid JSON: {error}")))?;
        SchemaBuilder::from_json_value(&json)?.build()
    }

    /// The schema as indented JSON, which [`from_json`](Self::from_json) reads back. It leaves
    /// out what only a collection knows: the version, and the expiry rules that were replaced.
    pub fn to_json(&self) -> String {
        let is_key = |field: &Field| field.id == self.key().id;
        let fields = self.fields().iter().map(|field| field_to_json(field, is_key(field)));
        let json = json!({
            "name": self.name(),
            "shards": self.shards(),
            "auto_id": self.has_auto_id(),
            "enable_dynamic_field": self.dynamic_field().is_some(),
            "properties": self.0.properties,
            "fields": fields.collect::<Vec<_>>(),
        });
        format!("{json:#}")
    }
}

impl SchemaBuilder {
    /// As [`Schema::from_json`], before anything but the JSON's own shape is checked.
    pub(crate) fn from_json_value(json: &Json) -> Result<Self> {
        // A backup's collection holds its schema, and keeps shards and properties beside it.
        let top = Object([json.get("schema").unwrap_or(json), json]);
        let Some(Json::Array(fields)) = top.get(&["fields"]) else {
            return Err(Error::invalid("a schema is a JSON object with a list of \"fields\""));
        };
        if top.get(&["struct_array_fields"]).and_then(|list| list.get(0)).is_some() {
            return Err(Error::unsupported("fields of type ARRAY_OF_STRUCT are not supported"));
        }
        let mut builder = Schema::builder();
        builder.name = top.text(&["name", "collection_name"])?.unwrap_or_default().to_owned();
        builder.auto_id = top.flag(&["auto_id", "autoID"])?;
        builder.shards = top.number(&["shards", "num_shards", "shards_num"])?.unwrap_or(1);
        for holder in top.0 {
            for (key, value) in pairs(holder.get("properties")) {
                let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                builder.properties.insert(key.to_owned(), text);
            }
            if let Some(text) = holder["properties"].as_str() {
                builder.properties.extend(text_format::pairs(text));
            }
        }
        let zone = properties::timezone(&builder.properties).unwrap_or(TimeZone::UTC);
        for (position, json) in fields.iter().enumerate() {
            builder = builder.json_field(json, &zone).map_err(|error| {
                error.context(match json.get("name").and_then(Json::as_str) {
                    Some(name) => format!("field {}", excerpt(name)),
                    None => format!("field number {}", position + 1),
                })
            })?;
        }
        if top.flag(&["enable_dynamic_field"])? && !builder.fields.iter().any(Field::is_dynamic) {
            builder = builder.dynamic_field();
        }
        Ok(builder)
    }

    fn json_field(mut self, json: &Json, zone: &TimeZone) -> Result<Self> {
        refuse_misspelt_members(json)?;
        let params = pairs(json.get("params")).chain(pairs(json.get("type_params")));
        let params = params.map(|(key, value)| (key.to_owned(), value.clone())).collect();
        let params = Json::Object(params);
        let object = Object([json, &params]);
        let id = object.number(&["fieldID", "field_id"])?.unwrap_or(0);
        let name = match object.text(&["name"])? {
            _ if object.flag(&["is_dynamic"])? => DYNAMIC_FIELD_NAME,
            name => name.ok_or_else(|| Error::invalid("it has no \"name\""))?,
        };
        if matches!((name, id), ("RowID", ROW_ID_FIELD) | ("Timestamp", TIMESTAMP_FIELD)) {
            return Ok(self);
        }
        let mut field = Field::new(name, data_type(&object)?).with_id(id);
        field.nullable = object.flag(&["nullable"])?;
        // Milvus hashes no other kind of field, so on one the flag means nothing.
        field.is_partition_key = json["is_partition_key"] == true
            && matches!(field.data_type, DataType::Int64 | DataType::VarChar)
            && !field.nullable;
        field.max_length = object.number(&["max_length"])?;
        field.max_capacity = object.number(&["max_capacity"])?;
        field.default = default::from_json(&object, &field.data_type, zone)?;
        if !object.flag(&["is_primary_key", "is_primary"])? {
            return Ok(self.field(field));
        }
        self.auto_id |= object.flag(&["auto_id", "autoID"])?;
        Ok(self.key(field))
    }
}

/// Unknown members are Milvus's own, and are ignored. One that is a letter off from an optional
/// member is a mistake, which would change the field for good.
fn refuse_misspelt_members(field: &Json) -> Result<()> {
    const OPTIONAL: [&str; 5] =
        ["nullable", "default_value", "max_length", "max_capacity", "is_dynamic"];
    let letters = |name: &str| name.to_lowercase().replace(['_', '-'], "");
    let members = field.as_object().into_iter().flat_map(|object| object.keys());
    for member in members.filter(|member| member.len() <= 16) {
        let is_near = |known: &&str| strsim::osa_distance(&letters(member), &letters(known)) <= 1;
        if let Some(known) = OPTIONAL.into_iter().find(is_near).filter(|known| known != member) {
            return Err(Error::invalid(format!("{member:?} is unknown; did you mean {known:?}?")));
        }
    }
    Ok(())
}

/// Two JSON objects read as one, whose keys have several spellings.
struct Object<'a>([&'a Json; 2]);

impl<'a> Object<'a> {
    fn get(&self, keys: &[&str]) -> Option<&'a Json> {
        let values = self.0.iter().flat_map(|json| keys.iter().filter_map(|key| json.get(key)));
        values.into_iter().find(|value| !value.is_null())
    }

    fn read<T>(
        &self,
        keys: &[&str],
        wanted: &str,
        read: impl Fn(&'a Json) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.get(keys) else { return Ok(None) };
        let key = keys.iter().find(|key| self.get(&[key]).is_some()).unwrap_or(&"");
        let refuse = || Error::invalid(format!("{key:?} must be {wanted}, not {value}"));
        read(value).map(Some).ok_or_else(refuse)
    }

    fn text(&self, keys: &[&str]) -> Result<Option<&'a str>> {
        self.read(keys, "a string", Json::as_str)
    }

    fn flag(&self, keys: &[&str]) -> Result<bool> {
        Ok(self.read(keys, "true or false", Json::as_bool)?.unwrap_or(false))
    }

    fn number<T: TryFrom<i64>>(&self, keys: &[&str]) -> Result<Option<T>> {
        self.read(keys, "a whole number in range", |value| integer(value)?.try_into().ok())
    }

    fn type_code(&self, keys: &[&str]) -> Result<Option<i32>> {
        self.read(keys, "a type such as INT64, VARCHAR or FLOAT_VECTOR", |value| {
            let named = || type_code(value.as_str()?.trim_start_matches("DataType."));
            integer(value).map_or_else(named, |code| code.try_into().ok())
        })
    }
}

fn integer(value: &Json) -> Option<i64> {
    value.as_i64().or_else(|| value.as_str()?.parse().ok())
}

/// The entries of an object, or of a list of `{"key": …, "value": …}`.
fn pairs(json: Option<&Json>) -> impl Iterator<Item = (&str, &Json)> {
    let members = json.and_then(Json::as_object).into_iter().flatten();
    let listed = json.and_then(Json::as_array).into_iter().flatten();
    (members.map(|(key, value)| (key.as_str(), value)))
        .chain(listed.filter_map(|pair| Some((pair.get("key")?.as_str()?, pair.get("value")?))))
}

fn data_type(field: &Object) -> Result<DataType> {
    let code = field.type_code(&["data_type", "type"])?;
    let code = code.ok_or_else(|| Error::invalid("it has no \"data_type\""))?;
    let element = field.type_code(&["element_type"])?.unwrap_or(0);
    let dimension = field.number(&["dim"])?;
    let data_type = DataType::from_code(code, element, dimension.unwrap_or(8))?;
    if dimension.is_none() && data_type.dimension().is_some() {
        return Err(Error::invalid("a vector needs a \"dim\""));
    }
    Ok(data_type)
}

fn field_to_json(field: &Field, is_key: bool) -> Json {
    let element_type = match &field.data_type {
        DataType::Array(element) => type_name(element.code()),
        _ => None,
    };
    let mut json = json!({
        "fieldID": field.id,
        "name": field.name,
        "data_type": type_name(field.data_type.code()),
        "is_primary_key": is_key,
        "nullable": field.nullable.then_some(true),
        "is_partition_key": field.is_partition_key.then_some(true),
        "element_type": element_type,
        "dim": field.data_type.dimension(),
        "max_length": field.max_length,
        "max_capacity": field.max_capacity,
        "default_value": field.default.as_ref().map(default::to_json),
    });
    if let Some(members) = json.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    json
}
