//! What one kind of work costs the writes and the readers beside it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use ebbstore::{Collection, DataType, Durability, Field, Filter, Options, Schema, SchemaBuilder};
use serde_json::{Value, json};

use crate::HEAP;
use crate::harness::{median_of, quantile, round, timed, user_seconds};
use crate::rows::{plain, scatter, scattered, schema};

fn buffered() -> Options {
    Options::default().durability(Durability::Buffered)
}

fn narrow_schema() -> SchemaBuilder {
    Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("tenant", DataType::Int64))
}

fn narrow(keys: Vec<i64>) -> RecordBatch {
    let tenants: ArrayRef =
        Arc::new(Int64Array::from_iter_values(keys.iter().map(|key| key % 1000)));
    RecordBatch::try_from_iter([("tenant", tenants), ("id", Arc::new(Int64Array::from(keys)))])
        .unwrap()
}

/// A flush of 2 million rows.
pub fn flush_by_shards() -> Value {
    let over = |shards: u32| {
        let folder = tempfile::tempdir().unwrap();
        let collection =
            buffered().create(&folder, &narrow_schema().shards(shards).build().unwrap()).unwrap();
        for start in (0..2_000_000).step_by(100_000) {
            collection.insert(&narrow(scattered(start..start + 100_000))).unwrap();
        }
        json!({ "shards": shards, "CPU outside the kernel, s": user_seconds(|| collection.flush().unwrap()) })
    };
    [1, 16, 256].map(over).into()
}

/// Deleting all of 16 million rows by a filter, beside a thread that writes a row at a time.
pub fn delete_where() -> Value {
    const ROWS: i64 = 16_000_000;
    let folder = tempfile::tempdir().unwrap();
    let collection = buffered().create(&folder, &narrow_schema().build().unwrap()).unwrap();
    let batches =
        (0..ROWS).step_by(100_000).map(|start| Ok(narrow(scattered(start..start + 100_000))));
    collection.write().insert_all(batches).unwrap();
    drop(collection);

    let (collection, is_done) = (buffered().open(&folder).unwrap(), AtomicBool::new(false));
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    thread::scope(|scope| {
        let writes = scope.spawn(|| {
            let keys = (1..).take_while(|_| !is_done.load(SeqCst)).map(|number| -1 - 1000 * number);
            let write = |key| {
                thread::sleep(Duration::from_millis(1));
                timed(|| collection.insert(&narrow(vec![key])).unwrap())
            };
            keys.map(write).collect::<Vec<_>>()
        });
        let filter = Filter::parse("tenant % 1000 >= 0").unwrap();
        let seconds = timed(|| {
            assert_eq!(collection.write().delete_where(&filter).unwrap().rows(), ROWS as u64)
        });
        is_done.store(true, SeqCst);
        let writes = writes.join().unwrap();
        json!({
            "seconds": round(seconds),
            "peak heap, MiB": (HEAP.peak_usage() - before) >> 20,
            "writes beside it": writes.len(),
            "longest of those, s": quantile(writes, 1.0),
        })
    })
}

/// Writes of 1,000 rows, 5 ms apart, through several flushes.
pub fn full_segments() -> Value {
    let longest_write = |has_maintenance: bool| {
        let folder = tempfile::tempdir().unwrap();
        let collection = buffered().create(&folder, &schema(0).build().unwrap()).unwrap();
        let _maintenance =
            has_maintenance.then(|| collection.start_maintenance(Duration::from_secs(60)).unwrap());
        let write = |start: i64| {
            let rows = plain(&scattered(start..start + 1000));
            thread::sleep(Duration::from_millis(5));
            timed(|| collection.insert(&rows).unwrap()) * 1e3
        };
        quantile((0..2_000_000).step_by(1000).map(write).collect(), 1.0)
    };
    json!({ "longest write, ms": longest_write(false), "with maintenance, ms": longest_write(true) })
}

/// Opening read-only and getting one key, over a log of about 60 MB: idle, and beside a writer that
/// commits as fast as it can.
pub fn follower() -> Value {
    let folder = tempfile::tempdir().unwrap();
    let writer = buffered().create(&folder, &schema(0).build().unwrap()).unwrap();
    (0..60_000).for_each(|number| _ = writer.insert(&plain(&[scatter(number)])).unwrap());
    writer.sync().unwrap();
    let look_up = || {
        timed(|| {
            Collection::open_read_only(&folder)
                .unwrap()
                .snapshot()
                .unwrap()
                .get(scatter(7))
                .unwrap()
                .unwrap()
        })
    };
    let idle = median_of(5, look_up);
    let busy = thread::scope(|scope| {
        let commit = |number| writer.create_partition(&format!("p{number}")).unwrap();
        let commits = scope.spawn(move || (0..3000).for_each(commit));
        std::iter::from_fn(|| (!commits.is_finished()).then(look_up)).collect::<Vec<_>>()
    });
    json!({
        "log, MB": writer.status().unwrap().log_bytes / 1_000_000,
        "idle, s": idle,
        "lookups beside 3,000 commits": busy.len(),
        "their median, s": quantile(busy.clone(), 0.5),
        "their longest, s": quantile(busy, 1.0),
    })
}
