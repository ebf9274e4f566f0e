//! Imports that must fail, say why, and leave nothing behind.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use ebbstore::DataType;
use ebbstore::arrow::array::ListArray;
use ebbstore::arrow::datatypes::Float32Type;
use serde_json::json;

use super::bucket::{Bucket, encrypted_log, field, ints, schema, texts};
use super::*;

/// One sound segment, so that a refusal comes after some rows are written.
fn bucket() -> Bucket {
    let bucket = Bucket::new();
    bucket.rows("insert_log/1/2/10", &[(1, "a", 10)]);
    bucket
}

#[test]
fn what_cannot_be_read_is_refused_by_name_with_or_without_a_schema() {
    let cases: [(&str, Vec<u8>, &[&str]); 2] = [
        ("insert_log/1/2/11/0/5", b"PAREabcdPARE".into(), &["11/0/5", "encrypted", "export"]),
        ("insert_log/1/2/10/101/11", encrypted_log(), &["10/101/11", "encrypted", "export"]),
    ];
    for (path, content, words) in cases {
        let bucket = bucket();
        put(bucket.path(path), content);
        assert_refused(bucket.import(&schema(&[])), ErrorKind::Unsupported, words);
        assert_refused(Import::new(&bucket.folder), ErrorKind::Unsupported, words);
    }
}

#[test]
fn a_field_of_an_unsupported_type_can_be_left_out() {
    let bucket = Bucket::new();
    let nested = ListArray::from_iter_primitive::<Float32Type, _, _>([Some([Some(1.0)])]);
    let columns =
        [(100, "id", ints([1])), (1, "Timestamp", ints([9])), (101, "text", texts(["a"]))];
    bucket.packed("insert_log/1/2/10/0", 9, &columns);
    bucket.packed("insert_log/1/2/10/102", 9, &[(102, "clips", Arc::new(nested))]);
    let words = ["ARRAY_OF_VECTOR", "leaves this one out"];
    assert_refused(Import::new(&bucket.folder), ErrorKind::Unsupported, &words);
    let declared = schema(&[json!({"name": "clips", "data_type": 106})]);
    assert_refused(bucket.import(&declared), ErrorKind::Unsupported, &words);

    let (collection, imported, _folder) = import(bucket.import(&schema(&[])));
    assert_noted(&imported, "left out the fields that the schema lacks: 102");
    assert_eq!(live_rows(&collection), [json!({"id": 1, "text": "a"})]);
}

#[test]
fn a_damaged_segment_is_named_and_can_be_left_out() {
    type Damage = fn(&Bucket, &str);
    let cases: [(Damage, &str); 5] = [
        (|bucket, log| fs::remove_file(bucket.path(log)).unwrap(), "0 of 1 logs of field 101"),
        (
            |bucket, log| put(bucket.path(log), &fs::read(bucket.path(log)).unwrap()[..200]),
            "101/15, offset",
        ),
        (
            |bucket, log| {
                fs::remove_file(bucket.path(log)).unwrap();
                bucket.column(
                    "insert_log/1/2/11",
                    &field(101, DataType::VarChar),
                    texts(["a", "b"]),
                );
            },
            "101/16: the file has 2 rows, but its batch has 1",
        ),
        (|bucket, _| _ = bucket.rows("insert_log/1/2/11", &[(3, "c", -1)]), "negative timestamp"),
        (|bucket, _| _ = bucket.log("delta_log/1/2/11", b"junk".into()), "11/16, offset 0"),
    ];
    for (damage, words) in cases {
        let bucket = bucket();
        damage(&bucket, &bucket.rows("insert_log/1/2/11", &[(2, "b", 10)])[3]);
        let mut given = schema(&[]);
        assert_refused(bucket.import(&given), ErrorKind::Corrupt, &[words]);
        given["segments"] = json!([10]);
        assert_eq!(import(bucket.import(&given)).1.segments_left_out, [11]);
    }
}

#[test]
fn a_schema_that_contradicts_the_files_is_refused() {
    let altered = |pointer: &str, value: Json| {
        let mut given = answers("2.3.5/compacted", "collection.json").remove(0);
        *given.pointer_mut(pointer).unwrap() = value;
        Import::new(test_data("2.3.5/compacted")).schema_json(given.to_string())
    };
    assert_refused(
        altered("/fields/1/data_type", "DOUBLE".into()),
        ErrorKind::Corrupt,
        &["holds INT64"],
    );
    assert_refused(altered("/fields/2/dim", 8.into()), ErrorKind::Corrupt, &["FLOAT_VECTOR(8)"]);
    assert_refused(
        altered("/fields/0/fieldID", 109.into()),
        ErrorKind::InvalidInput,
        &["say field 100"],
    );
    assert_refused(altered("/segments/0", 5.into()), ErrorKind::Corrupt, &["segment 5 is listed"]);
    assert_refused(altered("/segments", "all".into()), ErrorKind::InvalidInput, &["a list of ids"]);
}

