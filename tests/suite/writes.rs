//! One row per key, growing segments, partitions, shards and generated keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, RecordBatch, StringArray};
use ebbstore::compaction::{Executor, Policy};
use ebbstore::segment::{Level, State};
use ebbstore::{Collection, DataType, Error, ErrorKind, Field, Filter, Options, Schema};

use crate::support::{
    DAY, Fixture, HOUR, SECOND, START, batch, contents, fields, ids, keys, rows, with_ttl_field,
};

fn texts(pairs: &[(i64, &str)]) -> BTreeMap<i64, String> {
    pairs.iter().map(|(id, text)| (*id, text.to_string())).collect()
}

fn text_column(texts: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(texts.to_vec()))
}

#[test]
fn a_write_replaces_its_key_in_any_partition_and_the_last_in_a_batch_wins() {
    let fixture = Fixture::new(fields());
    fixture.create_partition("cold").unwrap();
    let first = fixture.seal(&batch([(2, "a", None), (1, "b", None), (2, "c", None)]));
    fixture.write().partition("cold").insert(&rows([1, 3], "d")).unwrap();
    let expected = texts(&[(1, "d"), (2, "c"), (3, "d")]);
    assert_eq!(fixture.live(), expected);

    fixture.flush().unwrap();
    let deletes: Vec<_> =
        fixture.segments().iter().map(|s| (s.level(), s.num_of_deletes())).collect();
    assert_eq!(deletes, [(Level::L1, 1), (Level::L1, 0)], "the old row's segment has the delete");
    let fixture = fixture.reopen();
    assert_eq!(fixture.live(), expected);
    let snapshot = fixture.snapshot().unwrap();
    assert_eq!(contents(&snapshot.as_of(first).unwrap()), texts(&[(1, "b"), (2, "c")]));
    assert_eq!(ids(snapshot.query().partitions(["cold"])), [1, 3]);
    assert_eq!(ids(snapshot.query().partitions(["_default"])), [2]);
}

#[test]
fn an_expired_rewrite_never_brings_the_older_row_back_in_any_order_of_compaction() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let fixture = Fixture::new(with_ttl_field());
        fixture.seal(&rows([1, 2], "for ever"));
        fixture.seal(&batch([(1, "for a day", Some(START + DAY)), (3, "", None)]));
        fixture.seal(&batch([(1, "for an hour", Some(START + HOUR))]));
        fixture.advance(2 * HOUR);
        let mut plans: Vec<_> = fixture.compaction().plan().unwrap();
        plans.sort_by_key(|plan| plan.inputs().next().unwrap().id());
        assert_eq!(plans.len(), 3);
        for at in order {
            fixture.commit(&Executor::new(fixture.storage()).execute(&plans[at]).unwrap()).unwrap();
            assert_eq!(fixture.live_ids(), [2, 3], "{order:?}");
        }
        assert_eq!(fixture.reopen().live_ids(), [2, 3]);
    }
}

#[test]
fn a_flush_reads_no_segment_that_key_range_or_bloom_filter_rules_out() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows((0..100).map(|id| id * 1000), "spread"));
    fixture.seal(&rows(500_000..500_100, "far"));
    let fixture = fixture.reopen();
    // Any read of these would now fail.
    for (path, _) in fixture.files("insert_log") {
        std::fs::write(fixture.folder.path().join(path), "").unwrap();
    }
    fixture.seal(&rows([1500, 2500], "between"));
    assert_eq!(fixture.segments_at(Level::L0), []);
    assert!(fixture.snapshot().unwrap().get(3500).unwrap().is_none());
    assert_eq!(fixture.snapshot().unwrap().get(3000).unwrap_err().kind(), ErrorKind::Corrupt);
}

#[test]
fn a_damaged_segment_stops_no_flush_and_its_rows_are_replaced_once_it_is_restored() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows([1, 2], "old"));
    let fixture = fixture.reopen();
    let key_log = fixture.folder.path().join("insert_log/1/1/1/100/100000");
    let whole = std::fs::read(&key_log).unwrap();
    std::fs::write(&key_log, "damage").unwrap();
    fixture.seal(&rows([2, 3], "new"));
    std::fs::write(&key_log, whole).unwrap();
    assert_eq!(fixture.reopen().live(), texts(&[(1, "old"), (2, "new"), (3, "new")]));
}

