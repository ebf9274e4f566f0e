//! Collections on a manual clock: a plain one, and one with awkward values and a history.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
use ebbstore::arrow::array::{
    ArrayRef, AsArray, BooleanArray, FixedSizeListArray, Float32Array, Float64Array, Int32Array,
    Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{Float32Type, Int64Type};
use ebbstore::{Collection, DataType, Field, Location, ManualClock, Options, Schema, Snapshot};

/// 2025-12-31T00:00:00Z, in microseconds.
pub const START: i64 = 1_767_139_200_000_000;
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn plain_schema() -> Schema {
    let key = Field::new("id", DataType::Int64);
    Schema::builder().key(key).field(Field::new("text", DataType::VarChar)).build().unwrap()
}

pub fn plain(ids: impl IntoIterator<Item = i64>, text: &str) -> RecordBatch {
    let ids = keys(ids);
    let texts = StringArray::from(vec![text; ids.len()]);
    RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef), ("text", Arc::new(texts))])
        .unwrap()
}

pub fn keys(ids: impl IntoIterator<Item = i64>) -> Int64Array {
    Int64Array::from_iter_values(ids)
}

pub fn ids(snapshot: &Snapshot) -> Vec<i64> {
    let rows = snapshot.query().in_key_order().collect().unwrap();
    rows["id"].as_primitive::<Int64Type>().values().to_vec()
}

/// Every value of every live row.
pub fn contents(collection: &Collection) -> Vec<String> {
    super::lines(&[collection.snapshot().unwrap().query().collect().unwrap()])
}

/// A session in which `t` is a copy of the native scan.
pub fn reference(snapshot: &Snapshot) -> SessionContext {
    let (rows, session) = (snapshot.query().collect().unwrap(), SessionContext::new());
    let table = MemTable::try_new(rows.schema(), vec![vec![rows]]).unwrap();
    session.register_table("t", Arc::new(table)).unwrap();
    session
}

/// Joins, aggregates and the like, over [`Events`].
pub const QUERIES: [&str; 12] = [
    "SELECT * FROM t",
    "SELECT count(*) FROM t",
    "SELECT name, id FROM t WHERE id >= 100 AND name LIKE 'a%' AND id % 2 = 0",
    "SELECT id FROM t WHERE expires > '2025-12-31T02:30:00Z' OR score = 0.0 OR name = 'é\"%'",
    "SELECT kind, count(*), sum(id), min(name), max(expires) FROM t GROUP BY kind",
    "SELECT count(DISTINCT kind), count(score) FROM t WHERE flag",
    "SELECT a.id, b.name FROM t a JOIN t b ON a.id = b.id + 7 WHERE a.kind = 2 AND b.flag",
    "SELECT a.id, b.id FROM t a LEFT JOIN t b ON a.id = b.id * 2 WHERE a.id < 90",
    "SELECT id FROM t WHERE id > (SELECT avg(id) FROM t WHERE kind = 1)",
    "SELECT id FROM t WHERE id < 20 UNION ALL SELECT id FROM t WHERE kind = 3",
    "SELECT id, vector FROM t ORDER BY id DESC LIMIT 7 OFFSET 3",
    "SELECT count(*) FROM (SELECT id FROM t WHERE kind <> 0 LIMIT 33)",
];

/// Sealed, L0 and growing segments in two partitions, with rows replaced, deleted and expired.
pub struct Events {
    pub collection: Collection,
    pub clock: Arc<ManualClock>,
    /// The ids that must be visible, worked out without the engine.
    pub live: Vec<i64>,
}

impl Events {
    pub fn create(location: impl Into<Location>) -> Self {
        let nullable = |name, data_type| Field::new(name, data_type).nullable();
        let schema = Schema::builder()
            .key(Field::new("id", DataType::Int64))
            .field(nullable("kind", DataType::Int32))
            .field(nullable("score", DataType::Double))
            .field(nullable("ratio", DataType::Float))
            .field(nullable("name", DataType::VarChar))
            .field(nullable("flag", DataType::Bool))
            .field(nullable("doc", DataType::Json))
            .field(Field::new("vector", DataType::FloatVector(2)))
            .field(nullable("expires", DataType::Timestamptz))
            .ttl_field("expires");
        let clock = Arc::new(ManualClock::new(START));
        let options = Options::default().clock(clock.clone());
        let collection = options.create(location, &schema.build().unwrap()).unwrap();
        collection.create_partition("other").unwrap();

        let mut live = BTreeSet::new();
        let steps = [
            (0..200, "_default"),
            (150..350, "other"),
            (300..500, "_default"),
            (480..560, "other"),
        ];
        for (step, (range, partition)) in (0..).zip(steps) {
            // Each step also replaces and deletes rows of all those before. The last is not flushed.
            let written: Vec<_> = (step..range.start).step_by(17).chain(range.clone()).collect();
            collection.write().partition(partition).insert(&events(&written, step)).unwrap();
            let deleted: Vec<_> = (step..range.end).step_by(23).collect();
            collection.delete(&keys(deleted.clone())).unwrap();
            live.extend(written);
            live.retain(|id| !deleted.contains(id));
            if step < 3 {
                collection.flush().unwrap();
            }
        }
        clock.advance(HOUR + HOUR / 2);
        Self { collection, clock, live: live.into_iter().filter(|id| id % 5 != 1).collect() }
    }
}

/// A row expires `id % 5` hours after the start, or with 0, never.
fn events(ids: &[i64], version: i64) -> RecordBatch {
    fn cycle<T: Copy>(values: &[T], ids: &[i64], version: i64) -> Vec<Option<T>> {
        let pick = |id| values.get((id + version) as usize % (values.len() + 1)).copied();
        ids.iter().copied().map(pick).collect()
    }
    let scores = [0.0, -0.0, 0.1, -2.5, f64::NAN, -f64::NAN, f64::INFINITY, 1e300, 3.0, 7.0];
    let names = ["", "a", "ab", "a\nb", "a_b", "a%", "a\\b", "Ab", "é\"%", "aéb", "b", "ab\n"];
    let vectors = ids.iter().map(|&id| Some([Some(id as f32), Some(version as f32)]));
    let expiry = |id: &i64| (id % 5 > 0).then(|| START + id % 5 * 3_600_000_000);
    let expires: TimestampMicrosecondArray = ids.iter().map(expiry).collect();
    let columns: [(_, ArrayRef); 9] = [
        ("id", Arc::new(keys(ids.to_vec()))),
        (
            "kind",
            Arc::new(Int32Array::from(cycle(&[0, 1, 2, 3, i32::MIN, i32::MAX], ids, version))),
        ),
        ("score", Arc::new(Float64Array::from(cycle(&scores, ids, version)))),
        ("ratio", Arc::new(Float32Array::from(cycle(&[0.1, -0.0, f32::NAN], ids, version)))),
        ("name", Arc::new(StringArray::from(cycle(&names, ids, version)))),
        ("flag", Arc::new(BooleanArray::from(cycle(&[true, false], ids, version)))),
        ("doc", Arc::new(StringArray::from(cycle(&["null", "\"a\"", "{}"], ids, version)))),
        (
            "vector",
            Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 2)),
        ),
        ("expires", Arc::new(expires.with_timezone("UTC"))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}
