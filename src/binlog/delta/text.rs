//! Deletes as rows of text: `{"pk":7,"ts":9,"pkType":5}`, or Milvus 2.0's `7,9`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray, StringBuilder};
use arrow::datatypes::Int64Type;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Deletes, MIXED_KEYS};
use crate::error::{Error, Result};
use crate::schema::DataType;

#[derive(Deserialize, Serialize)]
struct Row<K> {
    pk: K,
    ts: u64,
    #[serde(rename = "pkType")]
    key_type: Option<i32>,
}

enum Key {
    Int(i64),
    Text(String),
}

pub(super) fn to_json(deletes: &Deletes) -> Result<ArrayRef> {
    match deletes.keys.as_string_opt::<i32>() {
        Some(keys) => rows_of(keys.iter().flatten(), DataType::VarChar, deletes),
        None => {
            rows_of(deletes.keys.as_primitive::<Int64Type>().values(), DataType::Int64, deletes)
        }
    }
}

fn rows_of(
    keys: impl IntoIterator<Item: Serialize>,
    key_type: DataType,
    deletes: &Deletes,
) -> Result<ArrayRef> {
    let mut rows = StringBuilder::new();
    for (pk, &ts) in keys.into_iter().zip(&deletes.timestamps) {
        let row = Row { pk, ts, key_type: Some(key_type.code()) };
        let row = serde_json::to_string(&row).map_err(Error::invalid)?;
        i32::try_from(rows.values_slice().len() + row.len())
            .map_err(|_| Error::invalid("the deletes are larger than 2 GiB"))?;
        rows.append_value(row);
    }
    Ok(Arc::new(rows.finish()))
}

pub(super) fn parse(rows: &StringArray) -> Result<Deletes> {
    let (mut integers, mut strings) = (Vec::new(), StringBuilder::new());
    let mut timestamps = Vec::with_capacity(rows.len());
    for (index, row) in rows.iter().flatten().enumerate() {
        let (key, timestamp) = parse_row(row).ok_or_else(|| {
            Error::corrupt(format!("row {index} is not a deleted key and a timestamp"))
        })?;
        match key {
            Key::Int(key) => integers.push(key),
            Key::Text(key) => strings.append_value(key),
        }
        timestamps.push(timestamp);
    }
    let keys: ArrayRef = match integers.len() {
        count if count == rows.len() => Arc::new(Int64Array::from(integers)),
        0 => Arc::new(strings.finish()),
        _ => return Err(Error::corrupt(MIXED_KEYS)),
    };
    Ok(Deletes { keys, timestamps: timestamps.into() })
}

fn parse_row(text: &str) -> Option<(Key, u64)> {
    if !text.trim_start().starts_with('{') {
        let (key, timestamp) = text.split_once(',')?;
        return Some((Key::Int(key.parse().ok()?), timestamp.parse().ok()?));
    }
    let row: Row<&RawValue> = serde_json::from_str(text).ok()?;
    let (key, key_type) = match row.pk.get() {
        quoted if quoted.starts_with('"') => {
            (Key::Text(serde_json::from_str(quoted).ok()?), DataType::VarChar)
        }
        number => (Key::Int(number.parse().ok()?), DataType::Int64),
    };
    row.key_type.is_none_or(|code| code == key_type.code()).then_some((key, row.ts))
}
