//! Small writes: what they cost in time, and in bytes written again.

use std::fs::File;
use std::io::Write;
use std::thread;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::workload::{EVENTS, VECTORS, options, scratch};
use crate::{median_of, round, timed};

/// 1000 flushes of 100 rows with interleaved keys, each followed by a step of maintenance.
pub fn amplification() -> Value {
    const FLUSHES: i64 = 1000;
    let (folder, mut rng) = (scratch(), Rng::with_seed(7));
    let nothing_dies = crate::workload::Workload { is_disjoint: true, ..VECTORS };
    let collection = options().create(&folder, &nothing_dies.schema()).unwrap();
    let (mut logged, mut flushed, mut compacted) = (0, 0, 0);
    for flush in 0..FLUSHES {
        let ids: Vec<_> = (0..100).map(|row| row * FLUSHES + flush).collect();
        collection.insert(&nothing_dies.batch(&ids, &mut rng)).unwrap();
        logged += collection.storage().list("wal").unwrap().iter().map(|file| file.1).sum::<u64>();
        collection.flush().unwrap();
        flushed += collection.segments().last().unwrap().stored_bytes();
        compacted += collection.maintain().unwrap().report.bytes_out;
    }
    let per_flushed_byte = |bytes: u64| round(bytes as f64 / flushed as f64);
    json!({
        "binlog bytes written per byte flushed": per_flushed_byte(flushed + compacted),
        "with the log": per_flushed_byte(logged + flushed + compacted),
        "segments left": collection.segments().len(),
    })
}

/// Durable writes of one row a second, beside appending and syncing as many bytes to a file.
pub fn small_writes() -> Value {
    const WRITES: i64 = 2000;
    let mut rng = Rng::with_seed(7);
    let rows: Vec<_> = (0..WRITES).map(|id| EVENTS.batch(&[id], &mut rng)).collect();
    let mut record_bytes = 0;
    let mut ours = |threads: usize| {
        let folder = scratch();
        let collection = options().create(&folder, &EVENTS.schema()).unwrap();
        let seconds = timed(|| {
            thread::scope(|scope| {
                for share in rows.chunks(rows.len() / threads) {
                    scope
                        .spawn(|| share.iter().for_each(|row| _ = collection.insert(row).unwrap()));
                }
            });
        });
        record_bytes = collection.status().unwrap().log_bytes as usize / rows.len();
        WRITES as f64 / seconds
    };
    let (one, eight) = (median_of(3, || ours(1)), median_of(3, || ours(8)));
    let bare = median_of(3, || {
        let folder = scratch();
        let (mut file, record) =
            (File::create(folder.path().join("log")).unwrap(), vec![1; record_bytes]);
        let append = |_| file.write_all(&record).and_then(|()| file.sync_data()).unwrap();
        WRITES as f64 / timed(|| (0..WRITES).for_each(append))
    });
    json!({ "1 thread": one, "8 threads": eight, "bare append and sync": bare })
}
