//! Export, and importing it again. `.ci/milvus/run` gives it to a real Milvus.

use std::collections::BTreeSet;

use ebbstore::arrow::array::{RecordBatch, StringArray};
use ebbstore::binlog::Binlog;
use ebbstore::milvus::export;
use ebbstore::{DataType, Field, Options, Schema, Timestamp};
use serde_json::json;

use super::bucket::{ints, texts};
use super::*;
use crate::support::{Fixture, HOUR, START, batch, contents, keys, rows, with_ttl_field};

#[test]
fn each_collection_comes_back_from_its_export() {
    for name in COLLECTIONS {
        let (collection, _, _folder) = import(Import::new(test_data(name)));
        let out = tempfile::tempdir().unwrap();
        let exported = export(&collection.snapshot().unwrap(), &out).unwrap();
        let (again, imported, _folder) = import(Import::new(&out));
        assert_eq!(counts(&imported), [exported.rows, 0, 0, 0, exported.rows]);
        assert_same_rows(&live_rows(&again), &answers(name, "expected.jsonl"));
        assert_eq!(
            (again.schema(), again.partitions()),
            (collection.schema(), collection.partitions())
        );
    }
}

#[test]
fn only_live_rows_go_out_with_their_timestamps_flushed_or_not() {
    let fixture = Fixture::with_options(with_ttl_field(), Options::default());
    let first = fixture.seal(&batch([
        (1, "a", None),
        (2, "b", Some(START + HOUR)),
        (3, "c", None),
        (4, "d", None),
    ]));
    fixture.delete(&keys([3])).unwrap();
    fixture.create_partition("new").unwrap();
    fixture.write().partition("new").insert(&rows([4], "D")).unwrap();
    fixture.advance(HOUR);

    let out = tempfile::tempdir().unwrap();
    let exported = export(&fixture.snapshot().unwrap(), &out).unwrap();
    assert_eq!((exported.rows, exported.segments), (2, 2));
    assert_eq!(exported.folders["new"], "insert_log/1/2");
    let (again, _, _folder) = import(Import::new(&out));
    let texts_at = |time: Timestamp| -> String {
        contents(&again.snapshot().unwrap().as_of(time).unwrap()).into_values().collect()
    };
    assert_eq!([texts_at(first), texts_at(fixture.service_timestamp())], ["a", "aD"]);

    let (refusal, before) =
        (export(&fixture.snapshot().unwrap(), &out).unwrap_err(), files_in(&out));
    assert_eq!(refusal.kind(), ErrorKind::AlreadyExists);
    assert!(before.contains(&"collection.json".to_owned()));
}

#[test]
fn fields_are_numbered_as_a_new_milvus_collection_numbers_them() {
    let (collection, _, _folder) = import(Import::new(test_data("2.3.5/all_types")));
    collection.alter(|schema| schema.field(Field::new("late", DataType::Int8).nullable())).unwrap();
    let out = tempfile::tempdir().unwrap();
    export(&collection.snapshot().unwrap(), &out).unwrap();

    let schema =
        Schema::from_json(&fs::read_to_string(out.path().join("collection.json")).unwrap());
    let schema = schema.unwrap();
    assert_eq!(["late", "$meta"].map(|name| schema.field(name).unwrap().id()), [113, 114]);
    let mut fields = BTreeSet::new();
    for path in files_in(&out).iter().filter(|path| path.starts_with("insert_log")) {
        let [_, _, _, segment, field, log] = path.split('/').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let binlog = Binlog::parse(fs::read(out.path().join(path)).unwrap()).unwrap();
        assert_eq!((segment.len(), log.len(), binlog.events().len()), (6, 6, 1));
        assert_eq!(binlog.descriptor().field_id().to_string(), field);
        fields.insert(binlog.descriptor().field_id());
    }
    assert!(fields.into_iter().eq([0, 1].into_iter().chain(100..=114)));
    assert_eq!(live_rows(&import(Import::new(&out)).0), live_rows(&collection));
}

