//! An array as one cell: Milvus's `ScalarField` protobuf message.
//!
//! The message has one field, whose number tells the element type. That holds another message,
//! whose field 1 repeats the elements. They go straight between cells and one Arrow array.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, ListArray, PrimitiveArray, StringBuilder,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{
    ArrowPrimitiveType, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
};

use super::store::build_cells;
use crate::binlog::cursor::{Cursor, put_varint, put_varint_prefixed};
use crate::binlog::payload::{StoredColumn, Values};
use crate::error::{Error, Result};
use crate::schema::DataType;

/// An error, with the index of the cell at fault.
type Fault = (usize, Error);

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;
/// Field 1, delimited: a run of packed numbers, or one string.
const ELEMENTS_TAG: u64 = 1 << 3 | DELIMITED;

/// The element types of fields 1 to 6.
const KINDS: [DataType; 6] = [
    DataType::Bool,
    DataType::Int32,
    DataType::Int64,
    DataType::Float,
    DataType::Double,
    DataType::VarChar,
];

fn outer_tag(element: &DataType) -> u64 {
    let kind = if matches!(element, DataType::Int8 | DataType::Int16) {
        &DataType::Int32
    } else {
        element
    };
    let number = KINDS.iter().position(|known| known == kind).map_or(0, |index| index + 1);
    (number as u64) << 3 | DELIMITED
}

/// The element type that a column's cells show, if any does. Int8 and Int16 show as Int32.
pub(crate) fn element_type(column: &StoredColumn) -> Option<DataType> {
    let Values::Cells(cells) = &column.values else { return None };
    // An empty array still names a type, but only one with elements is held to it.
    let cells = || cells.iter().flatten();
    let cell =
        cells().find(|cell| cell.len() > 2).or_else(|| cells().find(|cell| !cell.is_empty()));
    let tag = u64::from(*cell?.first()?);
    KINDS.into_iter().find(|kind| outer_tag(kind) == tag)
}

pub(super) fn encode(lists: &ListArray, element: &DataType) -> Result<BinaryArray, Fault> {
    let elements = lists.values();
    match element {
        DataType::Bool => {
            let bits = elements.as_boolean();
            encode_with(lists, element, |index, out| out.push(bits.value(index).into()))
        }
        DataType::Int8 => encode_integers::<Int8Type>(lists, element),
        DataType::Int16 => encode_integers::<Int16Type>(lists, element),
        DataType::Int32 => encode_integers::<Int32Type>(lists, element),
        DataType::Int64 => encode_integers::<Int64Type>(lists, element),
        DataType::Float => {
            let floats = elements.as_primitive::<Float32Type>();
            encode_with(lists, element, |index, out| out.extend(floats.value(index).to_le_bytes()))
        }
        DataType::Double => {
            let floats = elements.as_primitive::<Float64Type>();
            encode_with(lists, element, |index, out| out.extend(floats.value(index).to_le_bytes()))
        }
        _ => {
            let strings = elements.as_string::<i32>();
            encode_with(lists, element, |index, out| {
                put_varint(out, ELEMENTS_TAG);
                put_varint_prefixed(out, strings.value(index).as_bytes());
            })
        }
    }
}

fn encode_integers<T: ArrowPrimitiveType<Native: Into<i64>>>(
    lists: &ListArray,
    element: &DataType,
) -> Result<BinaryArray, Fault> {
    let integers = lists.values().as_primitive::<T>();
    encode_with(lists, element, |index, out| put_varint(out, integers.value(index).into() as u64))
}

fn encode_with(
    lists: &ListArray,
    element: &DataType,
    put_element: impl Fn(usize, &mut Vec<u8>),
) -> Result<BinaryArray, Fault> {
    let (offsets, nulls, tag) = (lists.value_offsets(), lists.values().nulls(), outer_tag(element));
    let (mut run, mut message) = (Vec::new(), Vec::new());
    build_cells(lists.len(), |list, cell| {
        run.clear();
        for index in offsets[list] as usize..offsets[list + 1] as usize {
            if nulls.is_some_and(|nulls| nulls.is_null(index)) {
                return Err(Error::invalid("an element is NULL"));
            }
            put_element(index, &mut run);
        }
        put_varint(cell, tag);
        if run.is_empty() || *element == DataType::VarChar {
            put_varint_prefixed(cell, &run);
        } else {
            message.clear();
            put_varint(&mut message, ELEMENTS_TAG);
            put_varint_prefixed(&mut message, &run);
            put_varint_prefixed(cell, &message);
        }
        Ok(())
    })
}

