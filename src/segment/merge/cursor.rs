//! A position in one input of a merge, and the ordering of rows from many.

use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use crate::segment::Pick;
use crate::segment::key_index::KeyIndex;
use crate::segment::keys::{KeyRef, Keys, gallop};

/// The selected rows of one chunk, in order of key, that have not been merged yet.
pub(super) struct Cursor {
    /// A position in the merge's sources.
    pub source: usize,
    index: Arc<KeyIndex>,
    /// Those of the selected rows, in the index.
    positions: Vec<u32>,
    next: usize,
}

impl Cursor {
    pub fn new(index: Arc<KeyIndex>, selected: &BooleanBuffer) -> Self {
        /// With fewer than one row in so many selected, sorting those beats a pass over all.
        const SPARSE: usize = 8;
        let count = selected.count_set_bits();
        let mut positions = Vec::with_capacity(count);
        match index.order() {
            None => selected.set_indices_u32().for_each(|row| positions.push(row)),
            Some(order) if count * SPARSE < order.len() => {
                let of_row = index.positions();
                positions.extend(selected.set_indices().map(|row| of_row[row]));
                positions.sort_unstable();
            }
            Some(order) => positions.extend(
                (0..order.len() as u32).filter(|&at| selected.value(index.row(at as usize))),
            ),
        }
        Self { source: 0, index, positions, next: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.next == self.positions.len()
    }

    fn key(&self, at: usize) -> KeyRef<'_> {
        self.index.sorted.get(self.positions[at] as usize)
    }

    /// The key that lies `step` rows on, or the last one.
    pub fn key_ahead(&self, step: usize) -> KeyRef<'_> {
        self.key((self.next + step).min(self.positions.len() - 1))
    }

    fn span_through(&self, bound: KeyRef<'_>) -> Range<usize> {
        self.next..gallop(self.next..self.positions.len(), |at| self.key(at) <= bound)
    }
}

/// Moves every cursor past `bound`, and appends the rows passed in order of key.
pub(super) fn advance(cursors: &mut [Cursor], bound: KeyRef<'_>, picks: &mut Vec<Pick>) {
    let spans: Vec<_> = cursors.iter().map(|cursor| cursor.span_through(bound)).collect();
    let total: usize = spans.iter().map(Range::len).sum();
    let (mut ints, mut texts) = (Vec::new(), Vec::new());
    for (cursor, span) in cursors.iter().zip(&spans) {
        let positions = cursor.positions[span.clone()].iter().map(|&at| at as usize);
        let pick = |at| Pick::new(cursor.source, cursor.index.row(at));
        match &cursor.index.sorted {
            _ if span.len() == total => picks.extend(positions.map(pick)),
            Keys::Int(keys) => {
                let keys: &[i64] = keys;
                ints.reserve(total - ints.len());
                ints.extend(positions.map(|at| (keys[at], pick(at))));
            }
            Keys::Text(keys) => {
                texts.reserve(total - texts.len());
                texts.extend(positions.map(|at| (keys.value(at), pick(at))));
            }
        }
    }
    picks.extend(sort_ints(ints).iter().map(|entry| entry.1));
    // One sorted run for each cursor, which a merge sort finds and makes use of.
    texts.sort_by_key(|entry| entry.0);
    picks.extend(texts.iter().map(|entry| entry.1));
    for (cursor, span) in cursors.iter_mut().zip(spans) {
        cursor.next = span.end;
    }
}

/// Deals the entries into buckets of equal key range, two to four for each entry. Where keys are
/// spread evenly within the window that is the whole sort, with no comparison to mispredict.
/// A crowded bucket holds one run for each cursor, and costs no more than their merge.
fn sort_ints(entries: Vec<(i64, Pick)>) -> Vec<(i64, Pick)> {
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
    let mut dealt = vec![(0, Pick::default()); entries.len()];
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

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn dealing_is_a_stable_sort(
            keys in prop_oneof![vec(-40..40i64, 0..99), vec(prop_oneof![-9..9i64, any::<i64>()], 0..99)],
        ) {
            let mut entries: Vec<_> = keys.into_iter().zip(0..).map(|(key, row)| (key, super::Pick::new(0, row))).collect();
            let dealt = super::sort_ints(entries.clone());
            entries.sort();
            prop_assert_eq!(dealt, entries);
        }
    }
}
