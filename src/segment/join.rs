//! Finding the keys that two sorted columns share.

use std::ops::Range;

use super::keys::{Keys, gallop};

/// Below this many keys on either side, a sieve costs more than it saves.
const SIEVE_MIN_KEYS: usize = 64;
/// Past this ratio of lengths, skipping through the longer side beats reading all of it.
const SIEVE_MAX_RATIO: usize = 64;
const SIEVE_BITS_PER_KEY: u64 = 64;

/// Calls `found` with the positions on each side of every key that both have, in ascending order.
pub(super) fn join(left: &Keys, right: &Keys, mut found: impl FnMut(Range<usize>, Range<usize>)) {
    match (left, right) {
        (Keys::Int(left), Keys::Int(right)) if left.len() <= right.len() => {
            join_ints(left, right, found);
        }
        (Keys::Int(left), Keys::Int(right)) => join_ints(right, left, |r, l| found(l, r)),
        (Keys::Text(a), Keys::Text(b)) => {
            leapfrog((left.len(), |at| a.value(at)), (right.len(), |at| b.value(at)), found);
        }
        _ => {}
    }
}

fn leapfrog<K: Ord + Copy>(
    (left_len, left): (usize, impl Fn(usize) -> K),
    (right_len, right): (usize, impl Fn(usize) -> K),
    mut found: impl FnMut(Range<usize>, Range<usize>),
) {
    let (mut l, mut r) = (0, 0);
    while l < left_len && r < right_len {
        let (left_key, right_key) = (left(l), right(r));
        match left_key.cmp(&right_key) {
            std::cmp::Ordering::Less => l = gallop(l + 1..left_len, |at| left(at) < right_key),
            std::cmp::Ordering::Greater => r = gallop(r + 1..right_len, |at| right(at) < left_key),
            std::cmp::Ordering::Equal => {
                let left_end = gallop(l + 1..left_len, |at| left(at) == left_key);
                let right_end = gallop(r + 1..right_len, |at| right(at) == left_key);
                found(l..left_end, r..right_end);
                (l, r) = (left_end, right_end);
            }
        }
    }
}

/// A merge of interleaved keys mispredicts every other branch. So the short side marks its keys in
/// a bitmap over their range, and only the long side's keys that meet a mark are looked up. Both
/// sides walk the bitmap in order, so it needs no cache.
fn join_ints(short: &[i64], long: &[i64], mut found: impl FnMut(Range<usize>, Range<usize>)) {
    let (Some(&low), Some(&high)) = (short.first(), short.last()) else { return };
    if short.len() < SIEVE_MIN_KEYS || long.len() / SIEVE_MAX_RATIO > short.len() {
        return leapfrog((short.len(), |at| short[at]), (long.len(), |at| long[at]), found);
    }
    let width = high.abs_diff(low);
    let shift = u64::BITS - (width / (short.len() as u64 * SIEVE_BITS_PER_KEY)).leading_zeros();
    let slot = |key: i64| (key.wrapping_sub(low) as u64 >> shift) as usize;
    let mut marks = vec![0u64; (width >> shift) as usize / 64 + 1];
    for slot in short.iter().map(|&key| slot(key)) {
        if let Some(word) = marks.get_mut(slot / 64) {
            *word |= 1 << (slot % 64);
        }
    }
    let mark = |key: i64| {
        let slot = slot(key);
        marks.get(slot / 64).map_or(0, |word| word >> (slot % 64) & 1)
    };
    let near = long.partition_point(|&key| key < low)..long.partition_point(|&key| key <= high);
    let (mut s, mut next) = (0, near.start);
    for (block, keys) in long[near.clone()].chunks(64).enumerate() {
        let mut marked = keys.iter().rev().fold(0, |bits, &key| bits << 1 | mark(key));
        while marked != 0 {
            let l = near.start + block * 64 + marked.trailing_zeros() as usize;
            marked &= marked - 1;
            if l < next {
                continue;
            }
            let key = long[l];
            s = gallop(s..short.len(), |at| short[at] < key);
            let short_end = gallop(s..short.len(), |at| short[at] == key);
            next = gallop(l + 1..near.end, |at| long[at] == key);
            if s < short_end {
                found(s..short_end, l..next);
            }
            s = short_end;
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn sorted_keys() -> impl Strategy<Value = Vec<i64>> {
        let extremes = prop_oneof![-50..50i64, Just(i64::MIN), Just(i64::MAX), any::<i64>()];
        prop_oneof![vec(-300..300i64, 0..300), vec(extremes, 0..300)].prop_map(|mut keys| {
            keys.sort_unstable();
            keys
        })
    }

    proptest! {
        #[test]
        fn finds_exactly_the_shared_keys(left in sorted_keys(), right in sorted_keys()) {
            let span = |keys: &[i64], key| {
                keys.partition_point(|&k| k < key)..keys.partition_point(|&k| k <= key)
            };
            let shared = left.iter().filter(|key| right.contains(key));
            let mut expected: Vec<_> = shared.map(|&k| (span(&left, k), span(&right, k))).collect();
            expected.dedup();

            let ints = |keys: &[i64]| Keys::Int(keys.to_vec().into());
            let texts = |keys: &[i64]| {
                let ordered = keys.iter().map(|key| format!("{:020}", key.abs_diff(i64::MIN)));
                Keys::Text(StringArray::from_iter_values(ordered))
            };
            for (left, right) in [(ints(&left), ints(&right)), (texts(&left), texts(&right))] {
                let mut pairs = Vec::new();
                join(&left, &right, |l, r| pairs.push((l, r)));
                prop_assert_eq!(&pairs, &expected);
            }
        }
    }
}
