//! Milvus 3.0: snapshot backups, and segments in Storage V3.

use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, BinaryArray};
use ebbstore::{DataType, Timestamp};
use serde_json::json;

use super::avro_files::{manifest, segment_record};
use super::bucket::{Bucket, ints, schema, texts};
use super::*;
use crate::support::contents;

const FILES: &str = "b/bundle/files";
const SNAPSHOT: &str = "b/bundle/snapshots/1/metadata/7.json";

/// Adds a Parquet file of two-row groups to a segment's folder, and returns its name there.
fn add_file(bucket: &Bucket, folder: &str, columns: &[(i64, ArrayRef)]) -> String {
    let names: Vec<_> = columns.iter().map(|(id, _)| id.to_string()).collect();
    let named =
        columns.iter().zip(&names).map(|((id, values), name)| (*id, &**name, values.clone()));
    bucket.packed(folder, 2, &named.collect::<Vec<_>>()).rsplit('/').next().unwrap().into()
}

fn tagged(cells: &[&[u8]]) -> ArrayRef {
    Arc::new(BinaryArray::from_vec(cells.to_vec()))
}

/// The files of a V3 segment, and the manifest by which it has the rows 4 to 7 with 7 deleted.
fn add_v3_segment(bucket: &Bucket, base: &str) -> Json {
    let data = |columns: &[(i64, ArrayRef)], rows: std::ops::Range<u64>| {
        let path = add_file(bucket, &format!("{base}/_data"), columns);
        let size = fs::metadata(bucket.path(&format!("{base}/_data/{path}"))).unwrap().len();
        let properties = json!({"file_size": size.to_string()});
        let (start, end) = (rows.start, rows.end);
        json!({"path": path, "start_index": start, "end_index": end, "properties": properties})
    };
    // Its texts were rewritten into a group of their own, but are still in these files.
    let keys = |keys: [i64; 5]| [(100, ints(keys)), (101, texts(["stale"; 5])), (1, ints([10; 5]))];
    let first = [data(&keys([90, 4, 5, 6, 91]), 1..4), data(&keys([92, 93, 94, 95, 7]), 4..5)];
    let second = [data(&[(101, texts(["d", "e", "f", "g"]))], 0..4)];
    data(&keys([96; 5]), 0..5);
    let deletes = add_file(bucket, &format!("{base}/_delta"), &[(0, ints([7])), (1, ints([20]))]);
    json!({
        "column_groups": [
            {"columns": ["100", "1"], "format": "parquet", "files": first},
            {"columns": ["101"], "format": "parquet", "files": second},
        ],
        "delta_logs": [{"path": deletes, "num_entries": 1}],
        "stats": {"bloom_filter.100": {}},
    })
}