#[test]
fn a_source_must_be_one_collection_in_one_root() {
    let bucket = bucket();
    assert_refused(
        Import::new(bucket.path("insert_log")),
        ErrorKind::NotFound,
        &["holds insert_log"],
    );
    bucket.rows("insert_log/7/8/20", &[(1, "a", 10)]);
    assert_refused(
        Import::new(&bucket.folder),
        ErrorKind::InvalidInput,
        &["choose one", "B  1\n", "B  7"],
    );
    assert_eq!(import(Import::new(&bucket.folder).collection("7")).1.collection_id, 7);
    bucket.rows("copy/insert_log/1/2/10", &[(1, "a", 10)]);
    assert_refused(
        Import::new(&bucket.folder),
        ErrorKind::InvalidInput,
        &["several sources", "copy/"],
    );

    let backup = Bucket::new();
    put(backup.path("meta/backup_meta.json"), r#"{"format":"snapshot"}"#);
    assert_refused(Import::new(&backup.folder), ErrorKind::Corrupt, &["collection_meta.json"]);
    put(backup.path("meta/full_meta.json"), r#"{"collection_backups":[7]}"#);
    assert_refused(Import::new(&backup.folder), ErrorKind::Corrupt, &["meta/full_meta.json"]);
}

#[test]
fn the_source_is_never_written_to() {
    let (bucket, outside) = (bucket(), tempfile::tempdir().unwrap());
    let before = files_in(&bucket.folder);
    let mut targets =
        ["", "new/target", "new/../insert_log"].map(|name| bucket.path(name)).to_vec();
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(&bucket.folder, outside.path().join("link")).unwrap();
        targets.push(outside.path().join("link/target"));
    }
    for target in targets {
        let error = Import::new(&bucket.folder).run(&target).unwrap_err();
        assert!(error.to_string().contains("lies within the source"), "{target:?}: {error}");
    }
    Import::new(&bucket.folder).run(outside.path().join("target")).unwrap();
    assert_eq!(files_in(&bucket.folder), before);
}

#[test]
fn a_finished_collection_is_never_replaced() {
    let job = Import::new(test_data("2.3.5/compacted"));
    let (collection, _, folder) = import(job.clone());
    drop(collection);
    let before = files_in(&folder);
    assert_eq!(job.run(&folder).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(files_in(&folder), before);
}

#[test]
fn a_killed_import_cannot_be_opened_and_the_next_one_wipes_it() {
    let (name, running) = ("2.3.5/all_types", tempfile::tempdir().unwrap());
    let (job, path) = (Import::new(test_data(name)), running.path().to_owned());
    // A copy of the files part-way is what a kill would leave.
    let killed = Arc::new(Mutex::new(None));
    let (slot, rival) = (killed.clone(), job.clone());
    let stopping = job.clone().on_progress(move |progress| {
        if progress.bytes_read < progress.bytes_total / 2 {
            return ControlFlow::Continue(());
        }
        assert_eq!(rival.run(&path).unwrap_err().kind(), ErrorKind::Locked);
        *slot.lock().unwrap() = Some(copy_of(&path, |_| true));
        ControlFlow::Break(())
    });
    put(running.path().join("notes.txt"), "not ours");
    assert_eq!(stopping.run(&running).unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(fs::read_dir(&running).unwrap().count(), 1);

    let killed = killed.lock().unwrap().take().unwrap();
    assert!(files_in(&killed).iter().any(|path| path.starts_with("insert_log")));
    let refusal = Collection::open_read_only(&killed).unwrap_err();
    assert!(refusal.to_string().contains("has not finished"), "{refusal}");
    job.run(&killed).unwrap();
    assert_same_rows(
        &live_rows(&Collection::open(&killed).unwrap()),
        &answers(name, "expected.jsonl"),
    );
    assert!(killed.path().join("notes.txt").exists());
}

/// Milvus's files have no checksum, so a changed byte may also give other rows.
#[test]
fn a_changed_byte_never_panics_and_a_refusal_names_a_file() {
    let bucket = bucket();
    let columns = [
        (100, "id", ints([2, 3])),
        (1, "Timestamp", ints([9, 9])),
        (101, "text", texts(["b", "c"])),
    ];
    bucket.packed("insert_log/1/2/11/0", 1, &columns);
    let real = copy_of(&test_data("2.3.5/compacted"), |path| path.contains("/471263766522826262/"));
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for source in [bucket.folder.path(), real.path()].repeat(60) {
        let files = files_in(source);
        let path = source.join(random.choice(&files).unwrap());
        let sound = fs::read(&path).unwrap();
        let mut changed = sound.clone();
        changed[random.usize(..sound.len())] ^= random.u8(1..);
        put(&path, changed);
        Dump::new(&path).rows().write_to(std::io::sink()).unwrap();
        let target = tempfile::tempdir().unwrap();
        match Import::new(source).run(&target) {
            Ok(imported) => assert_eq!(
                live_rows(&Collection::open(&target).unwrap()).len() as u64,
                imported.rows_left
            ),
            Err(error) => {
                assert!(error.file().is_some() && files_in(&target).is_empty(), "{error}");
                refused += 1;
            }
        }
        put(&path, sound);
    }
    assert!(refused > 30, "{refused}");
}

#[test]
fn a_live_segment_without_insert_logs_is_refused_whatever_else_is_left_of_it() {
    let mut listing = schema(&[]);
    listing["segments"] = json!([10, 11]);
    let bucket = bucket();
    bucket.deletes("delta_log/1/2/11", &[(5, 20)]);
    let words = ["segment 11 is listed as live, but its insert logs are missing"];
    assert_refused(bucket.import(&listing), ErrorKind::Corrupt, &words);
    put(bucket.path("stats_log/1/2/11/100/1"), "{}");
    assert_refused(bucket.import(&listing), ErrorKind::Corrupt, &words);
}
