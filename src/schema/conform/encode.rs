//! Writing the values of any Arrow column as JSON text.

use std::fmt::Write;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType as Arrow, Field as ArrowField, Float32Type, Float64Type, Int64Type, TimeUnit,
    TimestampMicrosecondType, UInt64Type,
};
use arrow::util::display::array_value_to_string;

use super::{json_text, plain};
use crate::error::{Error, Result};
use crate::time;

/// Appends the value of a row.
pub(crate) type Encoder = Box<dyn Fn(usize, &mut String) -> Result<()>>;

/// What to do with values that JSON lacks: NaN and the infinities.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unfit {
    Refuse,
    #[cfg(any(test, feature = "cli"))]
    Quote,
}

pub(crate) const JSON_EXTENSION: &str = "arrow.json";
pub(crate) const UUID_EXTENSION: &str = "arrow.uuid";

pub(crate) fn is_json(field: &ArrowField) -> bool {
    field.extension_type_name() == Some(JSON_EXTENSION)
}

pub(crate) fn is_uuid(field: &ArrowField) -> bool {
    field.extension_type_name() == Some(UUID_EXTENSION)
        && *field.data_type() == Arrow::FixedSizeBinary(16)
}

/// `field` tells only whether the column's strings are JSON already, or its bytes are UUIDs.
pub(crate) fn encoder(field: &ArrowField, column: &ArrayRef, unfit: Unfit) -> Result<Encoder> {
    let mut column = plain(column)?;
    if let Some(bytes) = column.as_fixed_size_binary_opt().filter(|_| is_uuid(field)) {
        column = super::scalars::spell_bytes(bytes);
    }
    let nulls = column.logical_nulls();
    let value = match column.data_type() {
        Arrow::Utf8 if is_json(field) => documents(&column),
        kind if kind.is_nested() => nested(column, unfit)?,
        _ => scalars(column, unfit)?,
    };
    let Some(nulls) = nulls else { return Ok(value) };
    Ok(Box::new(move |row, out| match nulls.is_null(row) {
        true => put(out, "null"),
        false => value(row, out),
    }))
}

/// One that does not parse, such as DuckDB's with NaN in it, is kept as a string.
fn documents(column: &ArrayRef) -> Encoder {
    let texts = column.as_string::<i32>().clone();
    Box::new(move |row, out| {
        let text = texts.value(row);
        match json_text::validate(text) {
            Ok(()) => push_document(text, out),
            Err(_) => push_string(text, out),
        }
        Ok(())
    })
}

fn scalars(column: ArrayRef, unfit: Unfit) -> Result<Encoder> {
    Ok(match column.data_type() {
        Arrow::Boolean => {
            let values = column.as_boolean().clone();
            Box::new(move |row, out| put(out, values.value(row)))
        }
        Arrow::UInt64 => {
            let values = column.as_primitive::<UInt64Type>().clone();
            Box::new(move |row, out| put(out, values.value(row)))
        }
        kind if kind.is_integer() => {
            let values = cast(&column, &Arrow::Int64)?.as_primitive::<Int64Type>().clone();
            Box::new(move |row, out| put(out, values.value(row)))
        }
        Arrow::Float16 | Arrow::Float32 => {
            let values = cast(&column, &Arrow::Float32)?.as_primitive::<Float32Type>().clone();
            Box::new(move |row, out| float(values.value(row), unfit, out))
        }
        Arrow::Float64 => {
            let values = column.as_primitive::<Float64Type>().clone();
            Box::new(move |row, out| float(values.value(row), unfit, out))
        }
        kind if kind.is_decimal() => {
            Box::new(move |row, out| put(out, array_value_to_string(&column, row)?))
        }
        Arrow::Utf8 => {
            let values = column.as_string::<i32>().clone();
            Box::new(move |row, out| {
                push_string(values.value(row), out);
                Ok(())
            })
        }
        Arrow::FixedSizeBinary(_) => {
            let values = column.as_fixed_size_binary().clone();
            Box::new(move |row, out| {
                let bytes = values.value(row);
                sequence(['[', ']'], 0..bytes.len(), out, |at, out| put(out, bytes[at]))
            })
        }
        Arrow::Timestamp(TimeUnit::Microsecond, Some(_)) => {
            let values = column.as_primitive::<TimestampMicrosecondType>().clone();
            Box::new(move |row, out| {
                put(out, format_args!("\"{}\"", time::format_micros(values.value(row))))
            })
        }
        _ => displayed(column),
    })
}

