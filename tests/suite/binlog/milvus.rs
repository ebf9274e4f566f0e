//! Files that real Milvus servers wrote.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use ebbstore::arrow::array::{Array, ArrayRef, AsArray};
use ebbstore::arrow::compute::cast;
use ebbstore::arrow::datatypes::{DataType as Arrow, Int64Type};
use ebbstore::binlog::{Binlog, Checksum, Deletes, HeaderLayout, KeyStats};
use ebbstore::{DataType, Value};

use super::{read_blind, read_with_parquet_crate, writer};

fn test_data() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/milvus")
}

fn public_files() -> PathBuf {
    std::env::var_os("EBBSTORE_PUBLIC_FILES").expect("EBBSTORE_PUBLIC_FILES is set").into()
}

/// The files below `root` that have a folder named `kind` in their path.
fn logs(root: &Path, kind: &str) -> Vec<PathBuf> {
    if root.is_file() {
        return Vec::from_iter(root.iter().any(|part| part == kind).then(|| root.to_owned()));
    }
    // There each log is wrapped in MinIO's own files.
    if root.ends_with("volumes") {
        return Vec::new();
    }
    fs::read_dir(root).unwrap().flat_map(|entry| logs(&entry.unwrap().path(), kind)).collect()
}

fn keys_of(column: &ArrayRef) -> Vec<Value> {
    match column.as_string_opt::<i32>() {
        Some(keys) => keys.iter().flatten().map(Value::from).collect(),
        None => {
            column.as_primitive::<Int64Type>().values().iter().copied().map(Value::Int).collect()
        }
    }
}

/// Checks each insert log against its path and the parquet crate, and returns the types seen.
fn check_insert_logs(root: &Path) -> BTreeSet<String> {
    let check = |path: PathBuf| {
        let binlog = Binlog::parse(fs::read(&path).unwrap()).unwrap();
        assert_eq!(
            (binlog.header_layout(), binlog.checksum()),
            (HeaderLayout::Standard, Checksum::Absent)
        );
        let ids = binlog.descriptor();
        let folder = [ids.collection_id(), ids.partition_id(), ids.segment_id(), ids.field_id()];
        assert!(path.parent().unwrap().ends_with(folder.map(|id| id.to_string()).join("/")));

        let field = binlog.infer_field().unwrap();
        let column = binlog.read_column(&field).unwrap();
        // Our own payload of the column must hold the very cells that Milvus's does.
        let ours = Binlog::parse(writer().insert_log(&field, &[column]).unwrap()).unwrap();
        let [theirs, ours] =
            [&binlog, &ours].map(|file| read_with_parquet_crate(&file.events()[0]));
        assert!(theirs.column(0) == ours.column(0), "{path:?}");
        field.data_type().to_string()
    };
    logs(root, "insert_log").into_iter().map(check).collect()
}

/// Checks each delta log against the parquet crate, and returns the number of deletes.
fn check_delta_logs(root: &Path) -> usize {
    let check = |path: PathBuf| {
        let binlog = Binlog::parse(fs::read(&path).unwrap()).unwrap();
        let deletes = binlog.read_deletes().unwrap();
        let rows =
            cast(read_with_parquet_crate(&binlog.events()[0]).column(0), &Arrow::Utf8).unwrap();
        assert_eq!(rows.len(), deletes.len());
        let keys = keys_of(deletes.keys()).into_iter().zip(deletes.timestamps());
        for (row, (key, time)) in rows.as_string::<i32>().iter().flatten().zip(keys) {
            let row: serde_json::Value = serde_json::from_str(row).unwrap();
            let stated = row["pk"]
                .as_str()
                .map_or_else(|| Value::Int(row["pk"].as_i64().unwrap()), Value::from);
            assert_eq!((stated, row["ts"].as_u64()), (key, Some(*time)), "{path:?}");
        }
        deletes.len()
    };
    logs(root, "delta_log").into_iter().map(check).sum()
}

#[test]
fn every_insert_log_is_read() {
    let types = Vec::from_iter(check_insert_logs(&test_data())).join(" ");
    for name in [
        "ARRAY<INT64>",
        "ARRAY<VARCHAR>",
        "BINARY_VECTOR",
        "BOOL",
        "FLOAT_VECTOR(8)",
        "INT8",
        "JSON",
    ] {
        assert!(types.contains(name), "{types}");
    }
}

#[test]
fn every_delta_log_is_read() {
    assert!(check_delta_logs(&test_data()) > 0);
}

#[test]
fn every_bloom_filter_holds_its_segments_keys() {
    let folders =
        logs(&test_data(), "stats_log").into_iter().map(|path| path.parent().unwrap().to_owned());
    let folders = BTreeSet::from_iter(folders);
    assert!(folders.len() > 10);
    for folder in folders {
        let decode = |path| KeyStats::decode(&fs::read(path).unwrap()).unwrap();
        let stats: Vec<_> = logs(&folder, "stats_log").into_iter().map(decode).collect();
        let inserts = PathBuf::from(folder.to_str().unwrap().replace("stats_log", "insert_log"));
        for path in logs(&inserts, "insert_log") {
            for key in keys_of(&read_blind(fs::read(path).unwrap()).unwrap()) {
                let holds = |stats: &KeyStats| {
                    let (low, high) = stats.key_range().unwrap();
                    (low..=high).contains(&&key) && stats.may_contain(key.clone())
                };
                assert!(stats.iter().any(holds), "{key} in {folder:?}");
            }
        }
        let absent = (1000..1100_i64).filter(|key| stats[0].may_contain(*key));
        assert!(absent.count() < 50, "{folder:?}");
    }
}

#[test]
#[ignore = "needs EBBSTORE_PUBLIC_FILES"]
fn public_files_of_a_backup_are_read() {
    let root = public_files().join("backup-2.2");
    assert!(check_insert_logs(&root).contains("FLOAT_VECTOR(8)"));
    let deleted = logs(&root, "delta_log").into_iter().flat_map(|path| {
        let deletes = Deletes::decode(fs::read(path).unwrap()).unwrap();
        deletes.keys().as_primitive::<Int64Type>().values().to_vec()
    });
    assert_eq!(BTreeSet::from_iter(deleted), BTreeSet::from_iter(0..10));
}

#[test]
#[ignore = "needs EBBSTORE_PUBLIC_FILES"]
fn public_files_have_delta_logs_and_blocked_filters_that_are_read() {
    assert!(check_delta_logs(&public_files()) > 10);
    let paths = logs(&public_files(), "stats_log");
    assert!(paths.len() > 2);
    for path in paths {
        let file = fs::read(&path).unwrap();
        let stats = KeyStats::decode(&file).unwrap();
        assert_eq!(stats.to_json().as_bytes(), file, "{path:?}");
        let (low, high) = stats.key_range().unwrap();
        for key in [low, high] {
            assert_eq!(matches!(key, Value::Int(_)), *stats.key_type() == DataType::Int64);
            assert!(stats.may_contain(key.clone()), "{path:?}");
        }
        assert!(!stats.may_contain("no such key"));
    }
}
