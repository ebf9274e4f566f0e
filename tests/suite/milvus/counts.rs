//! Each count in a backup's meta files is held to the logs.

use serde_json::json;

use super::bucket::{Bucket, schema};
use super::*;

/// A backup of two rows and a delete, after `edit` has changed what it says of the segment.
fn backup(edit: impl Fn(&mut Json)) -> Bucket {
    let bucket = Bucket::new();
    let listed = |path: &String, entries: u64| {
        let size = fs::metadata(bucket.path(path)).unwrap().len();
        json!({"binlogs": [{"log_path": path, "entries_num": entries, "log_size": size}]})
    };
    let logs = bucket.rows("binlogs/insert_log/1/2/10", &[(1, "a", 10), (2, "b", 10)]);
    let mut segment = json!({
        "segment_id": 10, "num_of_rows": 2,
        "binlogs": logs.iter().map(|path| listed(path, 2)).collect::<Vec<_>>(),
        "deltalogs": [listed(&bucket.deletes("binlogs/delta_log/1/2/10", &[(1, 20)]), 1)],
    });
    edit(&mut segment);
    let partition = json!({"partition_id": 2, "segment_backups": [segment]});
    let collection =
        json!({"collection_id": 1, "schema": schema(&[]), "partition_backups": [partition]});
    put(
        bucket.path("meta/full_meta.json"),
        json!({"collection_backups": [collection]}).to_string(),
    );
    bucket
}

#[test]
fn a_count_that_the_logs_fall_short_of_is_refused() {
    assert_eq!(counts(&import(Import::new(&backup(|_| {}).folder)).1), [2, 0, 1, 0, 1]);
    for (pointer, value, words) in [
        ("", json!({"segment_id": 11, "num_of_rows": 5}), "logs of its 5 rows are missing"),
        ("/num_of_rows", json!(3), "segment 10 has 2 rows, but 3 are listed"),
        ("/num_of_rows", json!(-1), "\"num_of_rows\" is not a count"),
        ("/binlogs/3/binlogs/0/entries_num", json!(3), "101/11: the file has 2 entries, but 3"),
        ("/deltalogs/0/binlogs/0/entries_num", json!(2), "10/12: the file has 1 entries, but 2"),
        ("/binlogs/3/binlogs/0/log_path", json!("10/102/11"), "its log 11 is missing"),
        ("/deltalogs/0/binlogs/0", json!({}), "neither a path nor an id"),
    ] {
        let bucket = backup(|segment| *segment.pointer_mut(pointer).unwrap() = value.clone());
        assert_refused(Import::new(&bucket.folder), ErrorKind::Corrupt, &[words]);
    }
}

#[test]
fn a_difference_that_loses_nothing_is_noted() {
    for (pointer, words) in [
        ("/num_of_rows", "listed with 1 rows, but its files hold 2"),
        ("/deltalogs/0/binlogs/0/log_size", "other sizes than the files have"),
    ] {
        let bucket = backup(|segment| *segment.pointer_mut(pointer).unwrap() = json!(1));
        assert_noted(&import(Import::new(&bucket.folder)).1, words);
    }
}

#[test]
fn a_schema_file_s_list_of_segments_does_not_waive_the_counts() {
    let bucket = backup(|segment| segment["num_of_rows"] = json!(3));
    let mut given = schema(&[]);
    given["segments"] = json!([10]);
    assert_refused(bucket.import(&given), ErrorKind::Corrupt, &["but 3 are listed"]);
}