/// As Arrow shows them: bytes in hex, and dates and spans in ISO 8601.
fn displayed(column: ArrayRef) -> Encoder {
    Box::new(move |row, out| {
        push_string(&array_value_to_string(&column, row)?, out);
        Ok(())
    })
}

fn nested(column: ArrayRef, unfit: Unfit) -> Result<Encoder> {
    let span = |offsets: &[i32], row: usize| offsets[row] as usize..offsets[row + 1] as usize;
    Ok(match column.data_type() {
        Arrow::List(item) => {
            let lists = column.as_list::<i32>().clone();
            let element = encoder(item, lists.values(), unfit)?;
            Box::new(move |row, out| {
                sequence(['[', ']'], span(lists.offsets(), row), out, &element)
            })
        }
        Arrow::FixedSizeList(item, width) => {
            let element = encoder(item, column.as_fixed_size_list().values(), unfit)?;
            let width = *width as usize;
            Box::new(move |row, out| {
                sequence(['[', ']'], row * width..(row + 1) * width, out, &element)
            })
        }
        Arrow::Struct(fields) => {
            let members = fields.iter().zip(column.as_struct().columns());
            let members = members
                .map(|(field, values)| Ok((label(field.name()), encoder(field, values, unfit)?)))
                .collect::<Result<Vec<_>>>()?;
            Box::new(move |row, out| {
                sequence(['{', '}'], 0..members.len(), out, |at, out| {
                    let (label, value) = &members[at];
                    out.push_str(label);
                    value(row, out)
                })
            })
        }
        Arrow::Map(..) => {
            let map = column.as_map().clone();
            let (key_field, value_field) = map.entries_fields();
            let key = encoder(key_field, &cast(map.keys(), &Arrow::Utf8)?, unfit)?;
            let value = encoder(value_field, map.values(), unfit)?;
            Box::new(move |row, out| {
                sequence(['{', '}'], span(map.offsets(), row), out, |at, out| {
                    key(at, out)?;
                    out.push(':');
                    value(at, out)
                })
            })
        }
        _ => displayed(column),
    })
}

fn sequence(
    [open, close]: [char; 2],
    items: Range<usize>,
    out: &mut String,
    item: impl Fn(usize, &mut String) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for at in items.clone() {
        if at > items.start {
            out.push(',');
        }
        item(at, out)?;
    }
    out.push(close);
    Ok(())
}

fn float<T: Into<f64> + Copy + std::fmt::Debug>(
    value: T,
    unfit: Unfit,
    out: &mut String,
) -> Result<()> {
    let name = match value.into() {
        f64::INFINITY => "Infinity",
        f64::NEG_INFINITY => "-Infinity",
        wide if wide.is_nan() => "NaN",
        _ => return put(out, format_args!("{value:?}")),
    };
    match unfit {
        #[cfg(any(test, feature = "cli"))]
        Unfit::Quote => put(out, format_args!("\"{name}\"")),
        Unfit::Refuse => Err(Error::invalid(format!("JSON cannot hold {name}"))),
    }
}

fn put(out: &mut String, value: impl std::fmt::Display) -> Result<()> {
    write!(out, "{value}").map_err(Error::invalid)
}

/// `"name":`
pub(crate) fn label(name: &str) -> String {
    let mut label = String::new();
    push_string(name, &mut label);
    label + ":"
}

/// Also escapes DEL and the C1 controls, which JSON allows and terminals obey.
pub(crate) fn push_string(text: &str, out: &mut String) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            _ => push_visible(c, out),
        }
    }
    out.push('"');
}

/// Appends valid JSON on one line. A raw tab or line end in it can only be white space.
pub(crate) fn push_document(text: &str, out: &mut String) {
    text.chars().filter(|c| !matches!(c, '\n' | '\r' | '\t')).for_each(|c| push_visible(c, out));
}

/// Appends a character, or JSON's escape for it if it is a control.
pub(crate) fn push_visible(c: char, out: &mut String) {
    match c {
        '\n' => out.push_str("\\n"),
        '\r' => out.push_str("\\r"),
        '\t' => out.push_str("\\t"),
        _ if c.is_control() => out.push_str(&format!("\\u{:04x}", u32::from(c))),
        _ => out.push(c),
    }
}
