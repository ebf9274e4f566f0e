//! A position in one input of a merge, and the ordering of rows from many.

use std::ops::Range;

use rayon::prelude::*;

use super::piece::Pick;
use crate::segment::keys::{KeyRef, Keys, partition_point};

/// The selected rows of one chunk, in order of key, that have not been merged yet.
pub(super) struct Cursor {
    /// A position in the merge's sources.
    pub source: usize,
    keys: Keys,
    rows: Vec<u32>,
    next: usize,
}

impl Cursor {
    pub fn new(keys: Keys, rows: Vec<u32>) -> Self {
        Self { source: 0, keys, rows, next: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.next == self.rows.len()
    }

    /// The key that lies `step` rows on, or the last one.
    pub fn key_ahead(&self, step: usize) -> KeyRef<'_> {
        self.keys.get((self.next + step).min(self.rows.len() - 1))
    }

    fn span_through(&self, bound: KeyRef<'_>) -> Range<usize> {
        self.next..partition_point(self.next..self.rows.len(), |at| self.keys.get(at) <= bound)
    }
}

/// Moves every cursor past `bound`, and appends the rows passed in order of key.
pub(super) fn advance(cursors: &mut [Cursor], bound: KeyRef<'_>, picks: &mut Vec<Pick>) {
    let spans: Vec<_> = cursors.iter().map(|cursor| cursor.span_through(bound)).collect();
    let total: usize = spans.iter().map(Range::len).sum();
    let (mut ints, mut texts) = (Vec::new(), Vec::new());
    for (cursor, span) in cursors.iter().zip(&spans) {
        let (source, rows) = (cursor.source as u32, &cursor.rows[span.clone()]);
        match &cursor.keys {
            _ if span.len() == total => {
                picks.extend(rows.iter().map(|&row| (cursor.source, row as usize)));
            }
            Keys::Int(keys) => {
                ints.reserve(total - ints.len());
                let entries = keys[span.clone()].iter().zip(rows);
                ints.extend(entries.map(|(&key, &row)| (key, source, row)));
            }
            Keys::Text(keys) => {
                texts.reserve(total - texts.len());
                let entries = span.clone().zip(rows);
                texts.extend(entries.map(|(at, &row)| (keys.value(at), source, row)));
            }
        }
    }
    merge_runs(ints, picks);
    merge_runs(texts, picks);
    for (cursor, span) in cursors.iter_mut().zip(spans) {
        cursor.next = span.end;
    }
}

/// The entries are one sorted run per cursor. A merge sort finds the runs, and merges them pairwise
/// without branches and on all cores, which beats popping rows off a heap one by one.
fn merge_runs<K: Ord + Copy + Send>(mut entries: Vec<(K, u32, u32)>, picks: &mut Vec<Pick>) {
    entries.par_sort_by_key(|entry| entry.0);
    picks.extend(entries.iter().map(|&(_, source, row)| (source as usize, row as usize)));
}
