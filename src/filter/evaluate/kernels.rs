//! Tests on typed columns, straight from their buffers.
//!
//! Arrow's own comparisons order floats totally, so that -0.0 < 0.0, and need both sides cast to
//! one type; these do neither.

use arrow::array::{Array, AsArray, BooleanArray, BooleanBufferBuilder, ListArray, StringArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::{
    DataType, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};

use super::values::{Values, floats, ints, is_integer};
use crate::filter::datum::{Datum, Set};
use crate::filter::like::Pattern;
use crate::filter::operator::Comparison;
use crate::filter::plan::Test;
use crate::kernels::pack;

/// Up to this many integers, a vector pass for each is quicker than a search for each row.
const SHORT_LIST: usize = 12;

/// The test's answers, NULL where unknown; or `None` if it has no kernel for these types.
pub(super) fn test(
    column: &dyn Array,
    test: &Test,
    other: Option<&Values<'_>>,
) -> Option<BooleanArray> {
    let mut nulls = column.nulls().cloned();
    let answers = match (test, other) {
        (Test::Compare(comparison, value), _) => compare(column, *comparison, value)?,
        (Test::CompareWith(comparison, _), Some(Values::Typed(other))) => {
            nulls = NullBuffer::union(column.nulls(), other.nulls());
            compare_columns(column, *comparison, other)?
        }
        (Test::In(set), _) => is_in(column, set)?,
        (Test::Like(pattern), _) => is_like(column.as_string_opt()?, pattern),
        (Test::ContainsAny(set), _) => contains_any(column.as_list_opt()?, set)?,
        (Test::IsNull, _) => {
            nulls.take().map_or_else(|| filled(column.len(), false), |valid| !valid.inner())
        }
        _ => return None,
    };
    Some(BooleanArray::new(answers, nulls))
}

pub(super) fn filled(rows: usize, answer: bool) -> BooleanBuffer {
    if answer { BooleanBuffer::new_set(rows) } else { BooleanBuffer::new_unset(rows) }
}

/// Evaluates `$body` with `$values` as the column's slice, whatever the width of its integers.
macro_rules! with_ints {
    ($column:expr, |$values:ident| $body:expr) => {
        with_ints!($column, $values, $body, Int8Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType)
    };
    ($column:expr, $values:ident, $body:expr, $($type:ty),+) => {
        None$(.or_else(|| {
            let $values: &[_] = $column.as_primitive_opt::<$type>()?.values();
            Some($body)
        }))+
    };
}

fn compare(column: &dyn Array, comparison: Comparison, value: &Datum<'_>) -> Option<BooleanBuffer> {
    match (column.data_type(), value) {
        (DataType::Boolean, _) => {
            map_flags(column, |flag| flag.compare(comparison, value) == Some(true))
        }
        (DataType::Utf8, Datum::Text(value)) => {
            let (texts, value) = (column.as_string_opt()?, value.as_ref());
            Some(match comparison {
                Comparison::Eq => each_text(texts, |text| text == value),
                _ => each_text(texts, |text| comparison.holds(Some(text.cmp(value)))),
            })
        }
        (DataType::Float32 | DataType::Float64, _) => {
            let (low, high) = value.float_range(comparison).unwrap_or((1.0, 0.0));
            let within = move |value: f64| (low <= value) & (value <= high);
            Some(match column.as_primitive_opt::<Float32Type>() {
                Some(narrow) => pack(narrow.values(), move |value| within(value.into())),
                None => pack(column.as_primitive_opt::<Float64Type>()?.values(), within),
            })
        }
        _ => with_ints!(column, |values| match value.int_range(comparison) {
            Some((low, high)) => ints_within(values, low, high),
            None => filled(values.len(), false),
        }),
    }
}

/// Narrows the range to the column's type, rather than widen every value.
fn ints_within<T>(values: &[T], low: i64, high: i64) -> BooleanBuffer
where
    T: Copy + PartialOrd + TryFrom<i64>,
{
    let greatest = i64::MAX >> (64 - 8 * size_of::<T>());
    match (T::try_from(low.max(!greatest)), T::try_from(high.min(greatest))) {
        (Ok(low), Ok(high)) => pack(values, move |value| (low <= value) & (value <= high)),
        _ => filled(values.len(), false),
    }
}

fn ints_among<T>(values: &[T], members: &[i64]) -> BooleanBuffer
where
    T: Copy + PartialOrd + TryFrom<i64> + Into<i64>,
{
    if members.len() > SHORT_LIST {
        return pack(values, |value| members.binary_search(&value.into()).is_ok());
    }
    let none = filled(values.len(), false);
    members.iter().fold(none, |found, &member| &found | &ints_within(values, member, member))
}

fn is_in(column: &dyn Array, set: &Set) -> Option<BooleanBuffer> {
    match column.data_type() {
        DataType::Boolean => map_flags(column, |flag| set.contains(flag)),
        DataType::Utf8 => Some(match set.members() {
            few if few.len() <= SHORT_LIST => {
                let few: Vec<_> = few.iter().filter_map(Datum::as_text).collect();
                each_text(column.as_string_opt()?, |text| few.contains(&text))
            }
            _ => each_text(column.as_string_opt()?, |it| set.contains(&Datum::Text(it.into()))),
        }),
        DataType::Float32 | DataType::Float64 => {
            Some(pack(floats(column).ok()?.values(), |value| set.contains(&Datum::Float(value))))
        }
        _ => with_ints!(column, |values| ints_among(values, set.ints())),
    }
}

fn contains_any(lists: &ListArray, set: &Set) -> Option<BooleanBuffer> {
    let offsets = lists.value_offsets();
    let (first, last) = (*offsets.first()? as usize, *offsets.last()? as usize);
    let found = is_in(&lists.values().slice(first, last - first), set)?;
    Some(BooleanBuffer::collect_bool(lists.len(), |row| {
        (offsets[row] as usize..offsets[row + 1] as usize).any(|item| found.value(item - first))
    }))
}

fn compare_columns(a: &dyn Array, comparison: Comparison, b: &dyn Array) -> Option<BooleanBuffer> {
    fn pairwise<T: PartialOrd>(a: &[T], comparison: Comparison, b: &[T]) -> BooleanBuffer {
        BooleanBuffer::collect_bool(a.len(), |row| comparison.holds(a[row].partial_cmp(&b[row])))
    }
    if is_integer(a) && is_integer(b) {
        Some(pairwise(ints(a).ok()?.values(), comparison, ints(b).ok()?.values()))
    } else if a.data_type().is_floating() && b.data_type().is_floating() {
        Some(pairwise(floats(a).ok()?.values(), comparison, floats(b).ok()?.values()))
    } else {
        let (a, b) = (a.as_string_opt::<i32>()?, b.as_string_opt::<i32>()?);
        let holds = |row| comparison.holds(Some(a.value(row).cmp(b.value(row))));
        Some(BooleanBuffer::collect_bool(a.len(), holds))
    }
}

fn map_flags(column: &dyn Array, test: impl Fn(&Datum<'_>) -> bool) -> Option<BooleanBuffer> {
    let flags = column.as_boolean_opt()?.values();
    Some(match (test(&Datum::Bool(false)), test(&Datum::Bool(true))) {
        (false, true) => flags.clone(),
        (true, false) => !flags,
        (both, _) => filled(flags.len(), both),
    })
}

/// One search through the bytes of all rows passes over those that lack some text of the pattern.
fn is_like(texts: &StringArray, pattern: &Pattern) -> BooleanBuffer {
    let Some(finder) = pattern.floating_text().map(memchr::memmem::Finder::new) else {
        return each_text(texts, |text| pattern.matches(text));
    };
    let (offsets, rows) = (texts.value_offsets(), texts.len());
    let bytes = &texts.value_data()[..offsets[rows] as usize];
    let (mut answers, mut row) = (BooleanBufferBuilder::new(rows), 0);
    answers.append_n(rows, false);
    while let Some(distance) = finder.find(&bytes[offsets[row] as usize..]) {
        let found = offsets[row] + distance as i32;
        row += offsets[row + 1..].iter().take_while(|&&end| end <= found).count();
        answers.set_bit(row, pattern.matches(texts.value(row)));
        row += 1;
    }
    answers.finish()
}

fn each_text(texts: &StringArray, test: impl Fn(&str) -> bool) -> BooleanBuffer {
    BooleanBuffer::collect_bool(texts.len(), |row| test(texts.value(row)))
}
