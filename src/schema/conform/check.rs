//! Checking the values of a column that has its field's type. Nothing is copied.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType as Arrow, Float16Type, Float32Type, UInt16Type};
use half::bf16;

use super::{Conformed, Fault, json_text};
use crate::schema::limits::MAX_VALUE_BYTES;
use crate::schema::{DataType, Field};

pub(super) fn values(field: &Field, column: &ArrayRef) -> Conformed<()> {
    let at_most = |limit: Option<u32>, cap: usize| limit.map_or(cap, |n| cap.min(n as usize));
    let longest = at_most(field.max_length, MAX_VALUE_BYTES);
    match &field.data_type {
        DataType::VarChar | DataType::Text => string_lengths(column, longest),
        DataType::Json => {
            string_lengths(column, MAX_VALUE_BYTES)?;
            let mut documents = column.as_string::<i32>().iter().enumerate();
            documents.try_for_each(|(row, text)| {
                text.map_or(Ok(()), json_text::validate).map_err(|cause| Fault::at(row, cause))
            })
        }
        DataType::Geometry => {
            lengths(column, column.as_binary::<i32>().offsets(), MAX_VALUE_BYTES, "bytes")
        }
        DataType::Array(element) => {
            let lists = column.as_list::<i32>();
            let most = at_most(field.max_capacity, MAX_VALUE_BYTES / element.width().unwrap_or(1));
            lengths(column, lists.offsets(), most, "elements")?;
            no_null_elements(column, lists.values(), |row| span(lists.offsets(), row))?;
            let Some(strings) = lists.values().as_string_opt::<i32>() else { return Ok(()) };
            each_row(column, |row| {
                let sizes = span(lists.offsets(), row).map(|at| strings.value_length(at) as usize);
                let (largest, total) = (sizes.clone().max().unwrap_or(0), sizes.sum());
                too_many(largest, longest, "bytes in an element")
                    .or_else(|| too_many(total, MAX_VALUE_BYTES, "bytes"))
            })
        }
        DataType::SparseFloatVector => {
            let map = column.as_map();
            lengths(column, map.offsets(), MAX_VALUE_BYTES / 8, "elements")?;
            vector_elements(column, map.values(), |row| span(map.offsets(), row))
        }
        _ => column.as_fixed_size_list_opt().map_or(Ok(()), |vectors| {
            let width = vectors.value_length() as usize;
            vector_elements(column, vectors.values(), |row| row * width..(row + 1) * width)
        }),
    }
}

/// Passes any column that does not hold strings.
pub(super) fn string_lengths(column: &ArrayRef, most: usize) -> Conformed<()> {
    let Some(strings) = column.as_string_opt::<i32>() else { return Ok(()) };
    lengths(column, strings.offsets(), most, "bytes")
}

fn lengths(
    column: &ArrayRef,
    offsets: &OffsetBuffer<i32>,
    most: usize,
    unit: &str,
) -> Conformed<()> {
    let largest = offsets.array_windows().fold(0, |largest, [start, end]| largest.max(end - start));
    if largest as usize <= most {
        return Ok(());
    }
    each_row(column, |row| too_many(span(offsets, row).len(), most, unit))
}

fn too_many(count: usize, most: usize, unit: &str) -> Option<String> {
    (count > most).then(|| format!("{count} {unit} are more than the limit of {most}"))
}

fn span(offsets: &OffsetBuffer<i32>, row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

/// Finds the first row that is not NULL and has a fault.
fn each_row(column: &ArrayRef, fault: impl Fn(usize) -> Option<String>) -> Conformed<()> {
    let mut rows = (0..column.len()).filter(|row| column.is_valid(*row));
    rows.try_for_each(|row| fault(row).map_or(Ok(()), |message| Err(Fault::at(row, message))))
}

fn no_null_elements(
    column: &ArrayRef,
    elements: &ArrayRef,
    span: impl Fn(usize) -> Range<usize>,
) -> Conformed<()> {
    let Some(nulls) = elements.nulls().filter(|nulls| nulls.null_count() > 0) else {
        return Ok(());
    };
    each_row(column, |row| {
        span(row).any(|at| nulls.is_null(at)).then(|| "an element is NULL".to_owned())
    })
}

fn vector_elements(
    column: &ArrayRef,
    elements: &ArrayRef,
    span: impl Fn(usize) -> Range<usize>,
) -> Conformed<()> {
    no_null_elements(column, elements, &span)?;
    let Some(last) = column.len().checked_sub(1) else { return Ok(()) };
    if all_finite(elements, span(0).start..span(last).end) {
        return Ok(());
    }
    each_row(column, |row| {
        (!all_finite(elements, span(row))).then(|| "an element is NaN or infinite".to_owned())
    })
}

fn all_finite(elements: &ArrayRef, range: Range<usize>) -> bool {
    // No early exit, so that the loop vectorises.
    fn all<T: Copy>(values: &[T], is_finite: impl Fn(T) -> bool) -> bool {
        crate::kernels::vectorized(
            #[inline(always)]
            || values.iter().fold(true, |all, value| all & is_finite(*value)),
        )
    }
    match elements.data_type() {
        Arrow::Float32 => {
            all(&elements.as_primitive::<Float32Type>().values()[range], f32::is_finite)
        }
        Arrow::Float16 => {
            all(&elements.as_primitive::<Float16Type>().values()[range], half::f16::is_finite)
        }
        Arrow::UInt16 => all(&elements.as_primitive::<UInt16Type>().values()[range], |bits| {
            bf16::from_bits(bits).is_finite()
        }),
        _ => true,
    }
}
