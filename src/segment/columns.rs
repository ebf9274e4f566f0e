//! Measuring columns of any field type, and making the two that every chunk has.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{DataType as Arrow, Int64Type};

/// The bytes of a span of a column, validity aside. The cost does not depend on the span.
pub(crate) fn span_bytes(column: &dyn Array, span: Range<usize>) -> usize {
    let between = |offsets: &[i32]| offsets[span.start] as usize..offsets[span.end] as usize;
    let offset_bytes = span.len() * size_of::<i32>();
    match column.data_type() {
        Arrow::Utf8 => offset_bytes + between(column.as_string::<i32>().value_offsets()).len(),
        Arrow::Binary => offset_bytes + between(column.as_binary::<i32>().value_offsets()).len(),
        Arrow::List(_) => {
            let list = column.as_list::<i32>();
            offset_bytes + span_bytes(list.values(), between(list.value_offsets()))
        }
        Arrow::Map(..) => offset_bytes + between(column.as_map().value_offsets()).len() * 8,
        fixed => span.len() * row_width(fixed),
    }
}

pub(crate) fn column_bytes(column: &dyn Array) -> usize {
    span_bytes(column, 0..column.len())
}

fn row_width(fixed: &Arrow) -> usize {
    match fixed {
        Arrow::FixedSizeBinary(bytes) => *bytes as usize,
        Arrow::FixedSizeList(element, count) => *count as usize * row_width(element.data_type()),
        scalar => scalar.primitive_width().unwrap_or(1),
    }
}

/// Timestamps in the form that binlogs hold them.
pub(crate) fn timestamp_column(timestamps: ScalarBuffer<u64>) -> ArrayRef {
    Arc::new(Int64Array::new(timestamps.into_inner().into(), None))
}

/// Milvus needs this column, and nothing here reads it. Counting up from the segment id makes it
/// unique, and all but free to store.
pub(crate) fn row_id_column(segment: i64, first_row: u64, rows: usize) -> ArrayRef {
    let first = (segment << 32).wrapping_add_unsigned(first_row);
    let ids = (0..rows as i64).map(|row| first.wrapping_add(row) & i64::MAX);
    Arc::new(Int64Array::from_iter_values(ids))
}

pub(crate) fn timestamps_of(column: &dyn Array) -> ScalarBuffer<u64> {
    column.as_primitive::<Int64Type>().values().inner().clone().into()
}
