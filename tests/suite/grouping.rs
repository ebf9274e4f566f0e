//! Rows that expire together are stored together, and dropped without being written again.

use ebbstore::arrow::array::RecordBatch;
use ebbstore::compaction::{Executor, Outcome, Plan, Policy, Reason};
use ebbstore::{Options, SchemaBuilder};

use crate::support::{
    DAY, Fixture, HOUR, SECOND, START, batch, contents, fields, keys, span, with_ttl_field,
};

/// A flush of 1000 rows is large enough to be grouped.
fn small_segments() -> Policy {
    Policy::default().max_segment_bytes(100_000)
}

fn fixture(schema: SchemaBuilder, policy: Policy) -> Fixture {
    Fixture::with_options(schema, Options::default().policy(policy))
}

/// Of ten rows, one dies in the course of the tenth hour, two after 100 days, and the rest never.
fn tiers(ids: impl IntoIterator<Item = i64>) -> RecordBatch {
    batch(ids.into_iter().map(|id| match id % 10 {
        0 => (id, "soon", Some(START + 9 * HOUR + id * SECOND)),
        1 | 2 => (id, "late", Some(START + 100 * DAY)),
        3 => (id, "zero", Some(0)),
        _ => (id, "null", None),
    }))
}

/// Each segment's rows, and whether it is grouped.
fn layout(fixture: &Fixture) -> Vec<(u64, bool)> {
    fixture.segments().iter().map(|info| (info.num_of_rows(), info.is_grouped())).collect()
}

const BY_TIER: [(u64, bool); 3] = [(100, true), (200, true), (700, false)];

#[test]
fn a_large_flush_is_split_and_its_first_window_dropped_whole() {
    let fixture = fixture(with_ttl_field(), small_segments());
    fixture.seal(&tiers((0..1000).rev()));
    let fixture = fixture.reopen();
    assert_eq!(layout(&fixture), BY_TIER);
    assert!(fixture.segments().iter().all(|info| info.is_sorted()));

    let last = START + 9 * HOUR + 990 * SECOND;
    fixture.clock.set(last - SECOND);
    assert_eq!(fixture.maintain().unwrap().plans, 0);
    let due = fixture.status().unwrap().segments[0].due.clone().unwrap();
    assert_eq!((due.reason, due.at_micros), (Reason::AllExpired, Some(last)));
    fixture.clock.set(last);
    let report = fixture.maintain().unwrap().report;
    assert_eq!((report.rows_expired, report.bytes_out, fixture.live().len()), (100, 0, 900));
}

#[test]
fn a_load_and_an_unsorted_flush_are_split_too() {
    for options in
        [Options::default().memory_budget(1 << 17), Options::default().sort_on_flush(false)]
    {
        let fixture = Fixture::with_options(with_ttl_field(), options.policy(small_segments()));
        fixture.insert(&tiers((0..1000).rev())).unwrap();
        fixture.compact().unwrap();
        assert_eq!(layout(&fixture), BY_TIER);
    }
}

#[test]
fn a_small_flush_a_forced_compaction_and_grouping_turned_off_leave_rows_by_key() {
    for policy in [Policy::default(), small_segments().group_by_expiry(false)] {
        let fixture = fixture(with_ttl_field(), policy);
        fixture.seal(&tiers(0..1000));
        assert_eq!(layout(&fixture), [(1000, false)]);
    }
    let fixture = fixture(with_ttl_field(), small_segments());
    fixture.seal(&tiers(0..1000));
    fixture.compaction().force().run().unwrap();
    assert_eq!(layout(&fixture), [(1000, false)]);
}

