//! The field that fits a column of Parquet or Arrow.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType as Arrow, Field as ArrowField};

use super::COLUMNAR_ROWS;
use super::kind::dimension;
use crate::error::{Error, Result};
use crate::schema::conform::encode::is_json;
use crate::schema::conform::plain;
use crate::schema::{DataType, Field};

pub(super) fn fields(batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<Vec<Field>> {
    let (mut sample, mut rows) = (Vec::new(), 0);
    for batch in batches {
        let batch = batch?;
        rows += batch.num_rows();
        sample.push(batch);
        if rows >= COLUMNAR_ROWS {
            break;
        }
    }
    let Some(first) = sample.first() else { return Ok(Vec::new()) };
    let fields = first.schema_ref().fields().iter().enumerate().map(|(position, source)| {
        let pieces = sample.iter().map(|batch| plain(batch.column(position)));
        field(source, &pieces.collect::<Result<Vec<_>>>()?)
    });
    fields.collect()
}

fn field(source: &ArrowField, pieces: &[ArrayRef]) -> Result<Field> {
    let arrow = pieces.first().map_or(source.data_type(), |piece| piece.data_type());
    let data_type = match arrow {
        Arrow::Utf8 | Arrow::Binary if is_json(source) => Some(DataType::Json),
        Arrow::List(item) => Some(list(item.data_type(), shared_length(pieces), false)),
        Arrow::FixedSizeList(item, length) => {
            Some(list(item.data_type(), usize::try_from(*length).ok(), true))
        }
        Arrow::FixedSizeBinary(bytes) => {
            u32::try_from(*bytes).ok().map(|bytes| DataType::BinaryVector(bytes.saturating_mul(8)))
        }
        Arrow::Map(entry, _) if is_sparse_entry(entry.data_type()) => {
            Some(DataType::SparseFloatVector)
        }
        Arrow::Map(..) | Arrow::Struct(_) => Some(DataType::Json),
        Arrow::Binary => Some(DataType::Geometry),
        Arrow::Timestamp(..) | Arrow::Date32 | Arrow::Date64 => Some(DataType::Timestamptz),
        Arrow::Decimal128(..=18, 0) => Some(DataType::Int64),
        _ if arrow.is_decimal() => Some(DataType::Double),
        _ => scalar(arrow),
    };
    let data_type = data_type.ok_or_else(|| {
        Error::unsupported(format!("no field type holds the {arrow} of column {:?}", source.name()))
    })?;
    let has_nulls = pieces.iter().any(|piece| piece.null_count() > 0);
    let nullable = if data_type.is_vector() { has_nulls } else { source.is_nullable() };
    Ok(Field { nullable, ..Field::new(source.name(), data_type) })
}

fn scalar(arrow: &Arrow) -> Option<DataType> {
    Some(match arrow {
        Arrow::Boolean => DataType::Bool,
        Arrow::Int8 => DataType::Int8,
        Arrow::Int16 | Arrow::UInt8 => DataType::Int16,
        Arrow::Int32 | Arrow::UInt16 => DataType::Int32,
        Arrow::Int64 | Arrow::UInt32 | Arrow::UInt64 => DataType::Int64,
        Arrow::Float16 | Arrow::Float32 => DataType::Float,
        Arrow::Float64 => DataType::Double,
        Arrow::Null | Arrow::Utf8 | Arrow::LargeUtf8 | Arrow::Utf8View => DataType::VarChar,
        Arrow::Dictionary(_, values) => return scalar(values),
        _ => return None,
    })
}

fn list(element: &Arrow, length: Option<usize>, is_fixed: bool) -> DataType {
    let declared = length.and_then(|length| u32::try_from(length).ok());
    match (element, if is_fixed { declared } else { length.and_then(dimension) }) {
        (Arrow::Float16, Some(dimension)) => DataType::Float16Vector(dimension),
        (Arrow::Float32 | Arrow::Float64, Some(dimension)) => DataType::FloatVector(dimension),
        (Arrow::Int8, Some(dimension)) if is_fixed => DataType::Int8Vector(dimension),
        _ => scalar(element).map_or(DataType::Json, |element| DataType::Array(Box::new(element))),
    }
}

fn shared_length(pieces: &[ArrayRef]) -> Option<usize> {
    let mut lengths = pieces.iter().flat_map(|piece| {
        let lengths = piece.as_list::<i32>().offsets().lengths().enumerate();
        lengths.filter(|(row, _)| piece.is_valid(*row)).map(|(_, length)| length)
    });
    lengths.next().filter(|first| lengths.all(|length| length == *first))
}

fn is_sparse_entry(entry: &Arrow) -> bool {
    let Arrow::Struct(sides) = entry else { return false };
    matches!(&sides[..], [index, value] if index.data_type().is_integer() && value.data_type().is_floating())
}