#[test]
fn growing_rows_are_readable_at_each_of_their_writes_and_make_no_files() {
    let fixture = Fixture::new(fields());
    let writes: Vec<_> =
        (0..100).map(|n| fixture.insert(&rows([n % 30], &n.to_string())).unwrap()).collect();
    assert!(writes.is_sorted_by(|a, b| a < b));
    let fixture = fixture.reopen();
    fixture.insert(&rows([99], "")).unwrap();
    assert_eq!((fixture.files("insert_log").len(), fixture.files("wal").len()), (0, 1));
    let snapshot = fixture.snapshot().unwrap();
    for (n, written) in (0..).zip(writes) {
        let expected: BTreeMap<_, _> = (0..=n).map(|n: i64| (n % 30, n.to_string())).collect();
        assert_eq!(contents(&snapshot.as_of(written).unwrap()), expected);
    }
    assert_eq!(snapshot.segments()[0].state(), State::Growing);
    fixture.flush().unwrap();
    assert_eq!((fixture.segments().len(), fixture.log_bytes()), (1, 0));
}

#[test]
fn segments_seal_on_idleness_and_on_age() {
    let fixture = Fixture::new(fields());
    let sealed_after = |micros| {
        fixture.advance(micros);
        fixture.maintain().unwrap();
        fixture.segments().len()
    };
    fixture.insert(&rows([0], "")).unwrap();
    assert_eq!((sealed_after(599 * SECOND), sealed_after(SECOND)), (0, 1));
    for id in 1..=DAY / (500 * SECOND) {
        fixture.insert(&rows([id], "")).unwrap();
        assert_eq!(sealed_after(500 * SECOND), 1);
    }
    fixture.insert(&rows([1000], "")).unwrap();
    assert_eq!(sealed_after(500 * SECOND), 2);
}

#[test]
fn segments_seal_on_size_on_binlog_count_and_under_the_memory_budget() {
    let by_size = Options::default().policy(Policy::default().max_segment_bytes(20_000));
    let by_binlogs = Options::default().memory_budget(1 << 18).seal_binlogs(2);
    let by_budget = Options::default().memory_budget(1 << 17);
    for (options, limit) in [(by_size, 20_000), (by_binlogs, 2 << 14), (by_budget, 1 << 16)] {
        let fixture = Fixture::with_options(fields(), options);
        let text = "x".repeat(1000);
        let written = (1..).find(|&id| {
            fixture.insert(&rows([id], &text)).unwrap();
            !fixture.segments().is_empty()
        });
        let bytes = written.unwrap() * 1028;
        assert!(limit / 2 < bytes && bytes <= limit + 1028, "sealed at {bytes}, not {limit}");
        assert_eq!(fixture.live().len() as i64, written.unwrap());
    }
}

#[test]
fn a_stream_larger_than_memory_is_one_write_in_which_the_last_row_of_a_key_wins() {
    let fixture = Fixture::with_options(fields(), Options::default().memory_budget(1 << 16));
    let before = fixture.insert(&rows([5, 5000], "old")).unwrap();
    let text = |part: i64| format!("{part:0100}");
    let parts = || (0..8).map(|part| Ok(rows((part * 100..part * 100 + 300).rev(), &text(part))));

    let broken = parts().chain([Err(Error::new(ErrorKind::InvalidInput, "bad row"))]);
    assert_eq!(fixture.write().insert_all(broken).unwrap_err().to_string(), "bad row");
    assert!(fixture.collect_garbage().unwrap().files > 0);
    assert_eq!(fixture.live_ids(), [5, 5000]);

    let written = fixture.write().insert_all(parts()).unwrap();
    assert_eq!((written.rows(), fixture.flushed_timestamp()), (2400, written.timestamp()));
    let fixture = fixture.reopen();
    let expected = (0..1000).map(|id| (id, text((id / 100).min(7)))).chain([(5000, "old".into())]);
    assert_eq!(fixture.live(), expected.collect());
    assert_eq!(fixture.stored_rows(), 1002);
    assert_eq!(fixture.snapshot().unwrap().as_of(before).unwrap().count().unwrap(), 2);
}

#[test]
fn flushed_deletes_form_an_l0_segment_that_reads_honour() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..100, ""));
    fixture.delete(&keys([3, 4, 1000])).unwrap();
    let matched = fixture.write().delete_where(&Filter::parse("id >= 98 or id == 3").unwrap());
    assert_eq!(matched.unwrap().rows(), 2);
    fixture.insert(&rows([4], "again")).unwrap();
    fixture.flush().unwrap();
    assert_eq!(fixture.segments_at(Level::L0)[0].num_of_deletes(), 5);
    assert_eq!(fixture.reopen().live_ids(), (0..98).filter(|&id| id != 3).collect::<Vec<_>>());
}