#[test]
fn a_failed_export_leaves_nothing() {
    let (collection, _, folder) = import(Import::new(test_data("2.3.5/all_types")));
    let last_vectors = files_in(&folder).into_iter().rfind(|path| path.contains("/112/")).unwrap();
    put(folder.path().join(&last_vectors), "damaged");
    let parent = tempfile::tempdir().unwrap();
    let error = export(&collection.snapshot().unwrap(), parent.path().join("out")).unwrap_err();
    assert!(error.file().unwrap().ends_with(&last_vectors), "{error}");
    assert_eq!(fs::read_dir(&parent).unwrap().count(), 0);
}

fn description_in(out: &TempDir) -> Json {
    serde_json::from_slice(&fs::read(out.path().join("collection.json")).unwrap()).unwrap()
}

#[test]
fn the_ttl_field_is_spelt_as_milvus_spells_it_too() {
    let (fixture, out) = (Fixture::new(with_ttl_field()), tempfile::tempdir().unwrap());
    export(&fixture.snapshot().unwrap(), &out).unwrap();
    let both = json!({"collection.ttl.field": "ttl", "ttl_field": "ttl"});
    assert_eq!(description_in(&out)["properties"], both);
    assert_eq!(import(Import::new(&out)).0.schema(), fixture.schema());
}

#[test]
fn rows_go_where_the_hash_of_their_partition_key_points() {
    // Milvus hashes 0, 1 and -1 to 1669671676, 1392991556 and 1651860712, and "abc" to 891568578.
    let numbers = [0, 1, -1, 0];
    let cases = [
        ("INT64", ints(numbers), None, 16, vec![(4, vec![2]), (8, vec![3]), (12, vec![1, 4])]),
        ("INT64", ints(numbers), Some(49), 50, vec![(6, vec![2]), (12, vec![3]), (26, vec![1, 4])]),
        ("VARCHAR", texts(["abc"; 4]), Some(9), 10, vec![(8, vec![1, 2, 3, 4])]),
    ];
    for (data_type, tenants, last, count, expected) in cases {
        let schema = json!({"fields": [
            {"name": "id", "data_type": "INT64", "is_primary_key": true},
            {"name": "tenant", "data_type": data_type, "is_partition_key": true},
        ]});
        let fixture = Fixture::new(Schema::from_json(&schema.to_string()).unwrap().to_builder());
        last.iter().for_each(|last| fixture.create_partition(&format!("_default_{last}")).unwrap());
        let rows = RecordBatch::try_from_iter([("id", ints(1..=4)), ("tenant", tenants)]).unwrap();
        fixture.seal(&rows.slice(0, 3));
        let fixture = fixture.reopen();
        fixture.insert(&rows.slice(3, 1)).unwrap();

        let out = tempfile::tempdir().unwrap();
        let exported = export(&fixture.snapshot().unwrap(), &out).unwrap();
        assert!(exported.notes[0].ends_with(&format!("num_partitions={count}")));
        assert_eq!((exported.rows, exported.folders.len()), (4, expected.len()));
        assert_eq!(description_in(&out)["num_partitions"], count);
        let (again, _, _folder) = import(Import::new(&out));
        assert!(again.schema().field("tenant").unwrap().is_partition_key());
        for (index, keys) in expected {
            let query = again.snapshot().unwrap().query().partitions([format!("_default_{index}")]);
            assert_eq!(crate::support::ids(query), keys);
        }
    }
}

#[test]
fn a_null_that_milvus_will_replace_with_a_default_is_warned_of() {
    let label = |name| Field::new(name, DataType::VarChar).nullable();
    let schema = (Schema::builder().key(Field::new("id", DataType::Int64)))
        .field(label("plain"))
        .field(label("full").with_default("none"))
        .field(label("holed").with_default("none"));
    let fixture = Fixture::new(schema);
    let holed = || std::sync::Arc::new(StringArray::from(vec![None, None, None, Some("a")])) as _;
    let columns =
        [("id", ints(1..=4)), ("plain", holed()), ("full", texts(["a"; 4])), ("holed", holed())];
    fixture.seal(&RecordBatch::try_from_iter(columns).unwrap());
    fixture.delete(&keys([1])).unwrap();
    let exported = export(&fixture.snapshot().unwrap(), tempfile::tempdir().unwrap()).unwrap();
    let [note] = &exported.notes[..] else { panic!("{:?}", exported.notes) };
    assert!(note.starts_with("\"holed\" is NULL in 2 of the rows") && note.contains("\"none\""));
}
