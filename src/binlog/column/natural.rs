//! From the form in which Parquet stores a column to its field's natural Arrow type.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, BooleanBufferBuilder, FixedSizeBinaryArray,
    FixedSizeListArray, ListArray, MapArray, PrimitiveArray, StringArray, StructArray,
};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, DataType as Arrow, Float16Type, Float32Type, Float64Type,
    Int8Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType, UInt16Type,
};

use super::store::{null_refused, physical, row_of};
use super::{array_cell, sparse_cell};
use crate::binlog::limits::Budget;
use crate::binlog::payload::{StoredColumn, Values, typed};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{DataType, Field};

/// The column as exactly `field.data_type().to_arrow()`, sharing its buffers where it can.
pub(crate) fn to_natural(
    stored: StoredColumn,
    field: &Field,
    budget: &mut Budget,
) -> Result<ArrayRef> {
    convert(stored, field, budget).map_err(|error| {
        let kind =
            if error.kind() == ErrorKind::Unsupported { error.kind() } else { ErrorKind::Corrupt };
        error.with_kind(kind).context(format_args!("field {:?}", field.name()))
    })
}

fn convert(stored: StoredColumn, field: &Field, budget: &mut Budget) -> Result<ArrayRef> {
    let data_type = field.data_type();
    data_type.validate()?;
    let StoredColumn { physical: found, rows, nulls, values } = stored;
    if let Some(nulls) = nulls.as_ref().filter(|_| !field.is_nullable()) {
        return Err(Error::corrupt(null_refused(nulls)));
    }
    let rows = Rows { count: rows, nulls };
    let mismatch = || Error::corrupt(format!("{data_type} cannot be stored as {found}"));
    match (values, data_type.dimension().and(data_type.width())) {
        (Values::Cells(cells), Some(width)) => {
            budget.spend(rows.count, width)?;
            let offsets = cells.offsets();
            if let Some(index) = offsets.lengths().position(|length| length != width) {
                return Err(
                    rows.blame((index, Error::corrupt(format!("it is not {width} bytes long"))))
                );
            }
            rows.vectors(cells.values().clone(), width, data_type)
        }
        _ if found != physical(data_type) => Err(mismatch()),
        (Values::Fixed(bytes), Some(width)) => rows.vectors(bytes, width, data_type),
        (Values::Fixed(bytes), None) => rows.numbers(&bytes, data_type),
        (Values::Cells(cells), None) => rows.cells(cells, data_type, budget),
        (Values::Bits(bits), _) => Ok(rows.booleans(bits)),
    }
}

/// The rows over which to spread a column's values, leaving a gap at each NULL.
struct Rows {
    count: usize,
    nulls: Option<NullBuffer>,
}

impl Rows {
    fn booleans(self, mut bits: BooleanBuffer) -> ArrayRef {
        if let Some(nulls) = &self.nulls {
            let mut spread = BooleanBufferBuilder::new(self.count);
            spread.append_n(self.count, false);
            nulls.valid_indices().zip(&bits).for_each(|(row, bit)| spread.set_bit(row, bit));
            bits = spread.finish();
        }
        Arc::new(BooleanArray::new(bits, self.nulls))
    }

    fn numbers(self, bytes: &Buffer, data_type: &DataType) -> Result<ArrayRef> {
        Ok(match data_type {
            DataType::Int8 => self.primitive::<Int8Type>(self.narrow(bytes)?, data_type),
            DataType::Int16 => self.primitive::<Int16Type>(self.narrow(bytes)?, data_type),
            DataType::Int32 => self.primitive::<Int32Type>(typed(bytes), data_type),
            DataType::Float => self.primitive::<Float32Type>(typed(bytes), data_type),
            DataType::Double => self.primitive::<Float64Type>(typed(bytes), data_type),
            DataType::Timestamptz => {
                self.primitive::<TimestampMicrosecondType>(typed(bytes), data_type)
            }
            _ => self.primitive::<Int64Type>(typed(bytes), data_type),
        })
    }

    fn narrow<T: ArrowNativeType + TryFrom<i32>>(&self, bytes: &Buffer) -> Result<ScalarBuffer<T>> {
        let wide = typed::<i32>(bytes);
        if let Some(index) = wide.iter().position(|value| T::try_from(*value).is_err()) {
            return Err(
                self.blame((index, Error::corrupt(format!("{} is out of range", wide[index]))))
            );
        }
        Ok(wide.iter().map(|value| T::try_from(*value).unwrap_or_default()).collect())
    }