#[test]
fn a_dropped_partition_goes_with_its_files_and_revives_nothing() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows([1, 2], "old"));
    fixture.create_partition("cold").unwrap();
    assert_eq!(fixture.create_partition("cold").unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(fixture.partitions(), ["_default", "cold"]);
    fixture.write().partition("cold").insert(&rows([1, 3], "new")).unwrap();

    fixture.drop_partition("cold").unwrap();
    assert!(fixture.maintain().unwrap().freed.files > 0);
    let fixture = fixture.reopen();
    assert_eq!(fixture.live_ids(), [2]);
    let error = fixture.write().partition("cold").insert(&rows([9], "")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert_eq!(fixture.drop_partition("_default").unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn compaction_keeps_partitions_and_shards_apart() {
    let fixture = Fixture::new(fields().shards(3));
    fixture.create_partition("cold").unwrap();
    for start in [0, 100] {
        fixture.insert(&rows(start..start + 50, "")).unwrap();
        fixture.write().partition("cold").insert(&rows(start + 50..start + 100, "")).unwrap();
        fixture.flush().unwrap();
    }
    fixture.compaction().force().run().unwrap();
    assert_eq!((fixture.segments().len(), fixture.live().len()), (6, 200));
    let snapshot = fixture.snapshot().unwrap();
    // Milvus hashes the keys 0 and 1 to these.
    for (key, hash) in [(0, 1_669_671_676), (1, 1_392_991_556)] {
        let holds_key = |id: i64| snapshot.query().segments([id]).get(key).unwrap().is_some();
        let holders: Vec<_> =
            fixture.segments().into_iter().filter(|s| holds_key(s.id())).collect();
        assert_eq!(holders.iter().map(|s| s.shard()).collect::<Vec<_>>(), [hash % 3]);
    }
}

#[test]
fn generated_keys_are_never_reused() {
    let fixture = Fixture::new(fields().auto_id());
    let generate = |fixture: &Fixture| -> Vec<i64> {
        let keyless = RecordBatch::try_from_iter([("text", text_column(&["a", "b"]))]).unwrap();
        fixture.write().insert(&keyless).unwrap().generated_keys().collect()
    };
    assert_eq!(generate(&fixture), [1, 2]);
    fixture.insert(&rows([50], "given")).unwrap();
    let fixture = fixture.reopen();
    assert_eq!(generate(&fixture), [51, 52]);
    fixture.delete(&keys([51, 52])).unwrap();
    fixture.compaction().force().run().unwrap();
    assert_eq!(generate(&fixture.reopen()), [53, 54]);
}

#[test]
fn varchar_keys_replace_delete_and_sort_bytewise() {
    let folder = tempfile::tempdir().unwrap();
    let schema = Schema::builder().key(Field::new("id", DataType::VarChar)).build().unwrap();
    let collection = Collection::create(&folder, &schema).unwrap();
    for part in [["é", "b", ""], ["b", "Z", "a"]] {
        collection
            .insert(&RecordBatch::try_from_iter([("id", text_column(&part))]).unwrap())
            .unwrap();
        collection.flush().unwrap();
    }
    collection.delete(&text_column(&["a"])).unwrap();
    collection.compaction().force().run().unwrap();
    let snapshot = collection.snapshot().unwrap();
    assert_eq!(&snapshot.query().collect().unwrap()["id"], &text_column(&["", "Z", "b", "é"]));
    assert!(snapshot.get("é").unwrap().is_some());
    assert_eq!(snapshot.get(1).unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn a_batch_that_does_not_fit_names_its_field_and_row_and_changes_nothing() {
    let fixture = Fixture::new(fields());
    let before = fixture.files("");
    let text: ArrayRef = Arc::new(StringArray::from(vec![Some("a"), None]));
    let bad = RecordBatch::try_from_iter([("id", Arc::new(keys([1, 2])) as _), ("text", text)]);
    let message = fixture.insert(&bad.unwrap()).unwrap_err().to_string();
    assert!(message.contains(r#"field "text", row 1"#), "{message}");
    assert_eq!(fixture.files(""), before);
}
