//! From a field's natural Arrow type to the form in which Parquet stores it.

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, make_array};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::compute::filter;
use arrow::datatypes::{DataType as Arrow, Int8Type, Int16Type};

use super::{array_cell, sparse_cell};
use crate::binlog::payload::{Annotation, Physical, StoredColumn, Values};
use crate::error::{Error, Result};
use crate::schema::{DataType, Field};

/// The physical type of a field's values, where it is not a nullable vector.
pub(super) fn physical(data_type: &DataType) -> Physical {
    match data_type {
        DataType::Bool => Physical::Boolean,
        DataType::Int8 | DataType::Int16 | DataType::Int32 => Physical::Int32,
        DataType::Int64 | DataType::Timestamptz => Physical::Int64,
        DataType::Float => Physical::Float,
        DataType::Double => Physical::Double,
        other => other.width().map_or(Physical::ByteArray, Physical::FixedLenByteArray),
    }
}

pub(in crate::binlog) fn annotation(data_type: &DataType) -> Option<Annotation> {
    match data_type {
        DataType::Int8 => Some(Annotation::Int8),
        DataType::Int16 => Some(Annotation::Int16),
        DataType::VarChar | DataType::Text => Some(Annotation::Utf8),
        _ => None,
    }
}

/// The stored form of a column. It shares the column's buffers wherever the two forms agree.
pub(in crate::binlog) fn store(field: &Field, column: &ArrayRef) -> Result<StoredColumn> {
    let data_type = field.data_type();
    data_type.validate()?;
    let expected = data_type.to_arrow();
    if !column.data_type().equals_datatype(&expected) {
        let found = column.data_type();
        return Err(Error::invalid(format!(
            "{data_type} needs a column of {expected}, not {found}"
        )));
    }
    let nulls = column.nulls().filter(|nulls| nulls.null_count() > 0);
    let present = match nulls {
        None => column.clone(),
        Some(nulls) if field.is_nullable() => without_nulls(column, nulls)?,
        Some(nulls) => return Err(Error::invalid(null_refused(nulls))),
    };
    let at_row = |(index, cause): (usize, Error)| cause.context(row_of(index, nulls));
    let mut physical = physical(data_type);
    let values = match data_type {
        DataType::Bool => Values::Bits(present.as_boolean().values().clone()),
        DataType::Int8 => widen(present.as_primitive::<Int8Type>().values()),
        DataType::Int16 => widen(present.as_primitive::<Int16Type>().values()),
        DataType::VarChar | DataType::Text | DataType::Json => {
            Values::Cells(present.as_string::<i32>().clone().into())
        }
        DataType::Geometry => Values::Cells(present.as_binary().clone()),
        DataType::Array(element) => {
            Values::Cells(array_cell::encode(present.as_list(), element).map_err(at_row)?)
        }
        DataType::SparseFloatVector => {
            Values::Cells(sparse_cell::encode(present.as_map()).map_err(at_row)?)
        }
        _ => {
            let bytes = fixed_width_bytes(&present).map_err(at_row)?;
            match physical {
                Physical::FixedLenByteArray(width) if field.is_nullable() => {
                    physical = Physical::ByteArray;
                    Values::Cells(equal_cells(bytes, width)?)
                }
                _ => Values::Fixed(bytes),
            }
        }
    };
    Ok(StoredColumn { physical, rows: column.len(), nulls: nulls.cloned(), values })
}

/// The most that a reader spends on turning the stored form of a column back into the column.
pub(in crate::binlog) fn conversion_cost(field: &Field, column: &ArrayRef) -> usize {
    match (field.data_type(), column.as_list_opt::<i32>()) {
        (DataType::Array(element), Some(lists)) => {
            lists.offsets().lengths().sum::<usize>() * array_cell::element_cost(element)
        }
        (vector, _) if vector.dimension().is_some() && field.is_nullable() => {
            column.len() * vector.width().unwrap_or(0)
        }
        _ => 0,
    }
}

pub(super) fn null_refused(nulls: &NullBuffer) -> String {
    let row = nulls.iter().position(|valid| !valid).unwrap_or(0);
    format!("row {row} is NULL, but the field is not nullable")
}

/// Names the row that holds the value at `index`, which counts only rows that are not NULL.
pub(super) fn row_of(index: usize, nulls: Option<&NullBuffer>) -> String {
    format!("row {}", nulls.and_then(|nulls| nulls.valid_indices().nth(index)).unwrap_or(index))
}

fn without_nulls(column: &ArrayRef, nulls: &NullBuffer) -> Result<ArrayRef> {
    let mut column = column.clone();
    if column.data_type().is_primitive() {
        // Spares the kernel from filtering the validity as well.
        column = make_array(column.into_data().into_builder().nulls(None).build()?);
    }
    Ok(filter(&column, &BooleanArray::new(nulls.inner().clone(), None))?)
}

fn widen<T: Copy + Into<i32>>(values: &[T]) -> Values {
    Values::Fixed(values.iter().map(|value| (*value).into()).collect::<Vec<i32>>().into())
}

/// The bytes of numbers or dense vectors.
fn fixed_width_bytes(column: &ArrayRef) -> Result<Buffer, (usize, Error)> {
    let width = match column.data_type() {
        Arrow::FixedSizeList(_, dimension) => {
            let elements = column.as_fixed_size_list().values();
            let nulls = elements.nulls().filter(|nulls| nulls.null_count() > 0);
            if let Some(null) = nulls.and_then(|nulls| nulls.iter().position(|valid| !valid)) {
                return Err((null / *dimension as usize, Error::invalid("an element is NULL")));
            }
            return fixed_width_bytes(elements);
        }
        Arrow::FixedSizeBinary(width) => *width as usize,
        other => other.primitive_width().unwrap_or(0),
    };
    let data = column.to_data();
    Ok(data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width))
}

fn equal_cells(bytes: Buffer, width: usize) -> Result<BinaryArray> {
    i32::try_from(bytes.len()).map_err(|_| too_large())?;
    let offsets = OffsetBuffer::from_repeated_length(width, bytes.len() / width);
    Ok(BinaryArray::try_new(offsets, bytes, None)?)
}

fn too_large() -> Error {
    Error::invalid("the column is larger than 2 GiB")
}

/// Makes `count` cells, each of what `write` appends. An error comes with the cell's index.
pub(super) fn build_cells(
    count: usize,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>,
) -> Result<BinaryArray, (usize, Error)> {
    let (mut offsets, mut bytes) = (Vec::with_capacity(count + 1), Vec::new());
    offsets.push(0);
    for index in 0..count {
        write(index, &mut bytes).map_err(|error| (index, error))?;
        offsets.push(i32::try_from(bytes.len()).map_err(|_| (index, too_large()))?);
    }
    Ok(BinaryArray::new(OffsetBuffer::new(offsets.into()), Buffer::from_vec(bytes), None))
}
