use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const NOW: i64 = 1_000_000;

/// The remaining lives in each window.
fn deal(lives: impl IntoIterator<Item = i64>, segment_cost: u64) -> Vec<Vec<i64>> {
    let lives: Vec<_> = lives.into_iter().collect();
    let expiries: Vec<_> = lives.iter().map(|life| life.saturating_add(NOW)).collect();
    let windows = Histogram::new(NOW).with(&expiries).windows(segment_cost);
    let members = |window| {
        let rows = windows.select(window, &expiries).into_bits(lives.len());
        rows.set_indices().map(|row| lives[row]).collect()
    };
    (0..windows.count()).map(members).collect()
}

#[test]
fn later_windows_are_wider() {
    let widths: Vec<_> = deal(1..=100_000, 0).iter().map(Vec::len).collect();
    let (_, whole) = widths.split_last().unwrap();
    assert!((8..=12).contains(&widths.len()), "{widths:?}");
    assert!(whole.is_sorted() && whole[0] * 4 < whole[whole.len() - 1], "{widths:?}");
}

#[test]
fn lives_that_are_alike_share_a_window() {
    assert_eq!(deal(100_000..110_000, 0).len(), 1);
    assert_eq!(deal([NEVER; 9], 0).len(), 1);
}

#[test]
fn the_dead_each_tier_and_one_lasting_row_stay_apart() {
    let tiers = [vec![-5; 100], vec![24; 500], vec![120; 400], vec![NEVER]];
    assert_eq!(deal(tiers.concat(), 0), tiers);
}

#[test]
fn a_distant_date_pins_no_other_row() {
    for distant_rows in [1, 5000] {
        let tiers = [vec![24; 500], vec![120; 400], vec![1 << 57; distant_rows]];
        assert_eq!(deal(tiers.concat(), 0), tiers);
    }
}

#[test]
fn a_few_rows_wait_for_later_ones_where_a_segment_would_cost_more() {
    let lives = [vec![24; 100], vec![120; 400], vec![NEVER]].concat();
    assert_eq!([79, 80, u64::MAX].map(|cost| deal(lives.clone(), cost).len()), [3, 2, 2]);
}

proptest! {
    #[test]
    fn each_row_is_in_one_of_a_few_ascending_windows(
        lives in vec((any::<i64>(), 0..64u32).prop_map(|(life, shift)| life >> shift), 1..300),
    ) {
        let mut windows = deal(lives.clone(), 0);
        prop_assert!(windows.len() <= MAX_WINDOWS && windows.iter().all(|rows| !rows.is_empty()));
        windows.iter_mut().for_each(|rows| rows.sort());
        let mut lives = lives;
        lives.sort();
        prop_assert_eq!(windows.concat(), lives);
    }
}
