//! Finding a chunk's rows by key.

use std::ops::{Bound, Range};
use std::sync::{Arc, OnceLock};

use bytemuck::cast_slice;

use super::keys::{KeyRef, Keys, gallop, is_above, is_below, partition_point};
use super::sort::Words;
use crate::kernels::prefetch;

/// So many text keys lie within a few lines of the processor's cache.
const KEYS_PER_FENCE: usize = 8;

/// A chunk's keys in order.
pub(crate) struct KeyIndex {
    pub sorted: Keys,
    /// The row of each sorted key, unless that is its position.
    rows: Option<Vec<u32>>,
    /// The reverse of `rows`.
    positions: OnceLock<Vec<u32>>,
    /// A word for every few text keys. Each step of a search among the keys themselves waits twice
    /// for memory, where these are few enough to stay at hand.
    fences: OnceLock<(Words, Vec<i64>)>,
}

impl KeyIndex {
    pub(super) fn new(keys: Keys) -> Self {
        let rows = (!keys.is_sorted()).then(|| keys.sort_order());
        let sorted = rows.as_ref().map(|rows| keys.take(rows.iter().copied())).unwrap_or(keys);
        Self { sorted, rows, positions: OnceLock::new(), fences: OnceLock::new() }
    }

    /// Of keys that are known to ascend.
    pub fn of_sorted(sorted: Keys) -> Arc<Self> {
        Arc::new(Self { sorted, rows: None, positions: OnceLock::new(), fences: OnceLock::new() })
    }

    /// The positions of the keys between two bounds.
    pub fn span(&self, low: Bound<KeyRef<'_>>, high: Bound<KeyRef<'_>>) -> Range<usize> {
        let key = |at| self.sorted.get(at);
        let start = partition_point(self.around(low, 0), |at| is_below(key(at), low));
        let end =
            partition_point(self.around(high, self.sorted.len()), |at| !is_above(key(at), high));
        start..end.max(start)
    }

    /// Brings to hand the text keys that a search of each index for a bound will compare. One search
    /// waits for memory at every step, whereas each step here waits for all the indexes at once.
    pub fn fetch_around<'a>(indexes: impl Iterator<Item = &'a Self>, bound: Bound<KeyRef<'_>>) {
        let near = |index: &'a Self| match &index.sorted {
            Keys::Text(texts) => Some((texts, index.around(bound, 0))),
            Keys::Int(_) => None,
        };
        let near: Vec<_> = indexes
            .filter_map(near)
            .filter(|(_, span)| span.len() <= 2 * KEYS_PER_FENCE)
            .inspect(|(texts, span)| {
                prefetch(cast_slice(&texts.value_offsets()[span.start..=span.end]))
            })
            .collect();
        for (texts, span) in near {
            let [start, end] = [span.start, span.end].map(|at| texts.value_offsets()[at] as usize);
            prefetch(&texts.value_data()[start..end]);
        }
    }

    /// The positions among which a bound falls. `edge` is where it does if there is none.
    fn around(&self, bound: Bound<KeyRef<'_>>, edge: usize) -> Range<usize> {
        let (Bound::Included(key) | Bound::Excluded(key)) = bound else { return edge..edge };
        let (Keys::Text(texts), KeyRef::Text(text), count) = (&self.sorted, key, self.sorted.len())
        else {
            return self.sorted.span_of(key);
        };
        // A word tells nothing of a key that does not start as all of these do.
        if count <= KEYS_PER_FENCE || key < self.sorted.get(0) || self.sorted.get(count - 1) < key {
            return 0..count;
        }
        let (words, fences) = self.fences.get_or_init(|| {
            let words = Words::between(texts.value(0), texts.value(count - 1));
            (
                words,
                (0..count).step_by(KEYS_PER_FENCE).map(|at| words.of(texts.value(at))).collect(),
            )
        });
        let word = words.of(text);
        let first = fences.partition_point(|&fence| fence < word);
        let end = gallop(first..fences.len(), |at| fences[at] == word);
        first.saturating_sub(1) * KEYS_PER_FENCE..count.min(end * KEYS_PER_FENCE)
    }

    #[inline]
    pub fn row(&self, position: usize) -> usize {
        self.rows.as_ref().map_or(position, |rows| rows[position] as usize)
    }

    /// The position of each row among the sorted keys.
    pub(super) fn positions(&self) -> &[u32] {
        self.positions.get_or_init(|| {
            let mut positions = vec![0; self.sorted.len()];
            (0..self.sorted.len()).for_each(|at| positions[self.row(at)] = at as u32);
            positions
        })
    }

    pub(super) fn order(&self) -> Option<&[u32]> {
        self.rows.as_deref()
    }
}
