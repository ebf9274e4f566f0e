//! A position in one input of a merge, and the ordering of rows from many.

use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use super::spans::{Span, Spans};
use crate::error::Result;
use crate::segment::Pick;
use crate::segment::key_index::KeyIndex;
use crate::segment::keys::{KeyRef, Keys, gallop};
use crate::segment::sort::{sort_ints, sort_texts};

/// The selected rows of one chunk, in order of key, that have not been merged yet.
pub(super) struct Cursor {
    /// A position in the merge's sources.
    pub source: usize,
    index: Arc<KeyIndex>,
    /// Those of the selected rows, in the index.
    positions: Vec<u32>,
    next: usize,
    /// That of the index, in the chunk.
    first_row: usize,
    /// The rest of the chunk, unless the index is of all of it.
    later: Option<Spans>,
}

impl Cursor {
    pub fn new(index: Arc<KeyIndex>, selected: &BooleanBuffer) -> Self {
        let count = selected.count_set_bits();
        let mut positions = Vec::with_capacity(count);
        match index.order() {
            None => selected.set_indices_u32().for_each(|row| positions.push(row)),
            // A flush selects each window of expiry in turn, and a pass over all rows for each would add up.
            Some(order) if 2 * count < order.len() => {
                let (of_row, mut words) = (index.positions(), vec![0u64; order.len().div_ceil(64)]);
                for at in selected.set_indices().map(|row| of_row[row] as usize) {
                    words[at / 64] |= 1 << (at % 64);
                }
                positions
                    .extend(BooleanBuffer::new(words.into(), 0, order.len()).set_indices_u32());
            }
            Some(order) => positions.extend(
                (0..order.len() as u32).filter(|&at| selected.value(index.row(at as usize))),
            ),
        }
        Self { source: 0, index, positions, next: 0, first_row: 0, later: None }
    }

    /// `None` if no row is selected.
    pub fn in_spans(mut spans: Spans) -> Result<Option<Self>> {
        Ok(spans.next()?.map(|Span { first_row, index, selected }| Self {
            first_row,
            later: Some(spans),
            ..Self::new(index, &selected)
        }))
    }

    /// Goes on to the next span, if it has come to the end of one.
    pub fn refill(&mut self) -> Result<()> {
        let is_done = self.is_done();
        if let Some(spans) = self.later.take_if(|_| is_done)
            && let Some(next) = Self::in_spans(spans)?
        {
            *self = Self { source: self.source, ..next };
        }
        Ok(())
    }

    pub fn is_done(&self) -> bool {
        self.next == self.positions.len()
    }

    fn key(&self, at: usize) -> KeyRef<'_> {
        self.index.sorted.get(self.positions[at] as usize)
    }

    #[inline]
    fn pick(&self, position: u32) -> Pick {
        Pick::new(self.source, self.first_row + self.index.row(position as usize))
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
    let passed = cursors.iter().zip(&spans).filter(|(_, span)| !span.is_empty());
    let runs: Vec<_> =
        passed.map(|(cursor, span)| (cursor, &cursor.positions[span.clone()])).collect();
    match (&runs[..], bound) {
        ([(cursor, positions)], _) => picks.extend(positions.iter().map(|&at| cursor.pick(at))),
        (_, KeyRef::Int(_)) => merge_ints(&runs, picks),
        (_, KeyRef::Text(bound)) => merge_texts(&runs, bound, picks),
    }
    for (cursor, span) in cursors.iter_mut().zip(spans) {
        cursor.next = span.end;
    }
}

/// A cursor, and some of its positions; at least one.
type Run<'a> = (&'a Cursor, &'a [u32]);

fn merge_ints(runs: &[Run<'_>], picks: &mut Vec<Pick>) {
    let mut entries = Vec::with_capacity(runs.iter().map(|run| run.1.len()).sum());
    for (cursor, positions) in runs {
        let Keys::Int(keys) = &cursor.index.sorted else { continue };
        let keys: &[i64] = keys;
        entries.extend(positions.iter().map(|&at| (keys[at as usize], cursor.pick(at))));
    }
    picks.extend(sort_ints(entries).iter().map(|entry| entry.1));
}

/// No key is above `bound`.
fn merge_texts(runs: &[Run<'_>], bound: &str, picks: &mut Vec<Pick>) {
    let mut rows = Vec::with_capacity(runs.iter().map(|run| run.1.len()).sum());
    let mut least = bound;
    for (cursor, positions) in runs {
        let Keys::Text(keys) = &cursor.index.sorted else { continue };
        least = least.min(keys.value(positions[0] as usize));
        rows.extend(positions.iter().map(|&at| (keys.value(at as usize), cursor.pick(at))));
    }
    let sorted = sort_texts(Some((least, bound)), 0..rows.len() as u32, |at| rows[at as usize].0);
    picks.extend(sorted.iter().map(|entry| rows[entry.1 as usize].1));
}