#[test]
fn a_merge_splits_anywhere_and_within_any_budget_and_keeps_history() {
    for budget in [1 << 16, 1 << 28] {
        let fixture = fixture(with_ttl_field().retention(span(HOUR)), Policy::default());
        let written = (0..11).map(|part| fixture.seal(&tiers((part..1000).step_by(11)))).max();
        fixture.delete(&keys(0..20)).unwrap();
        fixture.flush().unwrap();
        let past = || contents(&fixture.snapshot().unwrap().as_of(written.unwrap()).unwrap());
        let before = (past(), fixture.live());
        assert_eq!((before.0.len(), before.1.len()), (1000, 980));

        let [plan] = fixture.compaction().plan().unwrap().try_into().unwrap();
        let executor = Executor::new(fixture.storage()).memory_budget(budget);
        let outcome = executor.execute(&Plan::from_bytes(&plan.to_bytes()).unwrap()).unwrap();
        fixture.commit(&Outcome::from_bytes(&outcome.to_bytes()).unwrap()).unwrap();
        fixture.maintain().unwrap();
        assert_eq!(layout(&fixture), BY_TIER);
        assert!(fixture.segments().iter().all(|info| info.is_sorted()));
        let deletes: Vec<_> = fixture.segments().iter().map(|i| i.num_of_deletes()).collect();
        assert_eq!((deletes, (past(), fixture.live())), (vec![2, 4, 14], before));
    }
}

#[test]
fn a_collection_ttl_is_grouped_by_the_time_of_writing() {
    let fixture = fixture(fields().ttl(span(DAY)), small_segments());
    fixture.insert(&tiers((0..1000).step_by(2))).unwrap();
    fixture.advance(12 * HOUR);
    fixture.seal(&tiers((1..1000).step_by(2)));
    assert_eq!(layout(&fixture), [(500, true); 2]);
    fixture.advance(12 * HOUR);
    assert_eq!(fixture.maintain().unwrap().report.bytes_out, 0);
    assert_eq!(fixture.live_ids(), Vec::from_iter((1..1000).step_by(2)));
}

#[test]
fn the_purge_deadline_cuts_a_wait_short() {
    let fixture = fixture(with_ttl_field().purge_within(span(100 * SECOND)), small_segments());
    fixture.seal(&tiers(0..1000));
    fixture.clock.set(START + 9 * HOUR + 100 * SECOND);
    assert_eq!(fixture.maintain().unwrap().report.rows_expired, 11);
}

#[test]
fn windows_of_one_rule_mean_nothing_under_another() {
    let fixture = fixture(with_ttl_field(), small_segments());
    fixture.seal(&tiers(0..1000));
    fixture.alter(|schema| schema.without_expiry().ttl(span(DAY))).unwrap();
    fixture.maintain().unwrap();
    assert_eq!(layout(&fixture.reopen()), BY_TIER.map(|(rows, _)| (rows, false)));
}

/// The rows rewritten for each one flushed, in a stream with lives of up to 40 hours. `renewed` of
/// the rows from ten hours before are written again with each flush.
fn rewrites_in_a_stream(is_grouping: bool, renewed: i64) -> f64 {
    const ROWS: i64 = 60;
    let policy = Policy::default().max_segment_bytes(300_000).group_by_expiry(is_grouping);
    let fixture = fixture(with_ttl_field(), policy);
    let (mut random, mut rewritten) = (fastrand::Rng::with_seed(1), 0);
    let text = "x".repeat(150);
    for hour in 0..60 {
        let again = (hour - 10) * ROWS..(hour - 10) * ROWS + renewed;
        let ids = (hour * ROWS..(hour + 1) * ROWS).chain(again);
        let mut expiry = || Some(START + hour * HOUR + random.i64(HOUR..40 * HOUR));
        fixture.seal(&batch(ids.map(|id| (id, &*text, expiry()))));
        rewritten += fixture.maintain().unwrap().report.rows_out;
        let total = fixture.status().unwrap().total;
        assert!(total.stored().rows as f64 <= 1.35 * total.live.rows as f64, "{total:?}");
        assert!(fixture.segments().len() <= 64);
        fixture.advance(HOUR);
    }
    rewritten as f64 / (60 * (ROWS + renewed)) as f64
}

#[test]
fn a_stream_is_rewritten_less_than_half_as_often_even_with_renewals() {
    for renewed in [0, 6] {
        let [on, off] = [true, false].map(|grouping| rewrites_in_a_stream(grouping, renewed));
        assert!(on < 1.5 && on < off / 2.0, "{on} against {off}");
    }
}
