//! Many partitions that each hold a little, with keys in no order.

use ebbstore::{Collection, Durability, Options};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{bytes_written, median_of, round, timed};
use crate::rows::{plain, scatter, scattered, schema};

const ROWS: i64 = 100;

fn unflushed(partitions: i64) -> (Collection, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let options = Options::default().durability(Durability::Buffered);
    let collection = options.create(&folder, &schema(0).build().unwrap()).unwrap();
    (0..partitions).for_each(|number| collection.create_partition(&format!("p{number}")).unwrap());
    for number in 0..partitions {
        let rows = plain(&scattered(number * ROWS..(number + 1) * ROWS));
        collection.write().partition(format!("p{number}")).insert(&rows).unwrap();
    }
    (collection, folder)
}

/// A flush of one row, an idle step of maintenance, and a get: in the writer, and then in a new
/// handle, whose gets must each open the files of their segment.
pub fn flush_and_get() -> Value {
    const FLUSHES: u64 = 9;
    let among = |partitions: i64| {
        let (collection, folder) = unflushed(partitions);
        let flush_all = timed(|| collection.flush().unwrap());
        let (before, mut key) = (bytes_written(), 0);
        let small_flush = median_of(FLUSHES as usize, || {
            key -= 1;
            collection.write().partition("p0").insert(&plain(&[key])).unwrap();
            timed(|| collection.flush().unwrap()) * 1e3
        });
        let small_flush_bytes = (bytes_written() - before) / FLUSHES;
        collection.maintain().unwrap();
        let get = |collection: &Collection| {
            let snapshot = collection.snapshot().unwrap();
            median_of(300, || {
                let key = scatter(fastrand::i64(0..partitions * ROWS));
                timed(|| snapshot.get(key).unwrap().unwrap()) * 1e6
            })
        };
        json!({
            "partitions": partitions,
            "flush of all, s": round(flush_all),
            "small flush, ms": small_flush,
            "small flush, bytes": small_flush_bytes,
            "idle step, ms": median_of(5, || timed(|| collection.maintain().unwrap()) * 1e3),
            "get, us": get(&collection),
            "get in a new handle, us": get(&Collection::open_read_only(&folder).unwrap()),
        })
    };
    [10, 100, 1000].map(among).into()
}

/// The first count over rows that are not flushed, which finds those that others replace.
pub fn unflushed_count() -> Value {
    let among = |partitions: i64| {
        let (_writer, folder) = unflushed(partitions);
        let count = || {
            let snapshot = Collection::open_read_only(&folder).unwrap().snapshot().unwrap();
            timed(|| assert_eq!(snapshot.count().unwrap() as i64, partitions * ROWS)) * 1e3
        };
        json!({ "partitions": partitions, "count, ms": median_of(5, count) })
    };
    [250, 1000, 4000].map(among).into()
}
