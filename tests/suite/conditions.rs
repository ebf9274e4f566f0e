//! Counters, conditions and guards, and what small writes cost.

use std::sync::Arc;
use std::thread;

use ebbstore::arrow::array::{AsArray, Int64Array, RecordBatch};
use ebbstore::arrow::datatypes::{Float64Type, Int8Type};
use ebbstore::{Collection, DataType, ErrorKind, Field, Update, WriteBatch};

use crate::support::*;
use crate::watched::{bytes_of, only};

fn hit(ids: impl IntoIterator<Item = i64>) -> Update {
    Update::keys(&keys(ids)).add("hits", 1)
}

/// The rows written, and the keys missing.
fn make(db: &Collection, update: Update) -> (u64, u64) {
    let written = db.write().update_with(&update).unwrap();
    (written.rows(), written.missing())
}

fn hits_of(value: Option<i64>) -> RecordBatch {
    RecordBatch::try_from_iter([("hits", Arc::new(Int64Array::from(vec![value])) as _)]).unwrap()
}

#[test]
fn no_hit_is_lost_among_threads() {
    let db = Fixture::new(with_hits());
    db.seal(&batch([(1, "short", None), (2, &long_text(0), None)]));
    thread::scope(|threads| {
        for _ in 0..8 {
            threads.spawn(|| (0..50).for_each(|_| assert_eq!(make(&db, hit([1, 2])), (2, 0))));
        }
        (0..5).for_each(|_| _ = db.compaction().force().run().unwrap());
    });
    assert_eq!(hits(&db.reopen()), [Some(400); 2]);
}

#[test]
fn adding_leaves_null_alone_and_an_overflow_writes_nothing() {
    let number = |name, data_type| Field::new(name, data_type).with_default(100);
    let schema = fields().field(Field::new("hits", DataType::Int64).nullable());
    let db = Fixture::new(
        schema.field(number("small", DataType::Int8)).field(number("real", DataType::Double)),
    );
    db.insert(&rows(1..=2, "")).unwrap();
    make(&db, Update::keys(&keys([1])).set(&hits_of(Some(5))));
    assert_eq!(make(&db, hit([1, 1, 2, 9]).add("small", -100).add("real", 0.25)), (3, 1));
    let before = db.snapshot().unwrap().query().in_key_order().collect().unwrap();
    assert_eq!(hits(&db), [Some(7), None]);
    assert_eq!(before["small"].as_primitive::<Int8Type>().values(), &[-100, 0]);
    assert_eq!(before["real"].as_primitive::<Float64Type>().values(), &[100.5, 100.25]);

    let both = || Update::keys(&keys([2, 1]));
    for (update, words) in [
        (both().add("small", -29), "overflow"),
        (both().add("hits", i64::MAX), "overflow"),
        (both().add("hits", 0.5), "hits"),
        (both().add("text", 1), "text"),
        (both().add("id", 1), "id"),
        (both().add("hits", 1).set(&hits_of(None)), "twice"),
    ] {
        let error = db.write().update_with(&update).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.message().contains(words),
            "{error}"
        );
    }
    assert_eq!(db.snapshot().unwrap().query().in_key_order().collect().unwrap(), before);
}

#[test]
fn a_condition_picks_among_the_keys_and_reads_only_their_pages() {
    let db = Fixture::new(with_hits());
    db.seal(&crate::pages::texts(0..50_000, 0));
    let (db, watched) = db.watched();
    let calls = watched.during(|| {
        assert_eq!(make(&db, hit([1])), (1, 0));
        assert_eq!(make(&db, hit([1, 2, -1]).only_if(&filter("hits == 0 and text != ''"))), (1, 2));
    });
    let stored: u64 = db.files("insert_log").iter().map(|(_, size)| size).sum();
    assert!(20 * bytes_of(&only(&calls, "read", "insert_log")) < stored as usize);
    assert_eq!(hits(&db)[..4], [0, 1, 1, 0].map(Some));
}

