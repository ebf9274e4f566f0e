//! A field's default in JSON: a bare value, or Milvus's `ValueField` in any of its spellings.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::tz::TimeZone;
use prost::Message;
use serde_json::{Value as Json, json};

use super::{Object, integer, text_format};
use crate::error::{Error, Result};
use crate::schema::{DataType, Value};
use crate::time;

/// Milvus's `ValueField`, of which one member is set.
#[derive(Message)]
struct ValueField {
    #[prost(bool, optional, tag = "1")]
    bool: Option<bool>,
    #[prost(int32, optional, tag = "2")]
    int: Option<i32>,
    #[prost(int64, optional, tag = "3")]
    long: Option<i64>,
    #[prost(float, optional, tag = "4")]
    float: Option<f32>,
    #[prost(double, optional, tag = "5")]
    double: Option<f64>,
    #[prost(string, optional, tag = "6")]
    string: Option<String>,
    #[prost(string, optional, tag = "7")]
    bytes: Option<String>,
    #[prost(int64, optional, tag = "8")]
    timestamptz: Option<i64>,
}

impl ValueField {
    fn into_value(self) -> Option<Value> {
        (self.bool.map(Value::Bool))
            .or(self.long.or(self.int.map(i64::from)).map(Value::Int))
            .or(self.double.or(self.float.map(f64::from)).map(Value::Float))
            .or(self.string.or(self.bytes).map(Value::String))
            .or(self.timestamptz.map(Value::Timestamptz))
    }
}

pub(super) fn from_json(
    field: &Object,
    data_type: &DataType,
    zone: &TimeZone,
) -> Result<Option<Value>> {
    let encoded = field.read(&["default_value_base64"], "a ValueField in base64", |text| {
        ValueField::decode(BASE64_STANDARD.decode(text.as_str()?).ok()?.as_slice()).ok()
    })?;
    let value = match encoded {
        Some(message) => message.into_value(),
        None => {
            field.read(&["default_value"], "one value", |json| plain_default(json, data_type))?
        }
    };
    if value.is_none() && field.text(&["default_value_proto"])?.is_some_and(|text| !text.is_empty())
    {
        return Err(Error::unsupported(
            "\"default_value_proto\" cannot be read; give the value as \"default_value\"",
        ));
    }
    Ok(match (data_type, value) {
        (DataType::Timestamptz, Some(Value::String(text))) => {
            Some(Value::Timestamptz(time::parse_micros(&text, zone)?))
        }
        (_, value) => value,
    })
}

/// A string for a JSON field is the text of the document.
fn plain_default(json: &Json, data_type: &DataType) -> Option<Value> {
    let only_member = json.as_object().filter(|o| o.len() == 1).and_then(|o| o.iter().next());
    let member = only_member.map(|(key, value)| (key.replace('_', "").to_lowercase(), value));
    match (json, member.as_ref().map(|(key, value)| (key.as_str(), *value))) {
        (Json::String(text), _) => printed_value(text).or_else(|| Some(text.as_str().into())),
        (_, Some(("bytesdata", Json::String(encoded)))) => {
            let text = BASE64_STANDARD.decode(encoded).ok().and_then(|b| String::from_utf8(b).ok());
            Some(Value::String(text.unwrap_or_else(|| json.to_string())))
        }
        _ if *data_type == DataType::Json => Some(Value::String(json.to_string())),
        (_, Some(("stringdata", Json::String(text)))) => Some(text.as_str().into()),
        (_, Some(("intdata" | "longdata", value))) => integer(value).map(Value::Int),
        (_, Some(("timestamptzdata", value))) => integer(value).map(Value::Timestamptz),
        (_, Some(("data" | "booldata" | "floatdata" | "doubledata" | "stringdata", value))) => {
            plain_default(value, data_type)
        }
        (Json::Bool(value), _) => Some(Value::Bool(*value)),
        _ => json.as_i64().map(Value::Int).or_else(|| json.as_f64().map(Value::Float)),
    }
}

/// The value of a `ValueField` that Python has printed, if that is what the text is.
fn printed_value(text: &str) -> Option<Value> {
    let (name, value) = text_format::only_member(text)?;
    match name {
        "bool_data" => value.parse().ok().map(Value::Bool),
        "int_data" | "long_data" => value.parse().ok().map(Value::Int),
        "float_data" | "double_data" => value.parse().ok().map(Value::Float),
        "string_data" | "bytes_data" => Some(Value::String(value)),
        "timestamptz_data" => value.parse().ok().map(Value::Timestamptz),
        _ => None,
    }
}

pub(super) fn to_json(value: &Value) -> Json {
    match value {
        Value::Bool(value) => json!(value),
        Value::Int(value) => json!(value),
        Value::Float(value) => json!(value),
        // Left bare, it would read back as the value that it spells.
        Value::String(text) if printed_value(text).is_some() => json!({"string_data": text}),
        Value::String(text) => json!(text),
        Value::Timestamptz(micros) => json!(time::format_micros(*micros)),
    }
}
