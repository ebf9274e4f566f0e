//! `$meta` and `$namespace_id`, which Milvus leaves out when it describes a collection.

use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, BinaryArray, Int64Array, StringArray};
use ebbstore::milvus::export;
use ebbstore::{DataType, Filter};
use serde_json::json;

use super::bucket::{Bucket, field, ints, schema, texts};
use super::*;

/// Two rows in Storage V2, with a NULL in `$meta`.
fn packed() -> Bucket {
    let meta: ArrayRef = Arc::new(BinaryArray::from(vec![None, Some(&br#"{"free":1}"#[..])]));
    let columns = [
        (100, "id", ints([1, 2])),
        (1, "Timestamp", ints([9, 9])),
        (101, "text", texts(["a", "b"])),
        (102, "$meta", meta),
        (103, "$namespace_id", texts(["abc", "other"])),
    ];
    let bucket = Bucket::new();
    bucket.packed("insert_log/1/2/10/0", 9, &columns);
    bucket
}

/// The same in Storage V1, whose files have no names.
fn enveloped() -> Bucket {
    let (bucket, segment) = (Bucket::new(), "insert_log/1/2/10");
    bucket.rows(segment, &[(1, "a", 9), (2, "b", 9)]);
    let meta = StringArray::from(vec![None, Some(r#"{"free":1}"#)]);
    bucket.column(segment, &field(102, DataType::Json).nullable(), Arc::new(meta));
    bucket.column(segment, &field(103, DataType::VarChar), texts(["abc", "other"]));
    bucket
}

#[test]
fn both_are_imported_whether_described_or_not() {
    let mut described = schema(&[]);
    described["enable_dynamic_field"] = true.into();
    described["enable_namespace"] = true.into();
    let declared = schema(&[
        json!({"name": "$meta", "data_type": 23, "is_dynamic": true, "nullable": true}),
        json!({"name": "$namespace_id", "data_type": 21, "is_partition_key": true}),
    ]);
    let (packed, enveloped) = (packed(), enveloped());
    let jobs = [&packed, &enveloped].map(|it| [it.import(&described), it.import(&declared)]);
    for job in jobs.into_iter().flatten().chain([Import::new(&packed.folder)]) {
        let (collection, _, _folder) = import(job);
        let expected = [
            json!({"id": 1, "text": "a", "$namespace_id": "abc"}),
            json!({"id": 2, "text": "b", "$namespace_id": "other", "free": 1}),
        ];
        assert_eq!(live_rows(&collection), expected);
        assert!(collection.schema().field("$namespace_id").unwrap().is_partition_key());
        let filter = Filter::parse("$namespace_id == 'abc'").unwrap();
        assert_eq!(crate::support::ids(collection.snapshot().unwrap().query().filter(filter)), [1]);
    }
}

#[test]
fn an_export_numbers_them_last_and_places_rows_by_namespace() {
    let (collection, _, _folder) = import(Import::new(&packed().folder));
    collection.alter(|schema| schema.field(field(0, DataType::Int8).nullable())).unwrap();
    let out = tempfile::tempdir().unwrap();
    assert!(
        export(&collection.snapshot().unwrap(), &out).unwrap().folders.contains_key("_default_2")
    );
    let described = json_lines(&fs::read(out.path().join("collection.json")).unwrap()).remove(0);
    let names: Vec<_> =
        described["fields"].as_array().unwrap().iter().map(|f| &f["name"]).collect();
    assert_eq!(names, ["id", "text", "f0", "$meta", "$namespace_id"]);
    assert_eq!(described["enable_namespace"], true);
}

#[test]
fn a_null_becomes_the_default_only_where_the_field_allows_none() {
    let (bucket, segment) = (Bucket::new(), "insert_log/1/2/10");
    bucket.rows(segment, &[(1, "a", 9), (2, "b", 9)]);
    let numbers = Arc::new(Int64Array::from(vec![None, Some(5)]));
    bucket.column(segment, &field(102, DataType::Int64).nullable(), numbers);
    let job = |nullable: bool, default: Json| {
        let n =
            json!({"name": "n", "data_type": 5, "nullable": nullable, "default_value": default});
        bucket.import(&schema(&[n]))
    };
    let numbers =
        |job| Json::from_iter(live_rows(&import(job).0).iter().map(|row| row["n"].clone()));
    assert_eq!(numbers(job(false, json!(7))), json!([7, 5]));
    assert_eq!(numbers(job(true, json!(7))), json!([null, 5]));
    assert_refused(job(false, Json::Null), ErrorKind::Corrupt, &["NULL"]);
}

#[test]
fn a_described_partition_key_keeps_its_number_of_partitions() {
    let bucket = Bucket::new();
    bucket.rows("insert_log/1/3/10", &[(1, "a", 9)]);
    let mut described = schema(&[]);
    described["fields"][1]["is_partition_key"] = true.into();
    described["num_partitions"] = 3.into();
    let (collection, imported, _folder) = import(bucket.import(&described));
    assert_eq!(collection.partitions(), ["_default", "_default_0", "_default_1", "_default_2"]);
    assert_noted(&imported, "guessed the name \"_default_1\" for partition 3");
}
