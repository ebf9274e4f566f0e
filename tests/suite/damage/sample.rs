//! A small collection with every kind of file. The fuzz targets use it too.

use std::sync::Arc;
use std::time::Duration;

use ebbstore::arrow::array::{
    ArrayRef, FixedSizeListArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::Float32Type;
use ebbstore::{Collection, DataType, Field, ManualClock, Options, Schema, SchemaBuilder};

use super::memory::Memory;

/// 2025-12-31T00:00:00Z, in microseconds.
pub const NOW: i64 = 1_767_139_200_000_000;

pub fn options() -> Options {
    Options::default().clock(Arc::new(ManualClock::new(NOW)))
}

pub fn schema() -> SchemaBuilder {
    Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("text", DataType::VarChar))
        .field(Field::new("ttl", DataType::Timestamptz).nullable())
        .field(Field::new("vector", DataType::FloatVector(2)))
        .ttl_field("ttl")
}

/// Multiples of 10 have expired, and other even keys will.
pub fn rows(ids: &[i64], text: &str) -> RecordBatch {
    let expiry = |&id: &i64| match id {
        _ if id % 10 == 0 => Some(NOW - 1),
        _ => (id % 2 == 0).then_some(NOW + id * 3_600_000_000),
    };
    let ttl: TimestampMicrosecondArray = ids.iter().map(expiry).collect();
    let vectors = ids.iter().map(|&id| Some([Some(id as f32), Some(0.5)]));
    let columns: [(_, ArrayRef); 4] = [
        ("id", Arc::new(keys(ids))),
        ("text", Arc::new(StringArray::from(vec![text; ids.len()]))),
        ("ttl", Arc::new(ttl.with_timezone("UTC"))),
        (
            "vector",
            Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 2)),
        ),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn keys(ids: &[i64]) -> Int64Array {
    ids.to_vec().into()
}

/// Two segments of rows, one with a delta log of its own and one that was added later; an L0
/// segment; and three writes in the log.
pub fn write(collection: &Collection) {
    collection.insert(&rows(&[1, 2, 3, 4], "first")).unwrap();
    collection.insert(&rows(&[4, 5, 10], "second")).unwrap();
    collection.flush().unwrap();
    collection.create_partition("other").unwrap();
    collection.delete(&keys(&[1])).unwrap();
    collection.write().partition("other").insert(&rows(&[2, 6, 7], "third")).unwrap();
    collection.flush().unwrap();
    collection.insert(&rows(&[3, 8], "logged")).unwrap();
    collection.delete(&keys(&[6])).unwrap();
    collection.insert(&rows(&[9], "last")).unwrap();
}

pub fn stored() -> Memory {
    let (memory, schema) = (Memory::default(), schema().retention(Duration::from_secs(60)));
    write(&options().create(memory.location(), &schema.build().unwrap()).unwrap());
    memory
}