/// Each array's range, and all their elements.
pub(super) fn decode(
    cells: &BinaryArray,
    element: &DataType,
) -> Result<(OffsetBuffer<i32>, ArrayRef), Fault> {
    match element {
        DataType::Bool => {
            let mut bits = Vec::new();
            let offsets = decode_with(cells, element, VARINT, |cursor| {
                cursor.varint().map(|value| bits.push(value != 0))
            })?;
            Ok((offsets, Arc::new(BooleanArray::from(bits))))
        }
        DataType::Int8 => decode_numbers::<Int8Type>(cells, element, VARINT, integer),
        DataType::Int16 => decode_numbers::<Int16Type>(cells, element, VARINT, integer),
        DataType::Int32 => decode_numbers::<Int32Type>(cells, element, VARINT, integer),
        DataType::Int64 => decode_numbers::<Int64Type>(cells, element, VARINT, integer),
        DataType::Float => decode_numbers::<Float32Type>(cells, element, FIXED_32, |cursor| {
            cursor.array().map(f32::from_le_bytes)
        }),
        DataType::Double => decode_numbers::<Float64Type>(cells, element, FIXED_64, |cursor| {
            cursor.array().map(f64::from_le_bytes)
        }),
        _ => {
            let mut strings = StringBuilder::new();
            let offsets = decode_with(cells, element, DELIMITED, |cursor| {
                let text = str::from_utf8(cursor.varint_prefixed()?);
                strings.append_value(text.map_err(|_| Error::corrupt("an element is not UTF-8"))?);
                Ok(())
            })?;
            Ok((offsets, Arc::new(strings.finish())))
        }
    }
}

fn integer<T: TryFrom<i64>>(cursor: &mut Cursor<'_>) -> Result<T> {
    let value = cursor.varint()? as i64;
    T::try_from(value).map_err(|_| Error::corrupt(format!("the element {value} is out of range")))
}

fn decode_numbers<T: ArrowPrimitiveType>(
    cells: &BinaryArray,
    element: &DataType,
    wire_type: u64,
    read: impl Fn(&mut Cursor<'_>) -> Result<T::Native>,
) -> Result<(OffsetBuffer<i32>, ArrayRef), Fault> {
    let mut numbers = Vec::new();
    let take = |cursor: &mut Cursor<'_>| read(cursor).map(|number| numbers.push(number));
    let offsets = decode_with(cells, element, wire_type, take)?;
    numbers.shrink_to_fit();
    Ok((offsets, Arc::new(PrimitiveArray::<T>::new(numbers.into(), None))))
}

/// Calls `take` at each element, whose own wire type is `wire_type`.
fn decode_with(
    cells: &BinaryArray,
    element: &DataType,
    wire_type: u64,
    mut take: impl FnMut(&mut Cursor<'_>) -> Result<()>,
) -> Result<OffsetBuffer<i32>, Fault> {
    let expected = outer_tag(element);
    let mismatch = || Error::corrupt(format!("it is not an array of {element}"));
    // Each element takes a byte, and the cells' bytes fit an `i32`.
    let mut total = 0;
    let mut decode_cell = |cell| {
        let mut outer = Cursor::new(cell);
        while !outer.is_empty() {
            let (tag, mut message) = (outer.varint()?, Cursor::new(outer.varint_prefixed()?));
            if tag & 7 != DELIMITED || (tag != expected && !message.is_empty()) {
                return Err(mismatch());
            }
            while !message.is_empty() {
                match message.varint()? {
                    tag if tag == 1 << 3 | wire_type => take(&mut message).map(|()| total += 1)?,
                    ELEMENTS_TAG => {
                        let mut run = Cursor::new(message.varint_prefixed()?);
                        while !run.is_empty() {
                            take(&mut run)?;
                            total += 1;
                        }
                    }
                    _ => return Err(mismatch()),
                }
            }
        }
        Ok(total)
    };
    let mut offsets = vec![0];
    for (index, cell) in cells.iter().flatten().enumerate() {
        offsets.push(decode_cell(cell).map_err(|error| (index, error))?);
    }
    Ok(OffsetBuffer::new(offsets.into()))
}
