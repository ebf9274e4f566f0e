//! Export, and importing it again. `.ci/milvus/run` gives it to a real Milvus.

use std::collections::BTreeSet;

use ebbstore::binlog::Binlog;
use ebbstore::milvus::export;
use ebbstore::{DataType, ErrorKind, Field, Options, Schema, Timestamp};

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
