//! When one segment falls due.

use std::slice::from_ref;

use super::*;

fn by_default(schema: SchemaBuilder, info: SegmentInfo) -> Option<(i64, Reason)> {
    first_due(&Policy::default(), &schema.build().unwrap(), &[info])
}

#[test]
fn the_expired_ratio_is_rounded_down_to_a_fifth() {
    // One row expires each second from 101 on, but the last lives on.
    let (schema, info) = (by_field().build().unwrap(), [segment(1).expiring(101..200)]);
    let share = |ratio| first_due(&Policy::default().expired_ratio(ratio), &schema, &info);
    for (ratios, percent) in [
        (&[f64::NAN, -1.0, 0.0, 0.19, 0.2, 0.39][..], 20),
        (&[0.4, 0.59], 40),
        (&[0.6, 3.0 * 0.2, 0.7 - 0.1, 0.79], 60),
        (&[0.8, 0.1 + 0.7, 0.99], 80),
    ] {
        for &ratio in ratios {
            assert_eq!(share(ratio), Some((100 + percent, Reason::ExpiredShare)), "{ratio}");
        }
    }
    assert_eq!([share(1.0), share(7.0)], [None, None]);
}

#[test]
fn twenty_expired_rows_of_a_hundred_are_due_and_nineteen_never() {
    assert_eq!(by_default(by_field(), segment(1).expiring([50; 19])), None);
    assert_eq!(
        by_default(by_field(), segment(1).expiring([50; 20])),
        Some((50, Reason::ExpiredShare))
    );
}

#[test]
fn never_does_not_come_even_at_the_end_of_time() {
    let schema = by_field().purge_within(seconds(10)).build().unwrap();
    let percentiles = Some(Percentiles { field: TTL, earliest: NEVER, fifths: [NEVER; 5] });
    assert_eq!(Policy::default().triggers(&schema, &SegmentInfo { percentiles, ..segment(1) }), []);
}

#[test]
fn percentiles_that_are_missing_or_of_another_field_are_only_refreshed() {
    let (schema, info) = (by_field().build().unwrap(), segment(1).expiring([50; 99]));
    let of_other = info.percentiles.map(|own| Percentiles { field: TIMESTAMP_FIELD, ..own });
    for percentiles in [None, of_other] {
        let info = [SegmentInfo { percentiles, ..info.clone() }];
        let refresh = (Kind::Refresh, Reason::StalePercentiles, vec![1]);
        assert_eq!(due(&Policy::default(), &schema, &info, 999), [refresh]);
    }
    assert_eq!(by_default(fields(), info), None, "without a rule, they mean nothing");
}

#[test]
fn a_collection_ttl_goes_by_the_share_of_write_times() {
    let fifths = [20, 30, 40, 50, 60].map(|written| written * SECOND);
    let percentiles = Percentiles { field: TIMESTAMP_FIELD, earliest: WRITTEN * SECOND, fifths };
    let info = SegmentInfo { percentiles: Some(percentiles), ..segment(1) }
        .with_chunk(|chunk| chunk.times.last = second(60));
    let schema = || fields().ttl(seconds(100));
    assert_eq!(by_default(schema(), info.clone()), Some((120, Reason::ExpiredShare)));
    let with_deadline = schema().purge_within(seconds(0));
    assert_eq!(by_default(with_deadline, info), Some((110, Reason::PurgeDeadline)));
}

#[test]
fn twenty_deleted_rows_of_a_hundred_are_due_from_the_delete_that_tips_it() {
    assert_eq!(by_default(fields(), segment(1).deleting(19, 30)), None);
    let info = segment(1).deleting(5, 70).deleting(19, 30).deleting(1, 40);
    assert_eq!(by_default(fields(), info.clone()), Some((40, Reason::DeletedShare)));
    let at_ratio =
        |ratio| first_due(&Policy::default().deleted_ratio(ratio), &plain(), from_ref(&info));
    assert_eq!([at_ratio(0.25), at_ratio(0.26)], [Some((70, Reason::DeletedShare)), None]);
}

#[test]
fn delta_logs_are_due_past_ten_mebibytes() {
    let with_bytes = |total: u64| {
        [segment(1).deleting(1, 20).deleting(1, 30).with_log(|log| log.file.size = total - 100)]
    };
    let too_large = Some((30, Reason::DeltaLogBytes));
    assert_eq!(first_due(&Policy::default(), &plain(), &with_bytes(10 << 20)), None);
    assert_eq!(first_due(&Policy::default(), &plain(), &with_bytes((10 << 20) + 1)), too_large);
    assert_eq!(
        first_due(&Policy::default().max_delta_bytes(199), &plain(), &with_bytes(200)),
        too_large
    );
}

