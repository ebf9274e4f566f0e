//! Changing part of a row.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, AsArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    record_batch,
};
use ebbstore::arrow::datatypes::{self as arrow_schema, Int64Type};
use ebbstore::compaction::Executor;
use ebbstore::repair::verify;
use ebbstore::{DataType, Durability, ErrorKind, Field, Filter, Options, Timestamp, WriteBatch};

use crate::support::{
    DAY, Fixture, HOUR, START, batch, fields, ids, keys, rows, span, with_ttl_field,
};

/// With this budget, a hundred rows go through the log, and thousands are spilled.
pub fn small() -> Options {
    Options::default().memory_budget(1 << 16)
}

/// Changes of `text` alone.
pub fn texts(ids: impl IntoIterator<Item = i64>, text: &str) -> RecordBatch {
    rows(ids, text).project(&[0, 1]).unwrap()
}

pub fn expiry(micros: Option<i64>) -> RecordBatch {
    let time = TimestampMicrosecondArray::from(vec![micros]).with_timezone("UTC");
    RecordBatch::try_from_iter([("ttl", Arc::new(time) as ArrayRef)]).unwrap()
}

#[test]
fn other_fields_stay_and_no_dead_row_comes_back() {
    for flushes in [false, true] {
        let fixture = Fixture::new(with_ttl_field());
        let (soon, later) = (Some(START + HOUR), Some(START + DAY));
        let inserted = fixture.insert(&batch([(1, "a", later), (2, "b", soon), (3, "c", None)]));
        fixture.delete(&keys([3])).unwrap();
        flushes.then(|| fixture.flush().unwrap());
        fixture.advance(HOUR);

        let written = fixture.update(&texts([1, 2, 3, 4], "new")).unwrap();
        assert_eq!((written.rows(), written.missing()), (1, 3));
        let renewed = fixture.write().update_keys(&keys([2, 3]), &expiry(None)).unwrap();
        assert_eq!((renewed.rows(), renewed.missing()), (0, 2));
        let fixture = fixture.reopen();
        let snapshot = fixture.snapshot().unwrap();
        let all = snapshot.query().collect().unwrap();
        assert_eq!(all.columns(), batch([(1, "new", later)]).columns());
        let before = snapshot.as_of(inserted.unwrap()).unwrap().get(1).unwrap().unwrap();
        assert_eq!(before["text"].as_string::<i32>().value(0), "a");

        assert_eq!(fixture.write().update_where(&Filter::all(), &expiry(None)).unwrap().rows(), 1);
        fixture.advance(2 * DAY);
        fixture.compaction().force().run().unwrap();
        assert_eq!((fixture.live_ids(), fixture.stored_rows()), (vec![1], 1));
    }
}

#[test]
fn a_bad_update_changes_nothing_and_says_why() {
    let fixture = Fixture::new(fields());
    let last_write = fixture.insert(&rows([1], "a")).unwrap();
    let null_text = record_batch!(("id", Int64, [1]), ("text", Utf8, [None::<&str>])).unwrap();
    let two_values = texts([1, 2], "b").project(&[1]).unwrap();
    let failing = [Ok(texts([1], "b")), Err(ebbstore::Error::new(ErrorKind::InvalidInput, "cut"))];
    for (result, cause) in [
        (fixture.update(&expiry(None)), "needs the key column"),
        (fixture.update(&null_text), "not nullable"),
        (
            fixture.update(&record_batch!(("id", Int64, [1]), ("txet", Utf8, ["b"])).unwrap()),
            "mean",
        ),
        (fixture.write().update_where(&Filter::all(), &texts([2], "b")), "cannot be updated"),
        (fixture.write().update_keys(&keys([1]), &two_values), "one row, not 2"),
        (fixture.write().partition("_default").update(&texts([1], "b")), "across partitions"),
        (fixture.write().update_all(failing), "cut"),
    ] {
        let error = result.unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.message().contains(cause),
            "{error}"
        );
    }
    assert_eq!(fixture.service_timestamp(), last_write);
    assert_eq!(
        fixture.follower().update(&texts([1], "b")).unwrap_err().kind(),
        ErrorKind::ReadOnly
    );
}

