//! Our side of the jobs that `benches/compare` also gives the peers.

use std::fs::File;
use std::path::Path;

use ebbstore::arrow::array::{AsArray, RecordBatch};
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::{Filter, Search};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::{Value, json};

use crate::workload::{EVENTS, VECTORS, options, settle, warm_memory};
use crate::{median_of, timed};

fn read_parquet(path: &Path) -> RecordBatch {
    let builder = ParquetRecordBatchReaderBuilder::try_new(File::open(path).unwrap()).unwrap();
    builder.with_batch_size(usize::MAX).build().unwrap().next().unwrap().unwrap()
}

/// Times the writing of batches that are in memory already, then deletes the keys to be deleted.
pub fn ingest(input: &Path, folder: &Path) -> Value {
    let mut paths: Vec<_> =
        input.join("input").read_dir().unwrap().map(|e| e.unwrap().path()).collect();
    paths.sort();
    let batches: Vec<_> = paths.iter().map(|path| read_parquet(path)).collect();
    let workload = if batches[0].column_by_name("vec").is_some() { VECTORS } else { EVENTS };
    settle();
    warm_memory(3 << 29);
    let seconds = timed(|| {
        let collection = options().create(folder, &workload.schema()).unwrap();
        batches.iter().for_each(|batch| _ = collection.insert(batch).unwrap());
        collection.flush().unwrap();
        settle();
    });
    let collection = options().open(folder).unwrap();
    collection.delete(&read_parquet(&input.join("deletes.parquet"))["id"]).unwrap();
    collection.flush().unwrap();
    json!({ "ingest": seconds })
}

/// Times warm reads, each through a new snapshot and from the text of its filter.
pub fn reads(folder: &Path) -> Value {
    let collection = options().open(folder).unwrap();
    let query = || collection.snapshot().unwrap().query();
    let warm = |job: &dyn Fn()| {
        job();
        median_of(5, || timed(job))
    };
    let count = || query().filter(Filter::parse("tenant < 100").unwrap()).count().unwrap();
    let all = query().fields(["id"]).collect().unwrap();
    let all = all["id"].as_primitive::<Int64Type>().values();
    let keys: Vec<i64> = all.iter().copied().step_by(all.len() / 200).take(200).collect();
    let get_each = || keys.iter().for_each(|&key| assert!(query().get(key).unwrap().is_some()));
    let mut result = json!({
        "counted": count(),
        "count": warm(&|| _ = count()),
        "get": warm(&get_each) / keys.len() as f64,
    });
    if collection.schema().field("vec").is_some() {
        let search = || query().fields(["id"]).search(&Search::near([1.0; 128])).unwrap();
        result["nearest"] = json!(search()[0]["id"].as_primitive::<Int64Type>().values().to_vec());
        result["search"] = json!(warm(&|| _ = search()));
    }
    result
}
