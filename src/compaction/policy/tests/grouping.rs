//! Which grouped segments wait, and which are merged.

use super::*;
use crate::compaction::Grouping;

/// A grouped segment that loses a row each second after `start`.
fn window(id: i64, start: i64) -> SegmentInfo {
    SegmentInfo { is_grouped: true, ..segment(id).expiring(start + 1..=start + 100) }
}

/// Segments whose rows never expire.
fn ballast(count: i64) -> impl Iterator<Item = SegmentInfo> {
    let percentiles = Some(Percentiles { field: TTL, earliest: NEVER, fifths: [NEVER; 5] });
    (1000..1000 + count).map(move |id| SegmentInfo { percentiles, ..segment(id) })
}

fn beside_ballast(info: SegmentInfo) -> Vec<SegmentInfo> {
    ballast(9).chain([info]).collect()
}

fn schema() -> Schema {
    by_field().build().unwrap()
}

/// The inputs and the layout of each plan, with sizes in KB: 800 is large enough to group.
fn merges(segments: &[SegmentInfo], now: i64) -> Vec<(Vec<i64>, Grouping)> {
    const SCALE: u64 = 1000;
    let policy = Policy::default().max_segment_bytes(24_000 * SCALE);
    let scaled = |info: &SegmentInfo| info.clone().sized(info.memory_bytes() * SCALE);
    let segments: Vec<_> = segments.iter().map(scaled).collect();
    let plans = policy.plan(&schema(), &segments, second(now)).unwrap();
    plans.iter().map(|plan| (outline(plan).2, plan.grouping)).collect()
}

#[test]
fn a_window_is_dropped_at_its_last_percentile_and_any_other_segment_is_due_at_its_first() {
    let first = |policy, info| first_due(&policy, &schema(), &beside_ballast(info));
    assert_eq!(first(Policy::default(), window(1, 100)), Some((200, Reason::AllExpired)));
    let as_ever = Some((120, Reason::ExpiredShare));
    assert_eq!(first(Policy::default().group_by_expiry(false), window(1, 100)), as_ever);
    let ungrouped = SegmentInfo { is_grouped: false, ..window(1, 100) };
    assert_eq!(first(Policy::default(), ungrouped), as_ever);
}

#[test]
fn a_window_waits_until_the_whole_collection_reaches_the_ratio() {
    let first = |ratio, others| {
        let elsewhere = ballast(others).map(|info| info.in_partition(2));
        let segments: Vec<_> = elsewhere.chain([window(1, 100)]).collect();
        first_due(&Policy::default().expired_ratio(ratio), &schema(), &segments).unwrap()
    };
    let expected = [120, 140, 180, 180].map(|at| (at, Reason::ExpiredShare));
    assert_eq!([first(0.2, 0), first(0.2, 1), first(0.2, 3), first(0.4, 1)], expected);
}

#[test]
fn past_the_ratio_the_deadest_go_first_and_no_more_than_need_to() {
    // 30, 90, 40 and 50% dead.
    let windows = [window(1, 170), window(2, 110), window(3, 160), window(4, 150)];
    let rewritten = |others| {
        let segments: Vec<_> = ballast(others).chain(windows.clone()).collect();
        merges(&segments, 200).into_iter().flat_map(|plan| plan.0).collect::<Vec<_>>()
    };
    assert_eq!([7, 6, 3, 1].map(rewritten), [vec![], vec![2], vec![2, 4], vec![2, 3, 4]]);
}

#[test]
fn the_purge_deadline_does_not_wait() {
    let schema = by_field().purge_within(seconds(10)).build().unwrap();
    let first = |info| first_due(&Policy::default(), &schema, &beside_ballast(info));
    assert_eq!(first(window(1, 100)), Some((110, Reason::PurgeDeadline)));
    assert_eq!(first(window(1, 100).deleting(1, 30)), Some((39, Reason::PurgeDeadline)));
}

#[test]
fn replaced_rows_wait_too_until_they_are_half_unless_the_ratio_is_stricter() {
    let first = |ratio, deletes| {
        let segments = beside_ballast(window(1, 100).deleting(deletes, 30));
        first_due(&Policy::default().deleted_ratio(ratio), &schema(), &segments).unwrap()
    };
    assert_eq!(first(0.2, 49), (200, Reason::AllExpired));
    assert_eq!([first(0.2, 50), first(0.1, 10)], [(30, Reason::DeletedShare); 2]);
    let alone = [window(1, 100).deleting(20, 30)];
    assert_eq!(first_due(&Policy::default(), &schema(), &alone), Some((30, Reason::DeletedShare)));
}

#[test]
fn sixty_windows_are_left_alone_and_past_that_only_like_ones_are_joined() {
    // The odd ones live three times as long, so joining those saves more.
    let segments: Vec<_> = (1..=61).map(|id| window(id, 10_000 + id % 2 * 20_000)).collect();
    assert_eq!(merges(&segments[..60], 20), []);
    let odd: Vec<_> = (1..60).step_by(2).collect();
    assert_eq!(merges(&segments, 20), [(odd, Grouping::Join)]);
}

#[test]
fn what_is_about_to_be_dropped_or_a_quarter_of_the_maximum_is_not_merged() {
    let all = |bytes| Vec::from_iter((1..=99).map(|id| window(id, 7910).sized(bytes)));
    assert_eq!([7009, 7010].map(|now| merges(&all(800), now).is_empty()), [false, true]);
    assert_eq!([5999, 6000].map(|bytes| merges(&all(bytes), 20).is_empty()), [false, true]);
}

fn mixed(id: i64, start: i64) -> SegmentInfo {
    segment(id).expiring((1..=100).map(|row| start + row * 100))
}

fn split_inputs(segments: &[SegmentInfo], now: i64) -> Vec<i64> {
    match &merges(segments, now)[..] {
        [] => Vec::new(),
        [(inputs, Grouping::Split { .. })] => inputs.clone(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn mixed_segments_are_split_together_once_one_is_due_in_a_crowd() {
    let all = |count| Vec::from_iter((1..=count).map(|id| mixed(id, id)));
    assert_eq!(split_inputs(&all(11), 2000), [0; 0]);
    assert_eq!(split_inputs(&all(11), 2001), Vec::from_iter(1..=11));
    assert_eq!(split_inputs(&all(10), 2001), [1]);
    assert_eq!(split_inputs(&all(61), 20), Vec::from_iter(1..=61));
}

#[test]
fn eleven_segments_too_small_to_group_are_merged_as_ever() {
    let all = |count| Vec::from_iter((1..=count).map(|id| mixed(id, 0).sized(374)));
    assert_eq!([10, 11].map(|count| split_inputs(&all(count), 20).len()), [0, 11]);
    assert_eq!(merges(&all(1), 2000), [(vec![1], Grouping::Off)]);
}

#[test]
fn lasting_segments_merge_among_themselves_and_a_forced_plan_groups_nothing() {
    let segments: Vec<_> = ballast(11).chain([window(1, 100)]).collect();
    assert_eq!(merges(&segments, 20), [(Vec::from_iter(1000..1011), Grouping::Off)]);
    let forced = Policy::default().plan_all(&schema(), &segments, second(20)).unwrap();
    assert_eq!(
        Vec::from_iter(forced.iter().map(|p| (p.inputs.len(), p.grouping))),
        [(12, Grouping::Off)]
    );
}