#[test]
fn dynamic_fields_are_merged() {
    let fixture = Fixture::new(fields().dynamic_field());
    let meta = r#"{"a":1.50,"b":{"c":2},"d":3}"#;
    let row = record_batch!(("id", Int64, [1]), ("text", Utf8, ["t"]), ("$meta", Utf8, [meta]));
    fixture.seal(&row.unwrap());
    let changes = record_batch!(
        ("id", Int64, [1, 1]),
        ("$meta", Utf8, [r#"{"b":{"x":0},"e":[]}"#, r#"{"f":true,"g":null}"#]),
        ("d", Int64, [Some(4), None])
    );
    fixture.update(&changes.unwrap()).unwrap();
    let values = record_batch!(("h", Utf8, ["new"])).unwrap();
    fixture.write().update_where(&Filter::parse("f == true").unwrap(), &values).unwrap();
    let row = fixture.snapshot().unwrap().get(1).unwrap().unwrap();
    let expected = r#"{"a":1.50,"b":{"x":0},"d":null,"e":[],"f":true,"h":"new"}"#;
    assert_eq!(row["$meta"].as_string::<i32>().value(0), expected);
}

#[test]
fn rows_stay_in_their_partitions_however_many_are_updated() {
    for (count, shards) in [(20, 1), (6000, 1), (6000, 3)] {
        let fixture = Fixture::with_options(with_ttl_field().shards(shards), small());
        let (even, odd) = ((0..count).step_by(2), (1..count).step_by(2));
        fixture.create_partition("odd").unwrap();
        fixture.seal(&rows(even.clone(), "old"));
        fixture.write().partition("odd").insert(&rows(odd.clone(), "old")).unwrap();

        // Each key comes twice, far apart, with another field each time.
        let expiring = batch((0..count).rev().map(|id| (id, "", Some(START + HOUR))));
        let stream = [texts(0..count + 5, "new"), expiring.project(&[0, 2]).unwrap()];
        let written = fixture.write().update_all(stream.map(Ok)).unwrap();
        assert_eq!((written.rows(), written.missing()), (2 * count as u64, 5));
        assert_eq!(fixture.flushed_timestamp() == written.timestamp(), count > 20);
        assert_eq!(fixture.live(), (0..count).map(|id| (id, "new".to_owned())).collect());

        let in_odd = fixture.write().partition("odd");
        let renewed = in_odd.update_where(&Filter::field("text").eq("new"), &expiry(None)).unwrap();
        assert_eq!(renewed.rows(), count as u64 / 2);
        let within = |name| ids(fixture.snapshot().unwrap().query().partitions([name]));
        assert_eq!((within("_default"), within("odd")), (even.collect(), odd.clone().collect()));
        assert_eq!(fixture.files("scratch"), []);
        assert!(verify(&fixture.folder).unwrap().is_sound());

        let fixture = fixture.reopen();
        fixture.advance(HOUR);
        fixture.compaction().force().run().unwrap();
        assert_eq!((fixture.live_ids(), fixture.stored_rows()), (odd.collect(), count as u64 / 2));
    }
}

#[test]
fn threads_that_update_different_fields_of_one_row_lose_nothing() {
    const ROUNDS: i64 = 60;
    let names = ["by_row", "by_key", "by_filter", "by_batch"];
    let counter = |name: &&str| Field::new(*name, DataType::Int64).with_default(0);
    let schema = names.iter().map(counter).fold(fields(), |schema, field| schema.field(field));
    let fixture = Fixture::new(schema);
    fixture.insert(&rows([1], "a")).unwrap();
    let read = |name: &str| {
        let row = fixture.snapshot().unwrap().get(1).unwrap().unwrap();
        row[name].as_primitive::<Int64Type>().value(0)
    };
    let count_up = |name: &str| {
        for round in 1..=ROUNDS {
            assert_eq!(read(name), round - 1, "another thread has undone {name}");
            let number = |value| Arc::new(Int64Array::from(vec![value])) as ArrayRef;
            let row = RecordBatch::try_from_iter([("id", number(1)), (name, number(round))]);
            let (row, write) = (row.unwrap(), fixture.write());
            let value = row.project(&[1]).unwrap();
            let written = match name {
                "by_row" => write.update(&row),
                "by_key" => write.update_keys(&keys([1]), &value),
                "by_filter" => write.update_where(&Filter::field("text").eq("a"), &value),
                _ => write.apply(WriteBatch::new().update(&row)),
            };
            assert_eq!(written.unwrap().rows(), 1);
        }
    };
    std::thread::scope(|scope| {
        names.iter().for_each(|name| _ = scope.spawn(|| count_up(name)));
        (0..5).for_each(|_| _ = fixture.compaction().force().run().unwrap());
    });
    assert_eq!(names.map(read), [ROUNDS; 4]);
}

#[test]
fn writes_go_on_during_the_search_and_count_as_if_they_came_before() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..4, "match"));
    fixture.seal(&rows([-1], "other"));
    let (fixture, watched) = fixture.watched();
    let writer = fixture.collection.clone();
    let writes = move || {
        writer.insert(&rows([1], "no longer")).unwrap();
        writer.insert(&rows([-1], "match")).unwrap();
        writer.flush().unwrap();
        writer.delete(&keys([2])).unwrap();
    };
    // The search waits for them, so they would never return if they waited for it.
    watched.after("read", "meta_log/", || std::thread::spawn(writes).join().unwrap());
    let values =
        RecordBatch::try_from_iter([("text", Arc::new(StringArray::from(vec!["set"])) as _)]);
    let written =
        fixture.write().update_where(&Filter::field("text").eq("match"), &values.unwrap());
    assert!(watched.was_interrupted());
    assert_eq!(written.unwrap().rows(), 3);
    let expected = [(-1, "set"), (0, "set"), (1, "no longer"), (3, "set")];
    assert_eq!(fixture.live(), BTreeMap::from(expected.map(|(id, text)| (id, text.to_owned()))));
}

