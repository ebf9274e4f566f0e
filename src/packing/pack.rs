//! From columns to bytes. Whatever this takes can be unpacked again.

use arrow::array::{Array, AsArray, GenericByteArray, StringArray, downcast_primitive_array};
use arrow::buffer::{BooleanBuffer, OffsetBuffer};
use arrow::datatypes::{ByteArrayType, DataType as Arrow};
use prost::encoding::encode_varint;

use super::{NO_NULLS, ONLY_NULLS, SOME_NULLS, may_be_omitted};
use crate::error::{Error, Result};

pub(crate) fn put_count(out: &mut Vec<u8>, count: usize) {
    encode_varint(count as u64, out);
}

/// Appends a column that has the Arrow type of some field.
pub(crate) fn put_column(out: &mut Vec<u8>, column: &dyn Array) -> Result<()> {
    match column.nulls().filter(|nulls| nulls.null_count() > 0) {
        None => out.push(NO_NULLS),
        Some(nulls)
            if nulls.null_count() == column.len()
                && may_be_omitted(column.data_type(), column.len()) =>
        {
            out.push(ONLY_NULLS);
            return Ok(());
        }
        Some(nulls) => {
            out.push(SOME_NULLS);
            put_bits(out, nulls.inner());
        }
    }
    put_values(out, column)
}

fn put_bits(out: &mut Vec<u8>, bits: &BooleanBuffer) {
    out.extend_from_slice(&bits.sliced()[..bits.len().div_ceil(8)]);
}

/// Appends the lengths, and returns the span of what they measure.
fn put_lengths(out: &mut Vec<u8>, offsets: &OffsetBuffer<i32>) -> (usize, usize) {
    offsets.lengths().for_each(|length| put_count(out, length));
    let (start, end) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
    (start, end - start)
}

/// An element is NULL only within a row that is, so the validity of elements is left out.
fn put_values(out: &mut Vec<u8>, column: &dyn Array) -> Result<()> {
    fn put_cells<T: ByteArrayType<Offset = i32>>(out: &mut Vec<u8>, cells: &GenericByteArray<T>) {
        let (start, length) = put_lengths(out, cells.offsets());
        out.extend_from_slice(&cells.value_data()[start..start + length]);
    }
    downcast_primitive_array! {
        column => out.extend_from_slice(column.values().inner()),
        Arrow::Utf8 => put_cells(out, checked_text(column.as_string())?),
        Arrow::Binary => put_cells(out, column.as_binary::<i32>()),
        Arrow::Boolean => put_bits(out, column.as_boolean().values()),
        Arrow::FixedSizeBinary(width) => {
            let bytes = *width as usize * column.len();
            out.extend_from_slice(&column.as_fixed_size_binary().value_data()[..bytes]);
        }
        Arrow::FixedSizeList(..) => put_values(out, column.as_fixed_size_list().values())?,
        Arrow::List(_) => {
            let (start, length) = put_lengths(out, column.as_list::<i32>().offsets());
            put_values(out, &column.as_list::<i32>().values().slice(start, length))?;
        }
        Arrow::Map(..) => {
            let (start, length) = put_lengths(out, column.as_map().offsets());
            for part in column.as_map().entries().columns() {
                put_values(out, &part.slice(start, length))?;
            }
        }
        other => return Err(Error::invalid(format!("no field has the type {other}"))),
    }
    Ok(())
}

/// An array that another language has made may hold any bytes as text, and nothing has looked at them yet.
fn checked_text(texts: &StringArray) -> Result<&StringArray> {
    let (offsets, bytes) = (texts.value_offsets(), texts.value_data());
    let between = |start: i32, end: i32| &bytes[start as usize..end as usize];
    let is_text = between(offsets[0], offsets[texts.len()]).is_ascii()
        || offsets.array_windows().all(|&[start, end]| str::from_utf8(between(start, end)).is_ok());
    is_text.then_some(texts).ok_or_else(|| Error::invalid("a column of text is not UTF-8"))
}
