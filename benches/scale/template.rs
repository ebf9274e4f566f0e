//! The one real segment.

use std::path::Path;
use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, FixedSizeListArray, Float32Array, Float64Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{DataType as Arrow, Field as ArrowField};
use ebbstore::compaction::Policy;
use ebbstore::segment::SegmentInfo;
use ebbstore::{DataType, Field, Schema};

use super::{DAY, Result, START, at};

#[derive(Clone, Copy)]
pub struct Shape {
    pub rows: i64,
    /// In a vector beside the five scalar fields, if any.
    pub floats: u32,
}

pub const SCALARS: Shape = Shape { rows: 100_000, floats: 0 };
/// As many as fill a segment of the default size.
pub const VECTORS: Shape = Shape { rows: 165_000, floats: 768 };

/// The rows expire evenly over two days.
pub fn write(folder: &Path, Shape { rows, floats }: Shape) -> Result<SegmentInfo> {
    let mut schema = Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("user", DataType::Int64))
        .field(Field::new("kind", DataType::VarChar))
        .field(Field::new("amount", DataType::Double))
        .field(Field::new("expires", DataType::Timestamptz))
        .ttl_field("expires");
    let expires = (1..=rows).map(|row| START + row * (2 * DAY / rows));
    let kinds = (0..rows).map(|row| format!("kind-{}", row % 50));
    let mut columns: Vec<(_, ArrayRef)> = vec![
        ("id", Arc::new(Int64Array::from_iter_values((0..rows).map(|row| row * 100_003)))),
        (
            "user",
            Arc::new(Int64Array::from_iter_values((0..rows).map(|row| row * 7919 % 1_000_003))),
        ),
        ("kind", Arc::new(StringArray::from_iter_values(kinds))),
        ("amount", Arc::new(Float64Array::from_iter_values((0..rows).map(|row| row as f64 / 7.0)))),
        (
            "expires",
            Arc::new(TimestampMicrosecondArray::from_iter_values(expires).with_timezone("UTC")),
        ),
    ];
    if floats > 0 {
        schema = schema.field(Field::new("vector", DataType::FloatVector(floats)));
        let values = Arc::new(Float32Array::from(vec![0.5; rows as usize * floats as usize]));
        let item = Arc::new(ArrowField::new_list_field(Arrow::Float32, true));
        columns
            .push(("vector", Arc::new(FixedSizeListArray::new(item, floats as i32, values, None))));
    }
    let options = at(START).policy(Policy::default().group_by_expiry(false));
    let collection = options.create(folder, &schema.build()?)?;
    collection.insert(&RecordBatch::try_from_iter(columns)?)?;
    collection.flush()?;
    let [segment] =
        collection.segments().try_into().map_err(|_| "the rows did not make one segment")?;
    Ok(segment)
}