/// A backup that was moved since it was made: segments in V1, V2 and V3, and one of deletes.
fn backup(version: u32) -> Bucket {
    let bucket = Bucket::new();
    let listed = |path: &String, entries: u64| {
        let field: i64 = path.rsplit('/').nth(1).unwrap().parse().unwrap();
        let log = json!({"log_path": format!("old/prefix/{path}"), "entries_num": entries});
        json!({"field_id": field, "child_fields": [100], "binlogs": [log, {"entries_num": 9}]})
    };
    let v1 = bucket.rows(&format!("{FILES}/insert_log/1/2/10"), &[(1, "a", 10), (2, "b", 10)]);
    let v1: Vec<_> = v1.iter().map(|path| listed(path, 2)).collect();
    let columns =
        [(100, "id", ints([3])), (1, "Timestamp", ints([10])), (101, "text", texts(["c"]))];
    let v2 = bucket.packed(&format!("{FILES}/insert_log/1/3/11/0"), 9, &columns);
    let deletes = bucket.deletes(&format!("{FILES}/delta_log/1/-1/13"), &[(1, 20), (3, 20)]);
    let base = format!("{FILES}/insert_log/1/2/12");
    let v3 = add_v3_segment(&bucket, &base);
    put(bucket.path(&format!("{base}/_metadata/manifest-2.avro")), manifest(6, &v3));
    put(bucket.path(&format!("{base}/_metadata/manifest-3.avro")), manifest(6, &json!({})));
    let records = [
        json!({"segment_id": 10, "partition_id": 2, "num_of_rows": 2, "binlog_files": v1}),
        json!({
            "segment_id": 11, "partition_id": 3, "num_of_rows": 1, "commit_timestamp": 30,
            "binlog_files": [listed(&v2, 1)],
        }),
        json!({"segment_id": 12, "partition_id": 2, "num_of_rows": 4}),
        json!({
            "segment_id": 13, "partition_id": -1, "segment_level": 1, "num_of_rows": 2,
            "deltalog_files": [listed(&deletes, 2)],
        }),
    ];
    let path = |record: &Json| format!("snapshots/1/manifests/7/{}.avro", record["segment_id"]);
    for record in &records {
        put(bucket.path(&format!("b/bundle/{}", path(record))), segment_record(version, record));
    }
    let fields = json!([
        {"fieldID": "100", "name": "id", "data_type": "Int64", "is_primary_key": true},
        {"fieldID": "101", "name": "text", "data_type": "VarChar"},
        {"name": "RowID", "data_type": "Int64"},
        {"fieldID": "1", "name": "Timestamp", "data_type": "Int64"},
    ]);
    let snapshot = json!({
        "format_version": version,
        "snapshot_info": {"id": "7", "collection_id": "1"},
        "collection": {
            "schema": {"name": "books", "dbName": "shop", "fields": fields},
            "num_shards": "2", "partitions": {"_default": "2", "cold": "3"},
        },
        "manifest_list": records.iter().map(|it| format!("old/{}", path(it))).collect::<Vec<_>>(),
        "storagev2_manifest_list": [{"segment_id": "12", "manifest": r#"{"ver":2}"#}],
        "segment_ids": ["10", "11", "12", "13"],
    });
    put(bucket.path(SNAPSHOT), snapshot.to_string());
    let collection = json!({
        "collection_id": 1, "db_name": "shop", "collection_name": "books", "schema": schema(&[]),
        "snapshot_backup": {"metadata_path": &SNAPSHOT[2..], "total_files": 99},
    });
    let meta = json!({"format": "snapshot", "collection_backups": [collection]});
    put(bucket.path("b/meta/full_meta.json"), meta.to_string());
    bucket
}

fn texts_of(collection: &Collection) -> String {
    contents(&collection.snapshot().unwrap()).into_values().collect()
}

#[test]
fn a_snapshot_backup_imports_in_each_format_version() {
    for version in 1..=6 {
        let bucket = backup(version);
        let (collection, imported, _folder) =
            import(Import::new(&bucket.folder).collection("shop.books"));
        // From version 3, the third row has the time of its commit, which is after its delete.
        assert_eq!(texts_of(&collection), if version < 3 { "bdef" } else { "bcdef" }, "{version}");
        assert_eq!(
            (collection.partitions(), collection.schema().shards()),
            (vec!["_default".into(), "cold".into()], 2)
        );
        assert_noted(&imported, "but its backup counted 99");
        let before = collection.snapshot().unwrap().as_of(Timestamp::from_raw(19)).unwrap();
        assert_eq!(before.count().unwrap(), if version < 3 { 7 } else { 6 });
    }
}

#[test]
fn a_bundle_imports_without_its_backup_and_dumps_without_complaint() {
    let bucket = backup(6);
    let job = Import::new(bucket.path("b/bundle")).collection("shop.books");
    assert_eq!(texts_of(&import(job).0), "bcdef");
    let (text, damage) = dump_text(Dump::new(&bucket.folder).rows());
    assert_eq!(damage, [""; 0]);
    for kind in ["snapshot", "snapshot_segment", "storage_v3_manifest"] {
        assert!(text.contains(&format!("kind: {kind}\n")), "{kind}");
    }
}

#[test]
fn a_bundle_that_lacks_any_file_that_counts_is_refused() {
    let sound = backup(6);
    let mut refused = 0;
    for lost in files_in(&sound.folder).iter().filter(|path| path.contains("bundle")) {
        let copy = copy_of(sound.folder.path(), |path| path != lost);
        let target = tempfile::tempdir().unwrap();
        match Import::new(&copy).run(&target) {
            Ok(_) => assert_eq!(texts_of(&Collection::open(&target).unwrap()), "bcdef", "{lost}"),
            Err(error) => refused += usize::from(error.kind() == ErrorKind::Corrupt),
        }
    }
    // All but the orphan data file, the later manifest and the backup's own meta file.
    assert_eq!(refused, files_in(&sound.folder).len() - 3);
}

#[test]
fn a_segment_whose_record_is_lost_can_be_left_out() {
    let bucket = backup(6);
    fs::remove_file(bucket.path("b/bundle/snapshots/1/manifests/7/10.avro")).unwrap();
    let mut given = schema(&[]);
    assert_refused(bucket.import(&given), ErrorKind::Corrupt, &["10.avro", "lists the others"]);
    given["segments"] = json!([11, 12]);
    assert_eq!(texts_of(&import(bucket.import(&given)).0), "cdef");
}

#[test]
fn a_later_format_and_an_external_collection_are_refused_by_name() {
    let bucket = backup(6);
    let sound = json_lines(&fs::read(bucket.path(SNAPSHOT)).unwrap()).remove(0);
    let (mut later, mut external) = (sound.clone(), sound);
    later["format_version"] = 7.into();
    external["collection"]["schema"]["external_source"] = "s3://bucket/table".into();
    for (snapshot, words) in [(later, "up to format version 6"), (external, "external table")] {
        put(bucket.path(SNAPSHOT), snapshot.to_string());
        assert_refused(Import::new(&bucket.folder), ErrorKind::Unsupported, &[words]);
    }
}

const BASE: &str = "insert_log/1/2/12";

fn put_manifest(bucket: &Bucket, base: &str, version: u32, content: Vec<u8>) {
    put(bucket.path(&format!("{base}/_metadata/manifest-{version}.avro")), content);
}

#[test]
fn in_a_bare_bucket_the_newest_manifest_counts() {
    for revision in [3, 6] {
        let bucket = Bucket::new();
        put_manifest(&bucket, BASE, 9, manifest(revision, &json!({})));
        put_manifest(&bucket, BASE, 10, manifest(revision, &add_v3_segment(&bucket, BASE)));
        let level_zero = "insert_log/1/-1/13";
        let path =
            add_file(&bucket, &format!("{level_zero}/_delta"), &[(0, ints([4])), (1, ints([20]))]);
        put_manifest(
            &bucket,
            level_zero,
            1,
            manifest(revision, &json!({"delta_logs": [{"path": path}]})),
        );

        assert_eq!(texts_of(&import(bucket.import(&schema(&[]))).0), "ef");
        let (collection, imported, _folder) = import(Import::new(&bucket.folder));
        assert_noted(&imported, "field 100 is the key");
        assert_eq!(live_rows(&collection)[0], json!({"field_100": 5, "field_101": "e"}));
    }
}

#[test]
fn a_manifest_is_held_to_its_files_and_what_is_not_parquet_is_refused_by_name() {
    use ErrorKind::{Corrupt, Unsupported};
    let file = "/column_groups/1/files/0";
    for (pointer, value, kind, words) in [
        ("/column_groups/1/format".into(), json!("vortex"), Unsupported, "Vortex"),
        (
            "/column_groups/1/format".into(),
            json!("iceberg-table"),
            Unsupported,
            "iceberg-table: this is an external table",
        ),
        (format!("{file}/path"), json!("s3://bucket/file"), Unsupported, "external table"),
        (format!("{file}/path"), json!("/etc/file"), Unsupported, "external table"),
        ("/delta_logs/0".into(), json!({"type": 1}), Unsupported, "deletes by position"),
        (format!("{file}/path"), json!("../_delta/12"), Corrupt, "lacks its file"),
        (format!("{file}/end_index"), json!(5), Corrupt, "has 4 rows, but 5 are listed"),
        (format!("{file}/end_index"), json!(3), Corrupt, "unequal numbers of rows"),
        (format!("{file}/start_index"), json!(-1), Corrupt, "out of range"),
        (format!("{file}/start_index"), json!(9), Corrupt, "end before they start"),
        (format!("{file}/properties/file_size"), json!("1"), Corrupt, "but 1 are listed"),
        (
            "/column_groups/1/columns".into(),
            json!(["101", "100"]),
            Corrupt,
            "lacks its listed field 100",
        ),
        ("/delta_logs/0/num_entries".into(), json!(2), Corrupt, "has 1 entries, but 2 are listed"),
    ] {
        let bucket = Bucket::new();
        let mut listed = add_v3_segment(&bucket, BASE);
        *listed.pointer_mut(&pointer).unwrap() = value;
        put_manifest(&bucket, BASE, 1, manifest(6, &listed));
        assert_refused(bucket.import(&schema(&[])), kind, &[words]);
    }
    let bucket = Bucket::new();
    put_manifest(&bucket, BASE, 1, b"bare".into());
    assert_refused(Import::new(&bucket.folder), Unsupported, &["not in the Avro container"]);
    put_manifest(&bucket, BASE, 1, [&b"Obj\x01"[..], &vec![0; 16 << 20]].concat());
    assert_refused(Import::new(&bucket.folder), Corrupt, &["the limit is 16777216"]);
}

#[test]
fn text_is_read_where_it_is_inline_and_refused_where_it_is_in_vortex() {
    let with_cells = |cells: &[&[u8]]| {
        let bucket = Bucket::new();
        let columns = [(100, ints([1, 2])), (1, ints([9, 9])), (101, tagged(cells))];
        let file =
            json!({"path": add_file(&bucket, &format!("{BASE}/_data"), &columns), "end_index": 2});
        let group = json!({"columns": ["100", "1", "101"], "format": "parquet", "files": [file]});
        put_manifest(&bucket, BASE, 1, manifest(6, &json!({"column_groups": [group]})));
        bucket
    };
    let mut given = schema(&[]);
    given["fields"][1]["data_type"] = "TEXT".into();
    let inline = with_cells(&[b"\0ab", b"\0"]);
    assert_eq!(
        live_rows(&import(inline.import(&given)).0),
        [json!({"id": 1, "text": "ab"}), json!({"id": 2, "text": ""})]
    );
    let guessed = import(Import::new(&inline.folder)).0.schema();
    assert_eq!(*guessed.fields()[1].data_type(), DataType::Text);
    let large = with_cells(&[b"\0ab", &[1; 24]]);
    assert_refused(large.import(&given), ErrorKind::Unsupported, &["\"text\"", "Vortex"]);
}

#[test]
fn a_changed_byte_of_the_metadata_never_panics() {
    let (bucket, mut random, mut refused) = (backup(5), fastrand::Rng::with_seed(1), 0);
    let mut files = files_in(&bucket.folder);
    files.retain(|path| path.ends_with(".avro") && !path.ends_with("manifest-3.avro"));
    for _ in 0..60 {
        let path = bucket.path(random.choice(&files).unwrap());
        let sound = fs::read(&path).unwrap();
        let mut changed = sound.clone();
        changed[sound.len() - 1 - random.usize(..sound.len().min(150))] ^= random.u8(1..);
        put(&path, changed);
        refused +=
            usize::from(Import::new(&bucket.folder).run(tempfile::tempdir().unwrap()).is_err());
        put(&path, sound);
    }
    assert!(refused > 15, "{refused}");
}
