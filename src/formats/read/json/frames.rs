//! Files in which pandas saved a whole frame as one JSON object, in any orientation.

use std::collections::HashMap;

use serde_json::value::RawValue;

use super::values::JsonRow;
use crate::formats::read::reading::Reading;
use crate::schema::DataType;
use crate::schema::conform::encode::label;
use crate::schema::conform::json_text::Member;
use crate::schema::conform::names::index_name;

/// The text of each row, or `None` if the object with these members is a row itself.
pub fn rows(members: &[Member], reading: &Reading) -> Option<Vec<String>> {
    let member = |name: &str| members.iter().find(|(own, _)| own == name).map(|(_, value)| *value);
    let expects_none = !members.iter().any(|(name, _)| reading.expects(name));
    match (members.len(), member("columns"), member("schema"), member("data")) {
        (2 | 3, Some(columns), _, Some(data)) if expects_none => {
            split(columns, member("index"), data)
        }
        (2, _, Some(schema), Some(data)) if expects_none => table(schema, data, reading),
        _ => {
            let inner = members.iter().map(|(_, value)| object(value));
            let inner = inner.collect::<Option<Vec<_>>>()?;
            by_columns(members, &inner, reading)
                .or_else(|| expects_none.then(|| by_index(members, &inner, reading))?)
        }
    }
}

/// `{"id": {"0": 7, "1": 8}}`, which is the default.
fn by_columns(columns: &[Member], cells: &[Vec<Member>], reading: &Reading) -> Option<Vec<String>> {
    let takes_object = |name: &str| {
        let data_type = reading.field(name).map(|field| &field.data_type);
        matches!(data_type, Some(DataType::Json | DataType::SparseFloatVector))
    };
    let mut expected = names(columns).filter(|name| reading.expects(name)).peekable();
    let is_frame = match expected.peek() {
        Some(_) => !expected.all(takes_object),
        None => are_numbers(cells.first()?),
    };
    if !is_frame {
        return None;
    }
    let (mut positions, mut rows) = (HashMap::new(), Vec::new());
    for (name, column) in names(columns).zip(cells) {
        for (index, value) in column {
            let at = *positions.entry(index).or_insert_with(|| {
                rows.push((index, Vec::new()));
                rows.len() - 1
            });
            rows[at].1.push((name, *value));
        }
    }
    Some(rows.into_iter().map(|(index, own)| row(Some(&quoted(index)), own.into_iter())).collect())
}

/// `{"0": {"id": 7}, "1": {"id": 8}}`
fn by_index(labels: &[Member], rows: &[Vec<Member>], reading: &Reading) -> Option<Vec<String>> {
    let has_key = |row: &Vec<Member>| names(row).any(|name| reading.is_key(name));
    let is_frame =
        are_numbers(labels) || (!reading.is_key_optional && rows.first().is_some_and(has_key));
    let rows = names(labels).zip(rows).map(|(index, members)| {
        row(Some(&quoted(index)), members.iter().map(|(name, value)| (name.as_ref(), *value)))
    });
    is_frame.then(|| rows.collect())
}

/// `{"columns": ["id"], "index": [0, 1], "data": [[7], [8]]}`
fn split(columns: &str, index: Option<&str>, data: &str) -> Option<Vec<String>> {
    let name = |text: &str| serde_json::from_str(text).unwrap_or_else(|_| text.to_owned());
    let columns: Vec<String> = list(columns)?.into_iter().map(name).collect();
    let index = index.and_then(list).unwrap_or_default();
    let rows = list(data)?.into_iter().enumerate().map(|(at, values)| {
        let values = list(values).filter(|values| values.len() == columns.len())?;
        Some(row(index.get(at).copied(), columns.iter().map(String::as_str).zip(values)))
    });
    rows.collect()
}

/// `{"schema": {"fields": […], "primaryKey": ["index"]}, "data": [{"index": 0, "id": 7}]}`
fn table(schema: &str, data: &str, reading: &Reading) -> Option<Vec<String>> {
    let schema: serde_json::Value = serde_json::from_str(schema).ok()?;
    schema.get("fields")?;
    let has_unnamed_index = schema["primaryKey"][0] == "index" && !reading.expects("index");
    let rows = list(data)?.into_iter().map(|text| {
        let members = object(text)?;
        let members = members.iter().map(|(name, value)| (name.as_ref(), *value));
        let (index, others): (Vec<_>, Vec<_>) =
            members.partition(|(name, _)| has_unnamed_index && *name == "index");
        Some(row(index.first().map(|(_, value)| *value), others.into_iter()))
    });
    rows.collect()
}

fn row<'a>(index: Option<&str>, members: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let index = index.map(|value| label(&index_name(0)) + value);
    let members: Vec<_> =
        index.into_iter().chain(members.map(|(name, value)| label(name) + value)).collect();
    format!("{{{}}}", members.join(","))
}

fn names<'a>(members: &'a [Member]) -> impl Iterator<Item = &'a str> {
    members.iter().map(|(name, _)| name.as_ref())
}

fn are_numbers(members: &[Member]) -> bool {
    !members.is_empty() && names(members).all(|name| name.parse::<i64>().is_ok())
}

/// An index label, which JSON made a string whatever it was.
fn quoted(index: &str) -> String {
    match index.parse::<i64>() {
        Ok(number) if number.to_string() == index => index.to_owned(),
        _ => serde_json::Value::from(index).to_string(),
    }
}

fn object(text: &str) -> Option<Vec<Member<'_>>> {
    JsonRow::new(0, text).members().ok()
}

fn list(text: &str) -> Option<Vec<&str>> {
    let elements: Vec<&RawValue> = serde_json::from_str(text).ok()?;
    Some(elements.into_iter().map(RawValue::get).collect())
}
