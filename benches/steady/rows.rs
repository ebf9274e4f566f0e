//! The rows of these workloads: a key, a tenant, 150 bytes of text, an expiry and perhaps a vector.

use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, FixedSizeListArray, Float32Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{DataType as Arrow, Field as ArrowField};
use ebbstore::{DataType, Field, Schema, SchemaBuilder};

/// With a vector of so many floats, unless that is 0.
pub fn schema(floats: u32) -> SchemaBuilder {
    let schema = Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("tenant", DataType::Int64))
        .field(Field::new("text", DataType::VarChar))
        .field(Field::new("ttl", DataType::Timestamptz).nullable())
        .ttl_field("ttl");
    if floats == 0 {
        schema
    } else {
        schema.field(Field::new("vec", DataType::FloatVector(floats)))
    }
}

/// A distinct key for each number, in no order.
pub fn scatter(number: i64) -> i64 {
    ((number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 1) as i64
}

pub fn scattered(numbers: impl IntoIterator<Item = i64>) -> Vec<i64> {
    numbers.into_iter().map(scatter).collect()
}

pub fn text(key: i64) -> String {
    const WORDS: [&str; 16] = [
        "the", "order", "was", "shipped", "late", "user", "asked", "about", "a", "refund", "for",
        "two", "items", "in", "cart", "today",
    ];
    let mut random = fastrand::Rng::with_seed(key as u64);
    let words: Vec<_> = (0..30).map(|_| WORDS[random.usize(..WORDS.len())]).collect();
    format!("{} {key:x}", words.join(" "))
}

pub fn rows(keys: &[i64], floats: u32, mut expiry: impl FnMut() -> Option<i64>) -> RecordBatch {
    let expiries: TimestampMicrosecondArray = keys.iter().map(|_| expiry()).collect();
    let mut columns: Vec<(_, ArrayRef)> = vec![
        ("id", Arc::new(Int64Array::from(keys.to_vec()))),
        (
            "tenant",
            Arc::new(Int64Array::from_iter_values(keys.iter().map(|key| key.rem_euclid(1000)))),
        ),
        ("text", Arc::new(StringArray::from_iter_values(keys.iter().map(|&key| text(key))))),
        ("ttl", Arc::new(expiries.with_timezone("UTC"))),
    ];
    if floats > 0 {
        let values = (0..keys.len() * floats as usize).map(|_| fastrand::f32());
        let values = Arc::new(Float32Array::from_iter_values(values));
        let item = Arc::new(ArrowField::new_list_field(Arrow::Float32, true));
        columns.push(("vec", Arc::new(FixedSizeListArray::new(item, floats as i32, values, None))));
    }
    RecordBatch::try_from_iter(columns).unwrap()
}

/// Rows without a vector, which never expire.
pub fn plain(keys: &[i64]) -> RecordBatch {
    rows(keys, 0, || None)
}
