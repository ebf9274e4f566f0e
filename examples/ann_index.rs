//! An approximate index over a segment's mapped vectors, from which rows expire with no rebuild.
//!
//! Run it with `cargo run --example ann_index`.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use ebbstore::arrow::array::{
    ArrayRef, AsArray, FixedSizeListArray, Int64Array, RecordBatch, TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{Float32Type, Int64Type};
use ebbstore::{DataType, Field, ManualClock, Options, Schema, SegmentView};
use instant_distance::{Builder, HnswMap, Search};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROWS: i64 = 500;
const DIMENSION: usize = 2;
const START_MICROS: i64 = 1_767_225_600_000_000;
const MINUTE_MICROS: i64 = 60_000_000;

/// A vector where it lies in the map. The index holds only these references.
#[derive(Clone)]
struct Borrowed<'a>(&'a [f32]);

impl instant_distance::Point for Borrowed<'_> {
    fn distance(&self, other: &Self) -> f32 {
        self.0.iter().zip(other.0).map(|(a, b)| (a - b) * (a - b)).sum()
    }
}

/// Rows along a line. Each even row expires as many minutes after the start as its id says.
fn rows() -> Result<RecordBatch> {
    let expiry = |id: i64| (id % 2 == 0).then_some(START_MICROS + id * MINUTE_MICROS);
    let expires: TimestampMicrosecondArray = (1..=ROWS).map(expiry).collect();
    let vectors = (1..=ROWS).map(|id| Some([Some(id as f32), Some(0.0)]));
    let vectors =
        FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, DIMENSION as i32);
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(1..=ROWS));
    Ok(RecordBatch::try_from_iter([
        ("id", ids),
        ("expires", Arc::new(expires.with_timezone("UTC"))),
        ("vector", Arc::new(vectors)),
    ])?)
}

/// Indexes every stored row under its offset, dead or not.
fn build_index(vectors: &[ArrayRef]) -> HnswMap<Borrowed<'_>, u64> {
    let floats =
        vectors.iter().map(|a| a.as_fixed_size_list().values().as_primitive::<Float32Type>());
    let points: Vec<_> = floats.flat_map(|f| f.values().chunks(DIMENSION)).map(Borrowed).collect();
    let offsets = (0..points.len() as u64).collect();
    Builder::default().seed(1).build(points, offsets)
}

/// The ids of the five live rows nearest to the origin.
fn nearest(index: &HnswMap<Borrowed<'_>, u64>, segment: &SegmentView) -> Result<Vec<i64>> {
    let (visible, mut search) = (segment.visible(None)?, Search::default());
    let candidates =
        index.search(&Borrowed(&[0.0; DIMENSION]), &mut search).map(|item| *item.value);
    let live: Vec<_> =
        candidates.filter(|&offset| visible.value(offset as usize)).take(5).collect();
    Ok(segment.take(&live, &["id"])?["id"].as_primitive::<Int64Type>().values().to_vec())
}

fn main() -> Result<()> {
    let schema = Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("expires", DataType::Timestamptz).nullable())
        .field(Field::new("vector", DataType::FloatVector(DIMENSION as u32)))
        .ttl_field("expires")
        .build()?;
    let (folder, clock) = (tempfile::tempdir()?, Arc::new(ManualClock::new(START_MICROS)));
    let collection = Options::default().clock(clock.clone()).create(&folder, &schema)?;
    collection.insert(&rows()?)?;
    collection.flush()?;

    // A real host keeps one index for each segment id, and merges their results.
    let segment = collection.snapshot()?.segments().remove(0);
    let vectors = segment.column("vector")?;
    let index = build_index(&vectors);
    println!("Indexed segment {} once: {} rows", segment.id(), segment.num_of_rows());

    for (minute, expected) in [(0, [1, 2, 3, 4, 5]), (4, [1, 3, 5, 6, 7]), (8, [1, 3, 5, 7, 9])] {
        let found = nearest(&index, &segment)?;
        println!("Minute {minute}: the nearest are {found:?}");
        assert_eq!(found, expected);
        clock.advance(Duration::from_secs(4 * 60));
    }
    Ok(())
}
