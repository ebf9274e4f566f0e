//! ebbstore's side of `benches/compare/lookups.py`. Each read opens a new handle, and prints its
//! seconds and a digest of its answer as JSON.
//!
//! `load FOLDER ROWS` also writes the rows to stdout, as an Arrow stream, for the peer.
//! The reads are `get-many LOCATION KEY...`, `get LOCATION KEY` and `scan LOCATION`.

#[path = "../steady/rows.rs"]
#[expect(dead_code, reason = "this benchmark uses a part")]
mod rows;

use std::io::{BufWriter, stdout};
use std::time::Instant;

use ebbstore::arrow::array::{AsArray, Int64Array, RecordBatch};
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::arrow::ipc::writer::StreamWriter;
use ebbstore::{Collection, Snapshot};
use serde_json::json;

const FLOATS: u32 = 128;

fn load(folder: &str, count: i64) {
    let mut keys = rows::scattered(0..count);
    keys.sort_unstable();
    let batch = |keys| rows::rows(keys, FLOATS, || None);
    let out = BufWriter::new(stdout());
    let mut peer = StreamWriter::try_new(out, &batch(&keys[..1]).schema()).unwrap();
    let collection = Collection::create(folder, &rows::schema(FLOATS).build().unwrap()).unwrap();
    let batches = keys.chunks(100_000).map(batch).inspect(|batch| peer.write(batch).unwrap());
    collection.write().insert_all(batches.map(Ok)).unwrap();
    peer.finish().unwrap();
    collection.compact().unwrap();
}

fn report(location: &str, read: impl FnOnce(&Snapshot) -> Vec<RecordBatch>) {
    let start = Instant::now();
    let snapshot = Collection::open_read_only(location).unwrap().snapshot().unwrap();
    let batches = read(&snapshot);
    let seconds = start.elapsed().as_secs_f64();
    let tenants =
        batches.iter().flat_map(|rows| rows["tenant"].as_primitive::<Int64Type>().values());
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    println!("{}", json!({ "seconds": seconds, "rows": rows, "tenants": tenants.sum::<i64>() }));
}

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    // `cargo bench` and `cargo test --all-targets` run it without a job.
    let [job, location, numbers @ ..] = &arguments[..] else { return };
    let numbers: Vec<i64> = numbers.iter().map(|number| number.parse().unwrap()).collect();
    match job.as_str() {
        "load" => load(location, numbers[0]),
        "get" => report(location, |rows| Vec::from_iter(rows.get(numbers[0]).unwrap())),
        "get-many" => {
            report(location, |rows| vec![rows.get_many(&Int64Array::from(numbers)).unwrap()])
        }
        "scan" => report(location, |rows| {
            rows.query().fields(["tenant"]).scan().unwrap().map(Result::unwrap).collect()
        }),
        other => panic!("there is no job {other}"),
    }
}
