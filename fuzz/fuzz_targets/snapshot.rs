//! Any bytes as each of Milvus 3.0's metadata files: a snapshot, its record of a segment, and a
//! Storage V3 manifest. The first byte is the snapshot's format version.
#![no_main]

#[path = "../../tests/suite/milvus/avro_files.rs"]
mod avro_files;

use avro_files::{manifest, segment_record};
use ebbstore::fuzzing::read_snapshot_files;
use ebbstore_fuzz::{GIB, run, start};
use serde_json::json;

// The Avro crate lets a block, what that decompresses to, and its value take 512 MiB each.
libfuzzer_sys::fuzz_target!(init: start("snapshot", 3 * GIB, seeds), |input: &[u8]| {
    run(|| read(input))
});

fn seeds() -> Vec<Vec<u8>> {
    let logs =
        json!([{"field_id": 100, "binlogs": [{"log_path": "1/2/3/100/4", "entries_num": 5}]}]);
    let record =
        json!({"segment_id": 3, "num_of_rows": 5, "binlog_files": logs, "deltalog_files": logs});
    let file = json!({"path": "0_a.parquet", "end_index": 5, "properties": {"file_size": "9"}});
    let listed = json!({
        "column_groups": [{"columns": ["100", "1"], "format": "parquet", "files": [file]}],
        "delta_logs": [{"path": "6", "num_entries": 1}],
        "stats": {"bloom_filter.100": {}},
    });
    let snapshot = json!({
        "format_version": 6, "snapshot_info": {"collection_id": "1"},
        "collection": {"schema": {"name": "c", "fields": []}, "partitions": {"_default": "2"}},
        "manifest_list": ["snapshots/1/manifests/7/3.avro"], "segment_ids": ["3"],
        "storagev2_manifest_list": [{"segment_id": "3", "manifest": r#"{"ver":1}"#}],
    });
    let records = (1..=6_u8).map(|version| (version, segment_record(version.into(), &record)));
    let others = [manifest(3, &listed), manifest(6, &listed), snapshot.to_string().into()];
    let files = records.chain(others.map(|file| (6, file)));
    let seeds: Vec<_> = files.map(|(version, file)| [vec![version], file].concat()).collect();
    seeds.iter().for_each(|seed| assert_eq!(read(seed), 1));
    seeds
}

/// As how many kinds of file it reads.
fn read(input: &[u8]) -> usize {
    let Some((version, file)) = input.split_first() else { return 0 };
    read_snapshot_files(file, (*version).into()).iter().filter(|read| read.is_ok()).count()
}
