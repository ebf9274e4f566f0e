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
use crate::binlog::limits::Budget;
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

/// What an element costs a reader beyond its cell, in which it may take a single byte.
pub(super) fn element_cost(element: &DataType) -> usize {
    element.width().unwrap_or(size_of::<i32>())
}

/// Each array's range, and all their elements.
pub(super) fn decode(
    cells: &BinaryArray,
    element: &DataType,
    budget: &mut Budget,
) -> Result<(OffsetBuffer<i32>, ArrayRef), Fault> {
    let arrays = Arrays { cells, element, budget };
    match element {
        DataType::Bool => {
            let mut bits = Vec::new();
            let offsets =
                arrays.walk(VARINT, |cursor| cursor.varint().map(|value| bits.push(value != 0)))?;
            Ok((offsets, Arc::new(BooleanArray::from(bits))))
        }
        DataType::Int8 => arrays.numbers::<Int8Type>(VARINT, integer),
        DataType::Int16 => arrays.numbers::<Int16Type>(VARINT, integer),
        DataType::Int32 => arrays.numbers::<Int32Type>(VARINT, integer),
        DataType::Int64 => arrays.numbers::<Int64Type>(VARINT, integer),
        DataType::Float => {
            arrays.numbers::<Float32Type>(FIXED_32, |cursor| cursor.array().map(f32::from_le_bytes))
        }
        DataType::Double => {
            arrays.numbers::<Float64Type>(FIXED_64, |cursor| cursor.array().map(f64::from_le_bytes))
        }
        _ => {
            let mut strings = StringBuilder::new();
            let offsets = arrays.walk(DELIMITED, |cursor| {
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

/// Cells that are to be read as arrays of `element`.
struct Arrays<'a> {
    cells: &'a BinaryArray,
    element: &'a DataType,
    budget: &'a mut Budget,
}

impl Arrays<'_> {
    fn numbers<T: ArrowPrimitiveType>(
        self,
        wire_type: u64,
        read: impl Fn(&mut Cursor<'_>) -> Result<T::Native>,
    ) -> Result<(OffsetBuffer<i32>, ArrayRef), Fault> {
        let mut numbers = Vec::new();
        let offsets =
            self.walk(wire_type, |cursor| read(cursor).map(|number| numbers.push(number)))?;
        numbers.shrink_to_fit();
        Ok((offsets, Arc::new(PrimitiveArray::<T>::new(numbers.into(), None))))
    }

    /// Calls `take` at each element, whose own wire type is `wire_type`.
    fn walk(
        self,
        wire_type: u64,
        mut take: impl FnMut(&mut Cursor<'_>) -> Result<()>,
    ) -> Result<OffsetBuffer<i32>, Fault> {
        let cost = element_cost(self.element);
        // The budget keeps the total within an `i32`.
        let (mut offsets, mut total) = (vec![0], 0);
        for (index, cell) in self.cells.iter().flatten().enumerate() {
            let visit = |cursor: &mut Cursor<'_>| {
                self.budget.spend(1, cost)?;
                total += 1;
                take(cursor)
            };
            walk_cell(cell, self.element, wire_type, visit).map_err(|error| (index, error))?;
            offsets.push(total);
        }
        Ok(OffsetBuffer::new(offsets.into()))
    }
}

fn walk_cell(
    cell: &[u8],
    element: &DataType,
    wire_type: u64,
    mut visit: impl FnMut(&mut Cursor<'_>) -> Result<()>,
) -> Result<()> {
    let mismatch = || Error::corrupt(format!("it is not an array of {element}"));
    let mut outer = Cursor::new(cell);
    while !outer.is_empty() {
        let (tag, mut message) = (outer.varint()?, Cursor::new(outer.varint_prefixed()?));
        if tag & 7 != DELIMITED || (tag != outer_tag(element) && !message.is_empty()) {
            return Err(mismatch());
        }
        while !message.is_empty() {
            match message.varint()? {
                tag if tag == 1 << 3 | wire_type => visit(&mut message)?,
                ELEMENTS_TAG => {
                    let mut run = Cursor::new(message.varint_prefixed()?);
                    while !run.is_empty() {
                        visit(&mut run)?;
                    }
                }
                _ => return Err(mismatch()),
            }
        }
    }
    Ok(())
}
