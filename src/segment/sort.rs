//! Stable sorts of keys, each with what stands for its row.

use std::cmp::Ordering;

/// Deals the entries into buckets of equal key range, two to four for each entry. Where keys are
/// spread evenly that is the whole sort, with no comparison to mispredict.
/// A crowded bucket gets a merge sort, which makes use of any sorted runs in it.
pub(super) fn sort_ints<T: Copy + Default>(entries: Vec<(i64, T)>) -> Vec<(i64, T)> {
    let widen = |(low, high): (i64, i64), entry: &(i64, _)| (low.min(entry.0), high.max(entry.0));
    let (low, high) = entries.iter().fold((i64::MAX, i64::MIN), widen);
    let Some(spread) = high.abs_diff(low).checked_div(entries.len() as u64 * 4) else {
        return entries;
    };
    let shift = u64::BITS - spread.leading_zeros();
    let bucket = |key: i64| (key.wrapping_sub(low) as u64 >> shift) as usize;

    let mut ends = vec![0u32; bucket(high) + 1];
    entries.iter().for_each(|entry| ends[bucket(entry.0)] += 1);
    ends.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    let mut dealt = vec![(0, T::default()); entries.len()];
    for entry in entries {
        let end = &mut ends[bucket(entry.0)];
        dealt[*end as usize] = entry;
        *end += 1;
    }
    if shift > 0 {
        let buckets = dealt.chunk_by_mut(|a, b| bucket(a.0) == bucket(b.0));
        buckets.for_each(|entries| entries.sort_by_key(|entry| entry.0));
    }
    dealt
}

/// Sorts rows whose keys lie between two extremes. Each comes back with its [`Words`] word.
pub(super) fn sort_texts<'a, T: Copy + Default>(
    extremes: Option<(&str, &str)>,
    rows: impl Iterator<Item = T>,
    key_of: impl Fn(T) -> &'a str,
) -> Vec<(i64, T)> {
    let words = extremes.map_or_else(Words::default, |(low, high)| Words::between(low, high));
    let mut sorted = sort_ints(rows.map(|row| (words.of(key_of(row)), row)).collect());
    for tied in sorted.chunk_by_mut(|a, b| a.0 == b.0).filter(|tied| tied.len() > 1) {
        tied.sort_by_key(|entry| key_of(entry.1));
    }
    sorted
}

/// Integers that stand for the text keys of some range: the eight bytes after what all of those
/// start with. A lesser word means a lesser key, and only equal ones leave text to compare.
#[derive(Clone, Copy, Default)]
pub(super) struct Words {
    shared_bytes: usize,
}

impl Words {
    pub fn between(low: &str, high: &str) -> Self {
        Self { shared_bytes: low.bytes().zip(high.bytes()).take_while(|(a, b)| a == b).count() }
    }

    #[inline]
    pub fn of(self, key: &str) -> i64 {
        let rest = key.as_bytes().get(self.shared_bytes..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(bytes) => u64::from_be_bytes(*bytes),
            None => rest.iter().rev().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56),
        };
        word.cast_signed() ^ i64::MIN
    }
}

/// As `Ord`, but most pairs differ within a few words, and are settled without a call.
#[inline]
pub(super) fn compare_texts(a: &str, b: &str) -> Ordering {
    let mut words = a.as_bytes().as_chunks().0.iter().zip(b.as_bytes().as_chunks().0);
    match words.find(|(a, b)| a != b) {
        Some((&a, &b)) => u64::from_be_bytes(a).cmp(&u64::from_be_bytes(b)),
        None => a.cmp(b),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn dealing_is_a_stable_sort(
            keys in prop_oneof![vec(-40..40i64, 0..99), vec(prop_oneof![-9..9i64, any::<i64>()], 0..99)],
        ) {
            let mut entries: Vec<_> = keys.into_iter().zip(0..).collect();
            let dealt = super::sort_ints(entries.clone());
            entries.sort();
            prop_assert_eq!(dealt, entries);
        }

        #[test]
        fn text_is_sorted_stably_whatever_it_shares(
            prefix in "a{0,12}",
            rests in vec("(b{8})?[\\x00bcé]{0,10}", 0..99),
        ) {
            let keys: Vec<_> = rests.iter().map(|rest| format!("{prefix}{rest}")).collect();
            let texts = || keys.iter().map(String::as_str);
            let sorted = super::sort_texts(texts().min().zip(texts().max()), 0..keys.len(), |at| &keys[at]);
            let mut expected = Vec::from_iter(0..keys.len());
            expected.sort_by_key(|&at| &keys[at]);
            prop_assert_eq!(Vec::from_iter(sorted.iter().map(|entry| entry.1)), expected);
        }
    }
}