#[test]
fn an_update_starts_a_collection_ttl_afresh() {
    let fixture = Fixture::new(fields().ttl(span(2 * HOUR)));
    fixture.insert(&rows([1, 2], "a")).unwrap();
    fixture.advance(HOUR);
    fixture.update(&rows([1], "").project(&[0]).unwrap()).unwrap();
    fixture.advance(HOUR);
    assert_eq!(fixture.live(), BTreeMap::from([(1, "a".to_owned())]));
}

#[test]
fn a_host_replays_a_renewal_after_the_old_expiry_has_passed() {
    for compacts in [false, true] {
        let options = Options::default().durability(Durability::Unlogged);
        let mut fixture = Fixture::with_options(with_ttl_field().host_timestamps(), options);
        let (first, second) =
            (Timestamp::from_unix_micros(START), Timestamp::from_unix_micros(START + 1000));
        fixture.write().at(first).insert(&batch([(1, "a", Some(START + HOUR))])).unwrap();
        fixture.flush().unwrap();
        let renew = |fixture: &Fixture| {
            fixture.write().at(second).update_keys(&keys([1]), &expiry(Some(START + DAY))).unwrap()
        };
        assert_eq!(renew(&fixture).rows(), 1);
        assert!(renew(&fixture).was_replayed());

        fixture.advance(2 * HOUR);
        if compacts {
            // Unlike a whole run, this does not begin with a flush.
            let plan = fixture.compaction().plan().unwrap().remove(0);
            fixture.commit(&Executor::new(fixture.storage()).execute(&plan).unwrap()).unwrap();
        }
        fixture = fixture.reopen();
        assert_eq!(renew(&fixture).was_replayed(), compacts);
        assert_eq!(fixture.live_ids(), [1]);
    }
}

#[test]
fn a_host_that_only_counts_its_writes_revives_no_expired_row() {
    let fixture = Fixture::new(with_ttl_field().host_timestamps());
    let at = |raw| fixture.write().at(Timestamp::from_raw(raw));
    at(1).insert(&batch([(1, "a", Some(START - HOUR)), (2, "b", Some(START + HOUR))])).unwrap();
    let written = at(2).update_keys(&keys([1, 2]), &expiry(None)).unwrap();
    assert_eq!((written.missing(), fixture.live_ids()), (1, vec![2]));
}
