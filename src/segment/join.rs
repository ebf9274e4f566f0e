//! Finding the keys that two sorted columns share.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{Array, StringArray};

use super::keys::{Keys, gallop, partition_point};
use super::sort::Words;
use crate::kernels::touch;

/// Below this many keys, a sieve costs more than it saves.
const SIEVE_MIN_KEYS: usize = 64;
/// Past this ratio of lengths, skipping through the longer side beats reading all of it.
const SIEVE_MAX_RATIO: usize = 64;
const SIEVE_BITS_PER_KEY: usize = 32;

/// Calls `found` with the positions on each side of every key that both have, in ascending order.
/// `sieve` belongs to `right`, and is kept for its next join.
pub(super) fn join(
    left: &Keys,
    right: &Keys,
    sieve: &LazySieve,
    found: impl FnMut(Range<usize>, Range<usize>),
) {
    let is_enough = |keys: usize, other: usize| keys >= SIEVE_MIN_KEYS.max(other / SIEVE_MAX_RATIO);
    let probes = sieve.probes.fetch_add(left.len(), Relaxed).saturating_add(left.len());
    let is_worth_a_sieve = is_enough(right.len(), left.len()) && is_enough(probes, right.len());
    let sieve = &sieve.built;
    match (left, right) {
        (Keys::Int(a), Keys::Int(b)) if is_worth_a_sieve => {
            sieve.get_or_init(|| Sieve::of(b)).join(a, b, found);
        }
        (Keys::Text(a), Keys::Text(b)) if is_worth_a_sieve => {
            sieve.get_or_init(|| Sieve::of_text(b)).join_text(a, b, found);
        }
        (Keys::Int(a), Keys::Int(b)) => {
            leapfrog((a.len(), |at| a[at]), (b.len(), |at| b[at]), found)
        }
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

/// A sieve that is built once enough keys have been looked for, in one join or in many.
#[derive(Default)]
pub(super) struct LazySieve {
    built: OnceLock<Sieve>,
    probes: AtomicUsize,
}

/// Sorted keys, marked in a bitmap over their range.
///
/// A merge of interleaved keys mispredicts every other branch. With a sieve, only the keys that
/// meet a mark are looked up. Integers walk the bitmap in order, so it needs no cache.
pub(super) struct Sieve {
    low: i64,
    high: i64,
    /// 1 for integers. The words of text crowd into a few parts of their range, and are hashed.
    multiplier: u64,
    shift: u32,
    marks: Vec<u64>,
    /// Of text keys.
    words: Vec<i64>,
}

impl Sieve {
    /// The heap that one takes, at most.
    pub fn bytes_per_key(is_text: bool) -> usize {
        SIEVE_BITS_PER_KEY / 8 + if is_text { size_of::<i64>() } else { 0 }
    }

    /// There is at least one key.
    fn of(keys: &[i64]) -> Self {
        Self::marking(keys, 1, keys[keys.len() - 1].abs_diff(keys[0]))
    }

    fn of_text(keys: &StringArray) -> Self {
        let words = Words::between(keys.value(0), keys.value(keys.len() - 1));
        let words: Vec<_> = (0..keys.len()).map(|at| words.of(keys.value(at))).collect();
        let marked = Self::marking(&words, 0x9E37_79B9_7F4A_7C15, u64::MAX);
        Self { words, ..marked }
    }

    /// `width` is the greatest that a key can be, once it is counted from the first and multiplied.
    fn marking(keys: &[i64], multiplier: u64, width: u64) -> Self {
        let (low, high) = (keys[0], keys[keys.len() - 1]);
        let shift = u64::BITS - (width / (keys.len() * SIEVE_BITS_PER_KEY) as u64).leading_zeros();
        let marks = vec![0u64; (width >> shift) as usize / 64 + 1];
        let mut sieve = Self { low, high, multiplier, shift, marks, words: Vec::new() };
        for &key in keys {
            let slot = sieve.slot(key);
            sieve.marks[slot / 64] |= 1 << (slot % 64);
        }
        sieve
    }

    #[inline]
    fn slot(&self, key: i64) -> usize {
        (key.wrapping_sub(self.low).cast_unsigned().wrapping_mul(self.multiplier) >> self.shift)
            as usize
    }

    fn join_text(
        &self,
        probes: &StringArray,
        own: &StringArray,
        mut found: impl FnMut(Range<usize>, Range<usize>),
    ) {
        let (low, high) = (own.value(0), own.value(own.len() - 1));
        let start = partition_point(0..probes.len(), |at| probes.value(at) < low);
        let end = partition_point(start..probes.len(), |at| probes.value(at) <= high);
        let words = Words::between(low, high);
        let near: Vec<_> = (start..end).map(|at| words.of(probes.value(at))).collect();
        self.join(&near, &self.words, |left, right| {
            let (l, r) = (start + left.start, right.start);
            leapfrog(
                (left.len(), |at| probes.value(l + at)),
                (right.len(), |at| own.value(r + at)),
                |left, right| found(l + left.start..l + left.end, r + right.start..r + right.end),
            );
        });
    }

    fn join(&self, probes: &[i64], own: &[i64], mut found: impl FnMut(Range<usize>, Range<usize>)) {
        let &Self { low, high, ref marks, .. } = self;
        let mark = |key: i64| {
            let slot = self.slot(key);
            marks.get(slot / 64).map_or(0, |word| word >> (slot % 64) & 1)
        };
        let near = probes.partition_point(|&k| k < low)..probes.partition_point(|&k| k <= high);
        if near.is_empty() {
            return;
        }
        let (first, last) = (probes[near.start], probes[near.end - 1]);
        let (mut own_at, mut next) = (own.partition_point(|&key| key < first), near.start);
        // The lookups below skip about, and would each wait for memory.
        let reached = &own[own_at..own.partition_point(|&key| key <= last)];
        if reached.len() / SIEVE_MAX_RATIO <= near.len() {
            touch(reached);
        }
        for (block, keys) in probes[near.clone()].chunks(64).enumerate() {
            // Forwards, which is the way that the processor reads ahead.
            let marked = keys.iter().fold(0, |bits, &key| bits >> 1 | mark(key) << 63);
            let mut marked = marked >> (64 - keys.len());
            while marked != 0 {
                let probe = near.start + block * 64 + marked.trailing_zeros() as usize;
                marked &= marked - 1;
                if probe < next {
                    continue;
                }
                let key = probes[probe];
                let start = gallop(own_at..own.len(), |at| own[at] < key);
                own_at = gallop(start..own.len(), |at| own[at] == key);
                next = gallop(probe + 1..near.end, |at| probes[at] == key);
                if start < own_at {
                    found(probe..next, start..own_at);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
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
                join(&left, &right, &LazySieve::default(), |l, r| pairs.push((l, r)));
                prop_assert_eq!(&pairs, &expected);
            }
        }
    }
}