    fn primitive<T: ArrowPrimitiveType>(
        &self,
        mut values: ScalarBuffer<T::Native>,
        data_type: &DataType,
    ) -> ArrayRef {
        if let Some(nulls) = &self.nulls {
            let mut spread = vec![T::Native::default(); self.count];
            nulls.valid_indices().zip(&values).for_each(|(row, value)| spread[row] = *value);
            values = spread.into();
        }
        let array = PrimitiveArray::<T>::new(values, self.nulls.clone());
        Arc::new(array.with_data_type(data_type.to_arrow()))
    }

    fn vectors(self, mut bytes: Buffer, width: usize, data_type: &DataType) -> Result<ArrayRef> {
        if let Some(nulls) = &self.nulls {
            let mut spread = MutableBuffer::from_len_zeroed(self.count * width);
            for (row, vector) in nulls.valid_indices().zip(bytes.chunks_exact(width)) {
                spread[row * width..][..width].copy_from_slice(vector);
            }
            bytes = spread.into();
        }
        let Arrow::FixedSizeList(element, dimension) = data_type.to_arrow() else {
            return Ok(Arc::new(FixedSizeBinaryArray::try_new(width as i32, bytes, self.nulls)?));
        };
        let elements = match element.data_type() {
            Arrow::Float32 => elements::<Float32Type>(&bytes),
            Arrow::Float16 => elements::<Float16Type>(&bytes),
            Arrow::UInt16 => elements::<UInt16Type>(&bytes),
            _ => elements::<Int8Type>(&bytes),
        };
        Ok(Arc::new(FixedSizeListArray::try_new(element, dimension, elements, self.nulls)?))
    }

    fn cells(
        self,
        cells: BinaryArray,
        data_type: &DataType,
        budget: &mut Budget,
    ) -> Result<ArrayRef> {
        let nulls = self.nulls.clone();
        Ok(match (data_type, data_type.to_arrow()) {
            (DataType::Array(element), Arrow::List(item)) => {
                let (offsets, elements) = array_cell::decode(&cells, element, budget)
                    .map_err(|fault| self.blame(fault))?;
                Arc::new(ListArray::try_new(item, self.offsets(&offsets), elements, nulls)?)
            }
            (_, Arrow::Map(entry, sorted)) => {
                let (offsets, columns) =
                    sparse_cell::decode(&cells).map_err(|fault| self.blame(fault))?;
                let Arrow::Struct(fields) = entry.data_type().clone() else {
                    return Err(Error::corrupt("the entries of a map are not pairs"));
                };
                let entries = StructArray::try_new(fields, columns, None)?;
                Arc::new(MapArray::try_new(entry, self.offsets(&offsets), entries, nulls, sorted)?)
            }
            (_, Arrow::Utf8) => {
                let offsets = self.offsets(cells.offsets());
                let text = StringArray::try_new(offsets, cells.values().clone(), nulls);
                Arc::new(text.map_err(|_| {
                    let index =
                        cells.iter().flatten().position(|cell| str::from_utf8(cell).is_err());
                    self.blame((index.unwrap_or(0), Error::corrupt("it is not UTF-8")))
                })?)
            }
            _ => {
                let offsets = self.offsets(cells.offsets());
                Arc::new(BinaryArray::try_new(offsets, cells.values().clone(), nulls)?)
            }
        })
    }

    /// Gives each NULL row an empty range.
    fn offsets(&self, dense: &OffsetBuffer<i32>) -> OffsetBuffer<i32> {
        let Some(nulls) = &self.nulls else { return dense.clone() };
        let mut index = 0;
        let ends = nulls.iter().map(|valid| {
            index += usize::from(valid);
            dense[index]
        });
        OffsetBuffer::new([dense[0]].into_iter().chain(ends).collect())
    }

    fn blame(&self, (index, cause): (usize, Error)) -> Error {
        cause.context(row_of(index, self.nulls.as_ref()))
    }
}

fn elements<T: ArrowPrimitiveType>(bytes: &Buffer) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(typed(bytes), None))
}
