//! Expiry by TTL field and by collection TTL, and the percentiles.

use ebbstore::segment::Level;
use ebbstore::{DataType, ErrorKind, Field, Timestamp};

use crate::support::{
    DAY, Fixture, HOUR, SECOND, START, batch, contents, fields, rows, span, with_ttl_field,
};

const MAX: i64 = i64::MAX;

fn percentiles(fixture: &Fixture) -> Vec<i64> {
    let [segment] = &fixture.segments_at(Level::L1)[..] else { panic!("not one segment") };
    segment.expiration_time_by_percentile().to_vec()
}

fn seal_expiring(fixture: &Fixture, expiries: &[Option<i64>]) {
    fixture.seal(&batch((0..).zip(expiries).map(|(id, expiry)| (id, "", *expiry))));
}

#[test]
fn nine_rows_expire_through_a_day() {
    let fixture = Fixture::new(with_ttl_field());
    fixture.clock.set(START - DAY);
    let (at, last_second) = (|hours: i64| START + hours * HOUR, START + DAY - SECOND);
    let expiring = [at(0), at(1), at(2), at(3), at(4), last_second].map(Some);
    seal_expiring(&fixture, &[&[None; 3][..], &expiring].concat());
    assert_eq!(percentiles(&fixture), [at(1), at(3), last_second, MAX, MAX]);

    fixture.clock.set(at(1) - 1);
    assert_eq!(fixture.live_ids(), [0, 1, 2, 4, 5, 6, 7, 8]);
    assert_eq!(fixture.compact().unwrap().plans, 0);
    fixture.clock.set(at(1));
    assert_eq!(fixture.live_ids(), [0, 1, 2, 5, 6, 7, 8]);

    let report = fixture.compact().unwrap().report;
    assert_eq!((report.rows_in, report.rows_expired, report.rows_out), (9, 2, 7));
    let fixture = fixture.reopen();
    assert_eq!(fixture.stored_rows(), 7);
    assert_eq!(percentiles(&fixture), [at(3), at(4), MAX, MAX, MAX]);
    assert_eq!(fixture.live_ids(), [0, 1, 2, 5, 6, 7, 8]);
}

#[test]
fn percentiles_match_the_worked_examples() {
    let five_and_nulls = [&[Some(5)][..], &[None; 9]].concat();
    let one_to_ten: Vec<_> = (1..=10).map(Some).collect();
    let examples: [(&[Option<i64>], [i64; 5]); 7] = [
        (&[Some(100), Some(-5), Some(0), None, Some(200)], [100, 200, MAX, MAX, MAX]),
        (&[Some(10), Some(-1), Some(0), None, Some(20)], [10, 20, MAX, MAX, MAX]),
        (&[Some(7)], [7; 5]),
        (&[Some(30), Some(10), Some(20)], [10, 20, 20, 30, 30]),
        (&one_to_ten, [2, 4, 6, 8, 10]),
        (&five_and_nulls, [MAX; 5]),
        (&[None; 3], [MAX; 5]),
    ];
    for (values, expected) in examples {
        let fixture = Fixture::new(with_ttl_field());
        seal_expiring(&fixture, values);
        assert_eq!(percentiles(&fixture), expected, "{values:?}");
    }
    for schema in [fields(), fields().ttl(span(DAY))] {
        let fixture = Fixture::new(schema);
        seal_expiring(&fixture, &[Some(7)]);
        assert_eq!(percentiles(&fixture), [0; 0]);
    }
}

#[test]
fn null_zero_and_negative_never_expire_on_any_path() {
    let fixture = Fixture::new(with_ttl_field());
    let expiries = [None, Some(0), Some(-1), Some(i64::MIN), Some(1), Some(START), Some(START + 1)];
    fixture.insert(&batch((0..).zip(expiries).map(|(id, expiry)| (id, "", expiry)))).unwrap();
    assert_eq!(fixture.live_ids(), [0, 1, 2, 3, 6]);
    fixture.flush().unwrap();
    assert_eq!(fixture.live_ids(), [0, 1, 2, 3, 6]);
    assert!(fixture.snapshot().unwrap().get(5).unwrap().is_none());
    fixture.compaction().force().run().unwrap();
    assert_eq!((fixture.live_ids(), fixture.stored_rows()), (vec![0, 1, 2, 3, 6], 5));
}

#[test]
fn collection_ttl_expires_at_exactly_its_age() {
    let fixture = Fixture::new(fields().ttl(span(10 * DAY)));
    fixture.insert(&rows([1], "")).unwrap();
    fixture.advance(DAY);
    fixture.seal(&rows([2], ""));
    fixture.clock.set(START + 10 * DAY - 1);
    assert_eq!(fixture.live_ids(), [1, 2]);
    fixture.advance(1);
    assert_eq!(fixture.live_ids(), [2]);
    assert_eq!(fixture.compact().unwrap().report.rows_expired, 1);
    assert_eq!((fixture.live_ids(), fixture.stored_rows()), (vec![2], 1));
}

#[test]
fn an_old_snapshot_goes_by_the_clock_unless_frozen() {
    let fixture = Fixture::new(with_ttl_field());
    seal_expiring(&fixture, &[None, Some(START + HOUR)]);
    let snapshot = fixture.snapshot().unwrap();
    let frozen = snapshot.frozen();
    let preview = snapshot.as_of(Timestamp::from_unix_micros(START + HOUR)).unwrap();
    assert_eq!((contents(&snapshot).len(), contents(&preview).len()), (2, 1));
    fixture.advance(7 * DAY);
    assert_eq!((contents(&snapshot).len(), contents(&frozen).len()), (1, 2));
}

#[test]
fn a_clock_that_steps_back_revives_nothing_that_compaction_could_have_dropped() {
    let fixture = Fixture::new(with_ttl_field());
    seal_expiring(&fixture, &[None, Some(START + HOUR)]);
    fixture.advance(2 * HOUR);
    fixture.compact().unwrap();
    let before = fixture.insert(&batch([(5, "", Some(START + HOUR))])).unwrap();
    fixture.clock.set(START);
    let fixture = fixture.reopen();
    assert_eq!(fixture.live_ids(), [0, 5], "row 5 came after the compaction");
    assert!(fixture.insert(&rows([6], "")).unwrap() > before);
}

#[test]
fn each_fault_in_the_ttl_properties_has_its_own_message() {
    let other = Field::new("other", DataType::Timestamptz);
    for (schema, cause) in [
        (fields().ttl_field("missing"), "is not in the schema"),
        (fields().property("ttl_field", "text"), "must be TIMESTAMPTZ, but is VARCHAR"),
        (fields().ttl_field("ttl,text"), "must name one field"),
        (with_ttl_field().field(other).property("ttl_field", "other"), "only one TTL field"),
        (with_ttl_field().ttl(span(DAY)), "exclude each other"),
        (fields().property("collection.ttl.seconds", "soon"), "whole number of seconds"),
        (fields().ttl(span(SECOND / 2)), "whole number of seconds"),
    ] {
        let error = schema.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(cause), "{error}");
    }
    let aliased = fields().property("ttl_field", "ttl").build().unwrap();
    assert_eq!(aliased, with_ttl_field().build().unwrap());
}

#[test]
fn a_ttl_of_zero_is_refused_rather_than_taken_for_never() {
    let refusal = crate::support::fields().ttl(span(0)).build().unwrap_err();
    assert_eq!(refusal.kind(), ebbstore::ErrorKind::InvalidInput);
}
