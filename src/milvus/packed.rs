//! Storage V2 and V3: bare Parquet files, each with a group of columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};

use super::storage_v3::vortex;
use crate::binlog::{
    Budget, Bytes, ColumnInfo, ParquetFile, Physical, StoredColumn, Values, array_element_type,
    to_natural,
};
use crate::error::{Error, Result};
use crate::schema::{DataType, Field, FieldId};

/// In Storage V3, the first byte of a TEXT cell says where its text is.
const TEXT_FOLLOWS: u8 = 0;
const TEXT_IS_IN_VORTEX: u8 = 1;

/// One file of a column group.
pub(crate) struct PackedFile {
    pub parquet: ParquetFile,
    size: usize,
}

/// What a column's type looks like. The files do not state it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Guess {
    Type(DataType),
    /// Bytes, of which no cell tells more.
    Blank,
    /// Bytes that fit no type.
    Opaque,
}

impl PackedFile {
    pub fn open(bytes: Bytes) -> Result<Self> {
        Ok(Self { parquet: ParquetFile::open(&bytes, 0)?, size: bytes.len() })
    }

    /// The columns that belong to a field, each with its position.
    pub fn fields(&self) -> impl Iterator<Item = (FieldId, usize, &ColumnInfo)> {
        let columns = self.parquet.columns().iter().enumerate();
        columns.filter_map(|(position, column)| Some((column.field_id?, position, column)))
    }

    /// Reads columns by position. They share one budget, so that more of them cannot claim more.
    pub fn read<'f>(
        &self,
        row_group: usize,
        columns: impl Iterator<Item = (usize, &'f Field)>,
    ) -> Result<Vec<(&'f Field, ArrayRef)>> {
        let mut budget = Budget::for_file(self.size);
        let read = |(position, field): (usize, &'f Field)| {
            let stored =
                self.parquet.read_row_groups(position, row_group..row_group + 1, &mut budget)?;
            let is_text = self.parquet.columns().get(position).is_some_and(|c| c.is_text);
            match *field.data_type() == DataType::Text && !is_text {
                true => Ok((field, untag_text(stored, field, &mut budget)?)),
                false => Ok((field, to_natural(stored, field, &mut budget)?)),
            }
        };
        columns.map(read).collect()
    }

    pub fn guess(&self, position: usize) -> Result<Guess> {
        let columns = self.parquet.columns();
        let column = columns.get(position).ok_or_else(|| Error::corrupt("a column is missing"))?;
        let Some(physical) = column.physical else {
            return Err(Error::unsupported(format!(
                "the column {:?} is nested, and the type ARRAY_OF_VECTOR is not supported",
                column.name
            )));
        };
        Ok(Guess::Type(match (physical, column.narrow_bits) {
            (Physical::Boolean, _) => DataType::Bool,
            (Physical::Int32, Some(8)) => DataType::Int8,
            (Physical::Int32, Some(_)) => DataType::Int16,
            (Physical::Int32, None) => DataType::Int32,
            (Physical::Int64, _) => DataType::Int64,
            (Physical::Float, _) => DataType::Float,
            (Physical::Double, _) => DataType::Double,
            (Physical::FixedLenByteArray(width), _) => vector_of(width),
            (Physical::ByteArray, _) if column.is_text => DataType::VarChar,
            (Physical::ByteArray, _) => return self.guess_from_cells(position, column),
        }))
    }

    fn guess_from_cells(&self, position: usize, column: &ColumnInfo) -> Result<Guess> {
        for group in 0..self.parquet.row_groups().len() {
            let mut budget = Budget::for_file(self.size);
            let stored = self.parquet.read_row_groups(position, group..group + 1, &mut budget)?;
            match guess_cells(&stored, column.optional, &budget) {
                Guess::Blank => {}
                guess => return Ok(guess),
            }
        }
        Ok(Guess::Blank)
    }
}

fn untag_text(stored: StoredColumn, field: &Field, budget: &mut Budget) -> Result<ArrayRef> {
    // A Geometry is plain bytes.
    let cells =
        to_natural(stored, &Field { data_type: DataType::Geometry, ..field.clone() }, budget)?;
    let texts = cells.as_binary::<i32>().iter().map(|cell| cell.map(untag).transpose());
    let texts = texts.collect::<Result<StringArray>>();
    Ok(Arc::new(texts.map_err(|error| error.context(format_args!("field {:?}", field.name())))?))
}

fn untag(cell: &[u8]) -> Result<&str> {
    match cell {
        [TEXT_FOLLOWS, text @ ..] => {
            str::from_utf8(text).map_err(|_| Error::corrupt("a value is not UTF-8"))
        }
        [TEXT_IS_IN_VORTEX, ..] => Err(vortex("a large TEXT value")),
        _ => Err(Error::corrupt("a TEXT value has an unknown tag")),
    }
}

/// Vectors of all types look alike, and those of floats are by far the most common.
fn vector_of(width: usize) -> DataType {
    let width = u32::try_from(width).unwrap_or(u32::MAX);
    match width % 4 {
        0 => DataType::FloatVector(width / 4),
        _ => DataType::BinaryVector(width.saturating_mul(8)),
    }
}

fn guess_cells(stored: &StoredColumn, is_nullable: bool, budget: &Budget) -> Guess {
    let Values::Cells(cells) = &stored.values else { return Guess::Opaque };
    let filled = || cells.iter().flatten().filter(|cell| !cell.is_empty());
    let Some(first) = filled().next() else { return Guess::Blank };
    let decodes = |data_type: &DataType| {
        let field = Field::new("", data_type.clone()).nullable();
        to_natural(stored.clone(), &field, &mut budget.clone()).is_ok()
    };
    let is_json = |cell| serde_json::from_slice::<serde::de::IgnoredAny>(cell).is_ok();
    // Little-endian WKB has an odd length, which no float vector has.
    let is_geometry = |cell: &[u8]| matches!(cell, [1, 1..=7, 0, 0, 0, ..]) && cell.len() % 2 == 1;
    // A sparse vector may start with a zero too, but has more.
    let is_tagged_text = |cell| untag(cell).is_ok_and(|text| !text.contains('\0'));
    if filled().all(is_tagged_text) {
        return Guess::Type(DataType::Text);
    }
    let candidates = [
        filled().all(is_json).then_some(DataType::Json),
        filled().all(is_geometry).then_some(DataType::Geometry),
        array_element_type(stored).map(|element| DataType::Array(Box::new(element))),
        Some(DataType::SparseFloatVector),
        is_nullable.then(|| vector_of(first.len())),
    ];
    candidates.into_iter().flatten().find(decodes).map_or(Guess::Opaque, Guess::Type)
}
