//! The limits in `docs/limits.md` on schemas and values: each can be reached, and not passed.

use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, BinaryArray, FixedSizeListArray, Float32Array, Int64Array, ListArray, MapArray,
    RecordBatch, StringArray, StructArray, UInt32Array,
};
use ebbstore::arrow::buffer::OffsetBuffer;
use ebbstore::arrow::datatypes::{DataType as Arrow, Field as ArrowField};
use ebbstore::{DataType, ErrorKind, Field, Filter, Result, Schema, SchemaBuilder};

use super::memory::Memory;
use super::sample::{keys, options};

const MIB: usize = 1 << 20;

#[track_caller]
fn holds_up_to<T>(limit: usize, attempt: impl Fn(usize) -> Result<T>) {
    assert_eq!(attempt(limit).err().map(|error| error.to_string()), None);
    assert_eq!(attempt(limit + 1).err().map(|error| error.kind()), Some(ErrorKind::InvalidInput));
}

fn keyed() -> SchemaBuilder {
    Schema::builder().key(Field::new("id", DataType::Int64))
}

/// Writes one row to a segment, and checks that it reads back.
fn store(schema: SchemaBuilder, columns: Vec<(&str, ArrayRef)>) -> Result<()> {
    let collection = options().create(Memory::default().location(), &schema.build()?)?;
    let row = RecordBatch::try_from_iter(columns)?;
    collection.insert(&row)?;
    collection.flush().unwrap();
    assert!(collection.snapshot()?.query().collect().unwrap().columns() == row.columns());
    Ok(())
}

fn store_value(data_type: DataType, value: ArrayRef) -> Result<()> {
    let columns: Vec<(_, ArrayRef)> = vec![("id", Arc::new(keys(&[1]))), ("value", value)];
    store(keyed().field(Field::new("value", data_type)), columns)
}

fn text(text: String) -> ArrayRef {
    Arc::new(StringArray::from(vec![text]))
}

fn item(data_type: Arrow) -> Arc<ArrowField> {
    Arc::new(ArrowField::new_list_field(data_type, true))
}

#[test]
fn of_schemas() {
    let field = |name: String| Field::new(name, DataType::Bool);
    holds_up_to(1024, |count| {
        (1..count).fold(keyed(), |s, n| s.field(field(format!("f{n}")))).build()
    });
    holds_up_to(1024, |bytes| keyed().field(field("f".repeat(bytes))).build());
    holds_up_to(256, |shards| keyed().shards(shards as u32).build());
    holds_up_to(3_155_760_000, |seconds| {
        keyed().ttl(std::time::Duration::from_secs(seconds as u64)).build()
    });
    holds_up_to(128 << 10, |bytes| {
        keyed().field(Field::new("f", DataType::VarChar).with_default("x".repeat(bytes))).build()
    });
    let collection =
        options().create(Memory::default().location(), &keyed().build().unwrap()).unwrap();
    holds_up_to(1024, |bytes| collection.create_partition(&"p".repeat(bytes)));
}

#[test]
fn of_values() {
    holds_up_to(1 << 20, |size| {
        let elements = Arc::new(Float32Array::from(vec![0.5; size]));
        let vector = FixedSizeListArray::new(item(Arrow::Float32), size as i32, elements, None);
        store_value(DataType::FloatVector(size as u32), Arc::new(vector))
    });
    holds_up_to(128 << 10, |bytes| {
        let schema = Schema::builder().key(Field::new("id", DataType::VarChar));
        store(schema, vec![("id", text("k".repeat(bytes)))])
    });
    holds_up_to(16 * MIB, |bytes| store_value(DataType::VarChar, text("x".repeat(bytes))));
    holds_up_to(16 * MIB, |bytes| {
        store_value(DataType::Json, text(format!("\"{}\"", "x".repeat(bytes - 2))))
    });
    holds_up_to(100, |depth| {
        store_value(DataType::Json, text("[".repeat(depth) + &"]".repeat(depth)))
    });
    holds_up_to(16 * MIB, |bytes| {
        store_value(DataType::Geometry, Arc::new(BinaryArray::from_iter_values([vec![1; bytes]])))
    });
    holds_up_to(2 * MIB, |length| {
        let (offsets, elements) =
            (OffsetBuffer::from_lengths([length]), Int64Array::from(vec![1; length]));
        let array = ListArray::new(item(Arrow::Int64), offsets, Arc::new(elements), None);
        store_value(DataType::Array(Box::new(DataType::Int64)), Arc::new(array))
    });
    holds_up_to(2 * MIB, |length| {
        let Arrow::Map(entry, is_sorted) = DataType::SparseFloatVector.to_arrow() else { panic!() };
        let Arrow::Struct(pair) = entry.data_type().clone() else { panic!() };
        let indices = Arc::new(UInt32Array::from_iter_values(0..length as u32));
        let values = Arc::new(Float32Array::from(vec![0.5; length]));
        let entries = StructArray::new(pair, vec![indices, values], None);
        let offsets = OffsetBuffer::from_lengths([length]);
        let vector = MapArray::new(entry, offsets, entries, None, is_sorted);
        store_value(DataType::SparseFloatVector, Arc::new(vector))
    });
}

#[test]
fn of_filters() {
    holds_up_to(16 * MIB, |bytes| Filter::parse(&format!("true{}", " ".repeat(bytes - 4))));
    holds_up_to(128, |depth| {
        Filter::parse(&format!("{}a == 1{}", "(".repeat(depth), ")".repeat(depth)))
    });
    holds_up_to(64, |levels| Filter::parse(&format!("{}a", "not ".repeat(levels))));
    holds_up_to(64, |steps| Filter::parse(&format!("exists doc{}", "[0]".repeat(steps))));
}
