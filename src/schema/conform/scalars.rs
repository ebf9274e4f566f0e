//! Converting columns of numbers, booleans, strings and bytes.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, FixedSizeBinaryArray, Float32Array,
    Float64Array, Int64Array, StringArray,
};
use arrow::compute::cast;
use arrow::compute::kernels::cmp::distinct;
use arrow::datatypes::{DataType as Arrow, Float32Type, Float64Type, Int64Type, TimeUnit};
use arrow::util::display::array_value_to_string;

use super::{Conformed, Fault, excerpt, text};

/// Converts a [`plain`](super::plain) column.
pub(crate) fn convert(column: &ArrayRef, target: &Arrow) -> Conformed {
    let source = column.data_type();
    match (source, target) {
        _ if source == target => Ok(column.clone()),
        (Arrow::Null, _) => Ok(cast(column, target)?),
        (Arrow::Utf8, _) => from_text(column, target),
        (Arrow::Binary, Arrow::Utf8) => {
            let strings = cast(column, target)?;
            match first_lost(column, &strings) {
                Some(row) => Err(Fault::at(row, "the bytes are not UTF-8 text")),
                None => Ok(strings),
            }
        }
        (Arrow::FixedSizeBinary(_), Arrow::Binary) => Ok(cast(column, target)?),
        (Arrow::FixedSizeBinary(_), Arrow::Utf8) => Ok(spell_bytes(column.as_fixed_size_binary())),
        (
            Arrow::Time32(_) | Arrow::Time64(_) | Arrow::Duration(_) | Arrow::Interval(_),
            Arrow::Utf8,
        ) => Ok(cast(column, target)?),
        (_, Arrow::Utf8) if source.is_integer() || source.is_decimal() => Ok(cast(column, target)?),
        (Arrow::Duration(unit), Arrow::Int64) => count_micros(column, *unit),
        _ if source.is_decimal() && target.is_numeric() => {
            from_text(&cast(column, &Arrow::Utf8)?, target)
        }
        _ if source.is_integer() && target.is_integer() => narrow(column, target),
        _ if source.is_integer() && (target.is_floating() || *target == Arrow::Boolean) => {
            let converted = cast(column, target)?;
            let changed = distinct(column, &cast(&converted, source)?)?;
            match changed.values().set_indices().next() {
                Some(row) => Err(refuse(column, row, &format!("has no exact {target} value"))),
                None => Ok(converted),
            }
        }
        _ if source.is_floating() && target.is_numeric() => from_floats(column, target),
        _ => Err(Fault::wrong_type(source, target)),
    }
}

/// In hex, and sixteen bytes with the hyphens of a UUID. Many writers drop the mark of a UUID, and
/// a key must be spelled the same way with it and without.
pub(super) fn spell_bytes(column: &FixedSizeBinaryArray) -> ArrayRef {
    let spell = |bytes: &[u8]| {
        let mut text = String::with_capacity(2 * bytes.len() + 4);
        for (at, byte) in bytes.iter().enumerate() {
            if bytes.len() == 16 && matches!(at, 4 | 6 | 8 | 10) {
                text.push('-');
            }
            text.extend(
                [byte >> 4, byte & 15].iter().flat_map(|n| char::from_digit((*n).into(), 16)),
            );
        }
        text
    };
    Arc::new(column.iter().map(|bytes| bytes.map(spell)).collect::<StringArray>())
}

/// Files differ in the unit of their durations, so a field has one of its own.
fn count_micros(durations: &ArrayRef, unit: TimeUnit) -> Conformed {
    let counts = cast(durations, &Arrow::Int64)?;
    let micros: Int64Array = counts.as_primitive::<Int64Type>().unary_opt(|count| match unit {
        TimeUnit::Second => count.checked_mul(1_000_000),
        TimeUnit::Millisecond => count.checked_mul(1000),
        TimeUnit::Microsecond => Some(count),
        TimeUnit::Nanosecond => (count % 1000 == 0).then_some(count / 1000),
    });
    match first_lost(durations, &micros) {
        Some(row) => Err(refuse(durations, row, "is no whole number of microseconds that fits")),
        None => Ok(Arc::new(micros)),
    }
}

fn from_floats(column: &ArrayRef, target: &Arrow) -> Conformed {
    let wide = cast(column, &Arrow::Float64)?;
    let doubles = wide.as_primitive::<Float64Type>();
    let find = |is_bad: fn(f64) -> bool| doubles.iter().position(|value| value.is_some_and(is_bad));
    match target {
        Arrow::Float64 => Ok(wide),
        Arrow::Float32 => match find(|value| value.is_finite() && (value as f32).is_infinite()) {
            Some(row) => Err(refuse(column, row, "is out of range for Float32")),
            None => Ok(Arc::new(doubles.unary::<_, Float32Type>(|value| value as f32))),
        },
        _ => match find(|value| value.fract() != 0.0) {
            Some(row) => Err(refuse(column, row, "is not a whole number")),
            None => narrow(&wide, target),
        },
    }
}

fn from_text(column: &ArrayRef, target: &Arrow) -> Conformed {
    Ok(match target {
        Arrow::Boolean => Arc::new(parse_each::<BooleanArray, _>(column, text::parse_bool)?),
        Arrow::Float32 => Arc::new(parse_each::<Float32Array, f32>(column, text::parse_float)?),
        Arrow::Float64 => Arc::new(parse_each::<Float64Array, f64>(column, text::parse_float)?),
        Arrow::Binary => Arc::new(parse_each::<BinaryArray, _>(column, |text| {
            text::parse_hex(text).ok_or_else(|| format!("{} is not WKB in hex", excerpt(text)))
        })?),
        _ if target.is_integer() => {
            let wide = parse_each::<Int64Array, _>(column, text::parse_integer)?;
            narrow(&(Arc::new(wide) as ArrayRef), target)?
        }
        _ => return Err(Fault::wrong_type(column.data_type(), target)),
    })
}

/// Parses each string of a Utf8 column.
pub(super) fn parse_each<A: FromIterator<Option<T>>, T>(
    column: &ArrayRef,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Conformed<A> {
    // Arrow's builders want an iterator of known length, which one that stops early is not.
    let mut fault = None;
    let parsed = column.as_string::<i32>().iter().enumerate().map(|(row, text)| {
        let parsed = parse(text.filter(|_| fault.is_none())?);
        parsed.map_err(|message| fault = Some(Fault::at(row, message))).ok()
    });
    let parsed = parsed.collect();
    fault.map_or(Ok(parsed), Err)
}

fn narrow(column: &ArrayRef, target: &Arrow) -> Conformed {
    let narrowed = cast(column, target)?;
    match first_lost(column, &narrowed) {
        Some(row) => Err(refuse(column, row, &format!("is out of range for {target}"))),
        None => Ok(narrowed),
    }
}

/// The first value that a cast turned into NULL, which is how Arrow reports one that does not fit.
fn first_lost(before: &dyn Array, after: &dyn Array) -> Option<usize> {
    if after.null_count() == before.null_count() {
        return None;
    }
    (0..before.len()).find(|&row| before.is_valid(row) && after.is_null(row))
}

fn refuse(column: &ArrayRef, row: usize, cause: &str) -> Fault {
    Fault::at(row, format!("{} {cause}", array_value_to_string(column, row).unwrap_or_default()))
}
