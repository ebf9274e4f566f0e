//! A column as Parquet stores it, before a field's type gives it meaning.

use std::fmt;

use arrow::array::{Array, BinaryArray};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::ArrowNativeType;

/// One of Parquet's physical types.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Physical {
    Boolean,
    Int32,
    Int64,
    Float,
    Double,
    ByteArray,
    FixedLenByteArray(usize),
}

impl Physical {
    /// `None` for INT96, an unknown code, or a fixed length of zero.
    pub(super) fn from_code(code: i64, length: usize) -> Option<Self> {
        let fixed = Self::FixedLenByteArray(length);
        [Self::Boolean, Self::Int32, Self::Int64, Self::Float, Self::Double, Self::ByteArray, fixed]
            .into_iter()
            .find(|physical| physical.code() == code && physical.width() != Some(0))
    }

    pub(super) fn code(self) -> i64 {
        match self {
            Self::Boolean => 0,
            Self::Int32 => 1,
            Self::Int64 => 2,
            Self::Float => 4,
            Self::Double => 5,
            Self::ByteArray => 6,
            Self::FixedLenByteArray(_) => 7,
        }
    }

    /// The bytes of each value, if that is a whole and constant number.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Int32 | Self::Float => Some(4),
            Self::Int64 | Self::Double => Some(8),
            Self::FixedLenByteArray(width) => Some(width),
            Self::Boolean | Self::ByteArray => None,
        }
    }

    /// What a row costs a reader, apart from the bytes of a variable-length value.
    pub(super) fn row_cost(self) -> usize {
        self.width().unwrap_or(size_of::<i32>())
    }
}

impl fmt::Display for Physical {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boolean => f.write_str("BOOLEAN"),
            Self::Int32 => f.write_str("INT32"),
            Self::Int64 => f.write_str("INT64"),
            Self::Float => f.write_str("FLOAT"),
            Self::Double => f.write_str("DOUBLE"),
            Self::ByteArray => f.write_str("BYTE_ARRAY"),
            Self::FixedLenByteArray(width) => write!(f, "FIXED_LEN_BYTE_ARRAY({width})"),
        }
    }
}

/// The values of the rows that are not NULL, with no gaps between them.
#[derive(Clone, Debug)]
pub(crate) enum Values {
    Bits(BooleanBuffer),
    /// Values of [`Physical::width`] bytes each, at any alignment.
    Fixed(Buffer),
    Cells(BinaryArray),
}

/// A flat Parquet column in memory.
#[derive(Clone, Debug)]
pub(crate) struct StoredColumn {
    pub physical: Physical,
    pub rows: usize,
    /// Present only if some row is NULL.
    pub nulls: Option<NullBuffer>,
    pub values: Values,
}

impl StoredColumn {
    /// What reading the column takes from a [`Budget`](crate::binlog::Budget).
    pub fn decoded_bytes(&self) -> usize {
        let cells = match &self.values {
            Values::Cells(cells) => cell_bytes(cells),
            _ => 0,
        };
        self.rows * self.physical.row_cost() + cells
    }
}

/// The total length of the cells of an array, which may be a slice of a longer one.
pub(super) fn cell_bytes(cells: &BinaryArray) -> usize {
    let offsets = cells.value_offsets();
    (offsets[cells.len()] - offsets[0]) as usize
}

/// Views bytes as numbers, copying them only if they are misaligned.
pub(in crate::binlog) fn typed<T: ArrowNativeType>(bytes: &Buffer) -> ScalarBuffer<T> {
    let aligned = bytes.as_ptr().cast::<T>().is_aligned();
    let buffer = if aligned { bytes.clone() } else { Buffer::from(bytes.as_slice()) };
    ScalarBuffer::new(buffer, 0, bytes.len() / size_of::<T>())
}
