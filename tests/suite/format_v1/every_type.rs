//! Rows with a field of every type, each nullable and not. The fuzz targets use them too.

use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, FixedSizeBinaryArray, FixedSizeListArray, Float64Array,
    Int64Array, ListArray, MapArray, RecordBatch, StringArray, StructArray,
    TimestampMicrosecondArray,
};
use ebbstore::arrow::buffer::OffsetBuffer;
use ebbstore::arrow::compute::{cast, nullif};
use ebbstore::arrow::datatypes::DataType as Arrow;
use ebbstore::{DataType, Field, Schema, SchemaBuilder};

/// 2026-01-01T00:00:00Z, in microseconds.
pub const NEW_YEAR: i64 = 1_767_225_600_000_000;
pub const DAY: i64 = 86_400_000_000;

pub fn types() -> Vec<(String, DataType)> {
    use DataType::*;
    let scalars = [
        ("bool", Bool),
        ("int8", Int8),
        ("int16", Int16),
        ("int32", Int32),
        ("int64", Int64),
        ("float", Float),
        ("double", Double),
        ("varchar", VarChar),
    ];
    let others = [
        ("text", Text),
        ("json", Json),
        ("geometry", Geometry),
        ("time", Timestamptz),
        ("float_vector", FloatVector(2)),
        ("binary_vector", BinaryVector(16)),
        ("float16_vector", Float16Vector(2)),
        ("bfloat16_vector", BFloat16Vector(2)),
        ("int8_vector", Int8Vector(2)),
        ("sparse_vector", SparseFloatVector),
    ];
    let arrays = scalars.clone().map(|(name, of)| (format!("{name}_array"), Array(Box::new(of))));
    let plain = scalars.into_iter().chain(others).map(|(name, of)| (name.to_owned(), of));
    plain.chain(arrays).collect()
}

/// The key `id`, then each type under its name and again, nullable, as `maybe_` and its name.
pub fn schema() -> SchemaBuilder {
    let start = Schema::builder().key(Field::new("id", DataType::Int64));
    types().into_iter().fold(start, |schema, (name, data_type)| {
        let nullable = Field::new(format!("maybe_{name}"), data_type.clone()).nullable();
        schema.field(Field::new(name, data_type)).field(nullable)
    })
}

/// A row for each key and number. All its values come from the number; if that is even, the
/// nullable ones are NULL.
pub fn rows(rows: &[(i64, u8)]) -> RecordBatch {
    let numbers: Vec<u8> = rows.iter().map(|row| row.1).collect();
    let is_null: BooleanArray = numbers.iter().map(|number| Some(number % 2 == 0)).collect();
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0)));
    let mut columns = vec![("id".to_owned(), ids)];
    for (name, data_type) in types() {
        let values = column(&data_type, &numbers);
        let nullable = (format!("maybe_{name}"), nullif(&values, &is_null).unwrap());
        columns.extend([(name, values), nullable]);
    }
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn column(data_type: &DataType, numbers: &[u8]) -> ArrayRef {
    match data_type {
        DataType::Json => Arc::new(StringArray::from_iter_values(
            numbers.iter().map(|n| format!(r#"{{"n":[{n}]}}"#)),
        )),
        _ => values(&data_type.to_arrow(), numbers),
    }
}

fn values(arrow: &Arrow, numbers: &[u8]) -> ArrayRef {
    let each = || numbers.iter().copied();
    let run = |n: u8, length: u8| (0..length).map(move |step| n % 100 + step);
    let lengths = || OffsetBuffer::from_lengths(each().map(|n| usize::from(n % 3)));
    let elements = || each().flat_map(|n| run(n, n % 3)).collect::<Vec<_>>();
    let integers = |of: fn(i64) -> i64| {
        cast(&Int64Array::from_iter_values(each().map(|n| of(n.into()))), arrow).unwrap()
    };
    match arrow {
        Arrow::Boolean => Arc::new(BooleanArray::from_iter(each().map(|n| Some(n % 4 < 2)))),
        Arrow::Int8 => integers(|n| n - 128),
        Arrow::Int16 => integers(|n| n * -100),
        Arrow::Int32 => integers(|n| n * 1_000_000),
        Arrow::Int64 => integers(|n| i64::MAX - n),
        Arrow::UInt16 => integers(|n| 0x3F80 + n),
        Arrow::UInt32 => integers(|n| n * 1000),
        Arrow::Float16 | Arrow::Float32 | Arrow::Float64 => {
            cast(&Float64Array::from_iter_values(each().map(|n| f64::from(n) / 4.0)), arrow)
                .unwrap()
        }
        Arrow::Utf8 => Arc::new(StringArray::from_iter_values(each().map(|n| format!("é{n}")))),
        Arrow::Binary => Arc::new(BinaryArray::from_iter_values(each().map(|n| {
            [&[1, 1, 0, 0, 0][..], &f64::from(n).to_le_bytes(), &[0; 8]].concat() // A point, as WKB.
        }))),
        Arrow::Timestamp(..) => {
            let times = each().map(|n| NEW_YEAR + i64::from(n) * DAY);
            Arc::new(TimestampMicrosecondArray::from_iter_values(times).with_timezone("UTC"))
        }
        Arrow::FixedSizeBinary(width) => {
            let bytes = each().flat_map(|n| run(n, *width as u8)).collect();
            Arc::new(FixedSizeBinaryArray::new(*width, bytes, None))
        }
        Arrow::FixedSizeList(item, size) => {
            let elements: Vec<_> = each().flat_map(|n| run(n, *size as u8)).collect();
            let elements = values(item.data_type(), &elements);
            Arc::new(FixedSizeListArray::new(item.clone(), *size, elements, None))
        }
        Arrow::List(item) => {
            let elements = values(item.data_type(), &elements());
            Arc::new(ListArray::new(item.clone(), lengths(), elements, None))
        }
        Arrow::Map(entry, _) => {
            let Arrow::Struct(fields) = entry.data_type() else { unreachable!() };
            let halves = fields.iter().map(|field| values(field.data_type(), &elements()));
            let entries = StructArray::new(fields.clone(), halves.collect(), None);
            Arc::new(MapArray::new(entry.clone(), lengths(), entries, None, false))
        }
        other => unreachable!("no field has the type {other}"),
    }
}
