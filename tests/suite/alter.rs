//! Schema changes.

use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, AsArray, RecordBatch, TimestampMicrosecondArray};
use ebbstore::compaction::{Executor, Kind};
use ebbstore::segment::LogKind;
use ebbstore::{DataType, ErrorKind, Field, Filter, SchemaBuilder, Timestamp, Value};

use crate::support::{
    DAY, Fixture, HOUR, START, batch, contents, fields, ids, ids_of, rows, span, with_ttl_field,
};

type Change = fn(SchemaBuilder) -> SchemaBuilder;

fn add_time(name: &str) -> impl FnOnce(SchemaBuilder) -> SchemaBuilder {
    move |schema| schema.field(Field::new(name, DataType::Timestamptz).nullable())
}

fn kinds_due(fixture: &Fixture) -> Vec<Kind> {
    fixture.compaction().plan().unwrap().iter().map(|plan| plan.kind()).collect()
}

#[test]
fn old_rows_read_an_added_field_as_its_default_before_and_after_compaction() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows([1], ""));
    let files = fixture.files("insert_log");
    let colour = Field::new("colour", DataType::VarChar).nullable().with_default("red");
    let vector = Field::new("vector", DataType::FloatVector(2)).nullable();
    fixture.alter(|schema| schema.field(colour).field(vector)).unwrap();
    assert_eq!(fixture.files("insert_log"), files);
    fixture.insert(&rows([2], "")).unwrap();

    let check = |fixture: &Fixture| {
        let query = fixture.snapshot().unwrap().query();
        let all = query.collect().unwrap();
        assert_eq!(all["colour"].as_string::<i32>().iter().collect::<Vec<_>>(), [Some("red"); 2]);
        assert_eq!(all["vector"].null_count(), 2);
        assert_eq!(ids(query.filter(Filter::field("colour").eq("red"))), [1, 2]);
    };
    check(&fixture);
    let fixture = fixture.reopen();
    check(&fixture);
    fixture.compaction().force().run().unwrap();
    check(&fixture.reopen());
}

#[test]
fn a_wide_added_field_is_never_made_for_a_whole_chunk_at_once() {
    const ROW_BYTES: usize = 4 << 15;
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..300, ""));
    let wide = Field::new("wide", DataType::FloatVector(1 << 15)).nullable();
    fixture.alter(|schema| schema.field(wide)).unwrap();
    let check = |lengths: Vec<usize>| {
        assert_eq!(lengths.iter().sum::<usize>(), 300);
        assert!(lengths.iter().all(|rows| rows * ROW_BYTES <= 16 << 20), "{lengths:?}");
    };
    for _ in 0..2 {
        let snapshot = fixture.snapshot().unwrap();
        for query in [snapshot.query(), snapshot.query().in_key_order()] {
            let batches: Vec<_> = query.scan().unwrap().map(Result::unwrap).collect();
            check(batches.iter().map(|batch| batch["wide"].null_count()).collect());
            assert_eq!(batches.iter().flat_map(ids_of).collect::<Vec<_>>(), Vec::from_iter(0..300));
        }
        check(snapshot.segments()[0].column("wide").unwrap().iter().map(|c| c.len()).collect());
        fixture.compaction().force().run().unwrap();
        check(
            fixture.segments()[0]
                .logs()
                .iter()
                .filter(|log| log.kind == LogKind::Stats)
                .map(|log| log.entries as usize)
                .collect(),
        );
    }
}

#[test]
fn the_upgrade_from_collection_ttl_to_a_ttl_field() {
    let fixture = Fixture::new(fields().ttl(span(DAY)));
    fixture.seal(&rows(0..10, "old"));
    let both = fixture.alter(|schema| add_time("expires")(schema).ttl_field("expires"));
    assert!(both.unwrap_err().to_string().contains("exclude each other"));

    fixture.alter(SchemaBuilder::without_expiry).unwrap();
    fixture.alter(add_time("expires")).unwrap();
    fixture.alter(|schema| schema.ttl_field("expires")).unwrap();
    assert_eq!(kinds_due(&fixture), [Kind::Refresh]);
    fixture.advance(2 * DAY);
    assert_eq!(fixture.compact().unwrap().report.rows_in, 0);
    assert_eq!(fixture.segments()[0].expiration_time_by_percentile(), [i64::MAX; 5]);
    assert_eq!(fixture.live().len(), 10);

    let old =
        fixture.snapshot().unwrap().query().filter(Filter::field("id").lt(5)).collect().unwrap();
    let expires = TimestampMicrosecondArray::from_value(START + 3 * DAY, 5).with_timezone("UTC");
    let columns = [&old.columns()[..3], &[Arc::new(expires) as ArrayRef]].concat();
    fixture.seal(&RecordBatch::try_new(old.schema(), columns).unwrap());
    assert_eq!(fixture.live().len(), 10);
    fixture.advance(DAY);
    fixture.compact().unwrap();
    assert_eq!((fixture.live_ids(), fixture.stored_rows()), (vec![5, 6, 7, 8, 9], 5));
}

