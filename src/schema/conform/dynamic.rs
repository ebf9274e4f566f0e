//! Making JSON columns: a JSON field from other types, and `$meta` from undeclared columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringBuilder, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType as Arrow, Field as ArrowField};

use super::encode::{Encoder, Unfit, encoder, label};
use super::names::Matching;
use super::{Conformed, Fault, check, excerpt, json_text, scalars};
use crate::schema::{DataType, Field, Schema};

/// Strings and bytes are taken to be JSON already; anything else is written as JSON.
pub(super) fn to_json(column: &ArrayRef) -> Conformed {
    if matches!(column.data_type(), Arrow::Utf8 | Arrow::Binary) {
        return scalars::convert(column, &Arrow::Utf8);
    }
    let encode = encoder(&ArrowField::new("", Arrow::Null, true), column, Unfit::Refuse)?;
    build(column.len(), |row, out| {
        if column.is_valid(row) {
            encode(row, out).map_err(|error| Fault::at(row, error))?;
        }
        Ok(())
    })
}

/// Any column as text: what converts to it without being asked, and the rest as JSON spells it.
#[cfg(feature = "cli")]
pub(crate) fn to_text(source: &ArrowField, column: &ArrayRef) -> Conformed {
    let column = super::plain(column)?;
    let kind = column.data_type();
    let is_instant = matches!(kind, Arrow::Timestamp(..) | Arrow::Date32 | Arrow::Date64);
    if !(kind.is_nested() || kind.is_floating() || is_instant || *kind == Arrow::Boolean) {
        return scalars::convert(&column, &Arrow::Utf8);
    }
    let encode = encoder(source, &column, Unfit::Quote)?;
    build(column.len(), |row, out| {
        if column.is_valid(row) {
            encode(row, out).map_err(|error| Fault::at(row, error))?;
            *out = out.trim_matches('"').to_owned();
        }
        Ok(())
    })
}

/// A column of what `write` appends for each row, with NULL where that is nothing.
pub(super) fn build(rows: usize, write: impl Fn(usize, &mut String) -> Conformed<()>) -> Conformed {
    let (mut documents, mut text) = (StringBuilder::with_capacity(rows, 0), String::new());
    for row in 0..rows {
        text.clear();
        write(row, &mut text)?;
        if documents.values_slice().len() + text.len() > i32::MAX as usize {
            return Err(Fault::at(row, "the batch holds more than 2 GiB of JSON; split it"));
        }
        documents.append_option(Some(&text).filter(|text| !text.is_empty()));
    }
    Ok(Arc::new(documents.finish()))
}

struct Undeclared<'a> {
    name: &'a str,
    label: String,
    nulls: Option<NullBuffer>,
    encode: Encoder,
}

/// The `$meta` column: the `given` one, if any, with the undeclared columns added to each object.
pub(super) fn gather(
    schema: &Schema,
    field: &Field,
    given: Option<&ArrayRef>,
    batch: &RecordBatch,
    matching: &Matching,
) -> Conformed {
    let gather = || {
        let objects = match given {
            Some(column) => schema.convert(column, &DataType::Json)?,
            None => new_null_array(&Arrow::Utf8, batch.num_rows()),
        };
        check::values(field, &objects)?;
        let texts = objects.as_string::<i32>();
        let is_no_object = |text: &str| !text.trim_start().starts_with('{');
        if let Some(row) = texts.iter().position(|text| text.is_some_and(is_no_object)) {
            let message = format!("{} is not a JSON object", excerpt(texts.value(row)));
            return Err(Fault::at(row, message));
        }
        let keeps_nulls = field.nullable && given.is_some();
        if matching.undeclared.is_empty() && (keeps_nulls || texts.null_count() == 0) {
            return Ok(objects.clone());
        }
        let extras = matching.undeclared.iter().map(|&position| {
            let (source, column) = (batch.schema_ref().field(position), batch.column(position));
            let (name, encode) = (source.name(), encoder(source, column, Unfit::Refuse)?);
            Ok(Undeclared { name, label: label(name), nulls: column.logical_nulls(), encode })
        });
        let extras = extras.collect::<Conformed<Vec<_>>>()?;
        let merged = build(texts.len(), |row, out| {
            merge(texts.is_valid(row).then(|| texts.value(row)), &extras, row, out)
        })?;
        check::values(field, &merged).map(|()| merged)
    };
    gather().map_err(|fault| fault.in_field(&field.name))
}

fn merge(
    object: Option<&str>,
    extras: &[Undeclared],
    row: usize,
    out: &mut String,
) -> Conformed<()> {
    let members = object.map(json_text::members).transpose().map_err(|e| Fault::at(row, e))?;
    let members = members.unwrap_or_default();
    let opened =
        object.filter(|_| !members.is_empty()).and_then(|o| o.trim_end().strip_suffix('}'));
    out.push_str(opened.unwrap_or("{"));
    let has_value = |extra: &&Undeclared| extra.nulls.as_ref().is_none_or(|n| n.is_valid(row));
    for extra in extras.iter().filter(has_value) {
        if members.iter().any(|(name, _)| name == extra.name) {
            let message = "it is given both by itself and within $meta";
            return Err(Fault::at(row, message).in_field(extra.name));
        }
        if out.len() > 1 {
            out.push(',');
        }
        out.push_str(&extra.label);
        (extra.encode)(row, out).map_err(|error| Fault::at(row, error).in_field(extra.name))?;
    }
    out.push('}');
    Ok(())
}