#[test]
fn delta_logs_are_due_past_two_hundred_unless_a_rewrite_left_them_so() {
    let with_logs = |own: usize, added: usize| {
        let large = segment(1).with_chunk(|chunk| chunk.rows = 100_000);
        let add_own =
            |info: SegmentInfo, _| info.deleting(1, 20).with_log(|l| l.log_id = FIRST_LOG_ID);
        (0..added).fold((0..own).fold(large, add_own), |info, _| info.deleting(1, 20))
    };
    // Joining logs drops nothing, so it does not wait for the retention.
    let reason = |info| by_default(fields().retention(seconds(500)), info);
    assert_eq!(reason(with_logs(0, 200)), None);
    assert_eq!(reason(with_logs(0, 201)), Some((0, Reason::DeltaLogCount)));
    assert_eq!(reason(with_logs(150, 150)), None);
    assert_eq!(reason(with_logs(150, 151)), Some((0, Reason::DeltaLogCount)));
    let strict = Policy::default().max_delta_logs(2);
    assert_eq!(first_due(&strict, &plain(), &[with_logs(0, 3)]), Some((0, Reason::DeltaLogCount)));
}

#[test]
fn retention_delays_whatever_would_drop_a_row() {
    let schema = || by_field().retention(seconds(500));
    let lasting = || segment(1).expiring([90_000]);
    assert_eq!(
        by_default(schema(), segment(1).expiring([50; 20])),
        Some((550, Reason::ExpiredShare))
    );
    assert_eq!(
        by_default(schema(), segment(1).expiring([50; 100])),
        Some((550, Reason::AllExpired))
    );
    assert_eq!(by_default(schema(), lasting().deleting(20, 30)), Some((530, Reason::DeletedShare)));
    assert_eq!(by_default(schema(), lasting().unsorted()), Some((0, Reason::Unsorted)));
}

#[test]
fn one_dead_row_is_due_with_a_tenth_of_the_purge_deadline_to_spare() {
    let schema = by_field().retention(seconds(500)).purge_within(seconds(1000));
    let expired = segment(1).expiring([50]);
    let deleted = segment(1).expiring([90_000]).deleting(1, 70).deleting(1, 80);
    let deleted = deleted.with_log(|log| log.times.first = second(60));
    for (info, died) in [(expired, 50), (deleted, 60)] {
        let deadline = died + 500 + 900;
        assert_eq!(
            by_default(schema.clone(), info.clone()),
            Some((deadline, Reason::PurgeDeadline))
        );
        let schema = schema.clone().build().unwrap();
        let triggers = Policy::default().triggers(&schema, &info);
        assert_eq!(triggers.iter().map(|t| t.due_at(&schema)).min(), Some(deadline * SECOND));
    }
}

/// `before` until second 100, and `after` from then on.
fn changed(before: SchemaBuilder, after: SchemaBuilder) -> Schema {
    before
        .build()
        .unwrap()
        .changed_to(&after.build().unwrap(), &Default::default(), Moment::at(second(100)))
        .unwrap()
}

#[test]
fn rows_that_a_former_rule_expired_are_due_once() {
    let schema = changed(by_field(), fields());
    let first = |info| first_due(&Policy::default(), &schema, &[info]);
    let cleaned_at =
        |at| SegmentInfo { cleaned_at: Moment::at(second(at)), ..segment(1).expiring([100]) };
    assert_eq!(first(cleaned_at(99)), Some((100, Reason::ExpiredUnderFormerRule)));
    assert_eq!(first(cleaned_at(100)), None);
    assert_eq!(first(segment(1).expiring([101; 100])), None);
    let written_after = |chunk: &mut ChunkInfo| chunk.times = TimeRange::of(&[second(100).raw()]);
    assert_eq!(first(segment(1).expiring([50; 100]).with_chunk(written_after)), None);
}

#[test]
fn the_purge_deadline_holds_for_a_former_rule() {
    let schema = changed(by_field(), fields().purge_within(seconds(10)));
    let info = segment(1).expiring([50]);
    assert_eq!(
        first_due(&Policy::default(), &schema, from_ref(&info)),
        Some((59, Reason::PurgeDeadline))
    );
    // A bound that a rewrite has not moved must not make it due again at once.
    let info = [SegmentInfo { cleaned_at: Moment::at(second(60)), ..info }];
    assert_eq!([69, 70].map(|now| due(&Policy::default(), &schema, &info, now).len()), [0, 1]);
}

#[test]
fn a_new_rule_drops_nothing_before_the_horizon_reaches_its_start() {
    let schema = changed(fields(), by_field().retention(seconds(500)));
    let first = first_due(&Policy::default(), &schema, &[segment(1).expiring([50; 20])]);
    assert_eq!(first, Some((600, Reason::ExpiredShare)));
}