#[test]
fn an_expired_or_deleted_row_counts_as_absent() {
    let db = Fixture::new(with_hits());
    db.seal(&batch([(1, "live", None), (2, "expired", Some(START + 1)), (3, "deleted", None)]));
    db.advance(SECOND);
    let counted = db.write().delete_counting(&keys([3, 2, 9])).unwrap();
    assert_eq!((counted.rows(), counted.missing()), (3, 2));

    db.insert(&batch([(2, "expired", Some(START))])).unwrap();
    let new = batch([(1, "new", None), (2, "new", None), (3, "new", None), (3, "again", None)]);
    assert_eq!(db.write().insert_if_absent(&new).unwrap().rows(), 2);
    assert_eq!(Vec::from_iter(db.live().into_values()), ["live", "new", "new"]);

    let text = batch([(0, "set", None)]).project(&[1]).unwrap();
    assert_eq!(make(&db, hit([1, 4, 4]).set(&text).or_insert()), (3, 0));
    assert_eq!(hits(&db), [1, 0, 0, 2].map(Some));
    let lacks_text = db.write().update_with(&hit([5]).or_insert()).unwrap_err();
    assert!(lacks_text.message().contains("text"), "{lacks_text}");
}

#[test]
fn a_guard_sees_the_steps_before_it_and_fails_the_whole_batch() {
    let db = Fixture::new(with_hits());
    db.seal(&rows([1], &long_text(0)));
    let apply = |guard: &dyn Fn(&mut WriteBatch) -> &mut WriteBatch| {
        let mut steps = WriteBatch::new();
        guard(steps.insert(&rows([2], "")).update_with(&hit([1])));
        db.write().apply(&steps).map(drop).map_err(|error| error.kind())
    };
    assert_eq!(apply(&|steps| steps.require(1, &filter("hits == 0"))), Err(ErrorKind::Conflict));
    assert_eq!(apply(&|steps| steps.require(3, &filter("hits == 0"))), Err(ErrorKind::Conflict));
    assert_eq!(apply(&|steps| steps.require_absent(2)), Err(ErrorKind::Conflict));
    assert_eq!(hits(&db), [Some(0)]);
    assert_eq!(apply(&|steps| steps.require(1, &filter("hits == 1")).require_absent(3)), Ok(()));
    assert_eq!(hits(&db), [Some(1), Some(0)]);
}

#[test]
fn writes_of_every_kind_share_a_sync() {
    let (db, watched) = Fixture::new(with_hits()).watched();
    db.insert(&rows(0..8, "")).unwrap();
    let (writer, follower) = (db.collection.clone(), db.follower());
    let (sender, others) = std::sync::mpsc::channel();
    // The first sync lasts until the others are all in the log.
    watched.after("sync", "wal", move || {
        for id in 0..8 {
            let writer = writer.clone();
            let write = move || match id % 2 {
                0 => _ = make(&writer, hit([id])),
                _ => _ = writer.write().delete_where(&filter(&format!("id == {id}"))).unwrap(),
            };
            sender.send(thread::spawn(write)).unwrap();
        }
        while hits(&follower) != [Some(1); 4] {
            thread::yield_now();
        }
    });
    let calls = watched.during(|| {
        db.delete(&keys([-1])).unwrap();
        others.iter().for_each(|other| other.join().unwrap());
    });
    assert_eq!(only(&calls, "sync", "wal").len(), 2);
}

#[test]
fn a_small_write_takes_few_bytes_and_one_that_changes_nothing_no_sync() {
    let extra = |number| Field::new(format!("extra_{number}"), DataType::Int64).nullable();
    let schema = (0..10).map(extra).fold(with_hits(), |schema, field| schema.field(field));
    let (db, watched) = Fixture::new(schema).watched();
    db.insert(&rows([1], "")).unwrap();
    let calls = watched.during(|| db.insert(&rows([2], &"x".repeat(40))).unwrap());
    assert!(only(&calls, "append", "wal")[0].bytes <= 130, "{calls:?}");

    let calls = watched.during(|| {
        assert_eq!(make(&db, hit([1, 9]).only_if(&filter("hits > 0"))), (0, 2));
        assert_eq!(db.write().insert_if_absent(&rows([1], "")).unwrap().rows(), 0);
        assert_eq!(db.write().delete_where(&filter("id > 5")).unwrap().rows(), 0);
    });
    assert_eq!(only(&calls, "sync", "").len(), 0);
}