#[test]
fn percentiles_of_another_field_trigger_nothing_and_are_refreshed() {
    let fixture = Fixture::new(with_ttl_field());
    fixture.seal(&batch((0..5).map(|id| (id, "", Some(START + HOUR)))));
    let later = Field::new("later", DataType::Timestamptz).nullable();
    let later = later.with_default(Value::Timestamptz(START + DAY));
    fixture.alter(|schema| schema.field(later).ttl_field("later")).unwrap();
    assert_eq!(fixture.segments()[0].expiration_time_by_percentile(), [0; 0]);

    fixture.advance(2 * HOUR);
    assert_eq!(kinds_due(&fixture), [Kind::Refresh]);
    fixture.maintain().unwrap();
    assert_eq!(fixture.segments()[0].expiration_time_by_percentile(), [START + DAY; 5]);
    assert_eq!((fixture.live().len(), kinds_due(&fixture)), (5, vec![]));
    fixture.advance(DAY);
    assert_eq!(kinds_due(&fixture), [Kind::Drop]);
}

#[test]
fn rows_that_had_expired_stay_dead_when_the_ttl_is_lifted_or_lengthened() {
    let changes: [Change; 2] = [SchemaBuilder::without_expiry, |schema| schema.ttl(span(30 * DAY))];
    for change in changes {
        let fixture = Fixture::new(fields().ttl(span(2 * HOUR)));
        fixture.insert(&rows([1], "")).unwrap();
        fixture.advance(HOUR);
        fixture.insert(&rows([2], "")).unwrap();
        fixture.advance(HOUR);
        fixture.alter(change).unwrap();
        fixture.advance(DAY);
        let fixture = fixture.reopen();
        assert_eq!(fixture.live_ids(), [2]);
        fixture.maintain().unwrap();
        assert_eq!((fixture.live_ids(), fixture.stored_rows()), (vec![2], 1));
    }
}

#[test]
fn a_new_ttl_applies_from_now_on_and_leaves_the_past_as_it_was() {
    let fixture = Fixture::new(fields().retention(span(DAY)));
    fixture.seal(&rows([1], ""));
    fixture.advance(3 * HOUR);
    fixture.alter(|schema| schema.ttl(span(HOUR))).unwrap();
    fixture.compaction().force().run().unwrap();
    assert_eq!(fixture.live_ids(), [0; 0]);
    let before = fixture.snapshot().unwrap().as_of(Timestamp::from_unix_micros(START + 2 * HOUR));
    assert_eq!(contents(&before.unwrap()).len(), 1);
}

#[test]
fn changes_that_stored_rows_would_not_fit_are_refused() {
    let fixture = Fixture::new(fields());
    let changes: [(Change, _); 4] = [
        (|schema| schema.field(Field::new("n", DataType::Int8)), "must be nullable"),
        (|schema| schema.field(Field::new("text", DataType::Int8).nullable()), "two fields"),
        (|schema| schema.shards(2), "fixed at creation"),
        (
            |_| ebbstore::Schema::builder().key(Field::new("id", DataType::Int64)),
            "not changed or removed",
        ),
    ];
    for (change, cause) in changes {
        let message = fixture.alter(change).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!(fixture.schema(), fields().build().unwrap());
}

#[test]
fn a_compaction_planned_under_the_old_rule_is_stale() {
    let fixture = Fixture::new(with_ttl_field());
    fixture.seal(&rows([1], ""));
    let plan = fixture.compaction().force().plan().unwrap().remove(0);
    let outcome = Executor::new(fixture.storage()).execute(&plan).unwrap();
    fixture.alter(SchemaBuilder::without_expiry).unwrap();
    assert_eq!(fixture.commit(&outcome).unwrap_err().kind(), ErrorKind::Stale);
}
