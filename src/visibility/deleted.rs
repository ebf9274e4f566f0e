//! Deletes, resolved to the rows that they hide.

use std::ops::Range;

use super::Mask;
use crate::time::Timestamp;

/// A row, and the timestamp of the first delete that hides it.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct RowDelete {
    pub row: u32,
    pub at: Timestamp,
}

/// The first of a key's deletes, given in ascending order, that hides a row with that key.
///
/// A delete hides only what was written strictly before it, so a rewrite can record the delete of
/// the old row and the new row itself under one timestamp.
pub(crate) fn first_delete_after(written: u64, deletes: &[u64]) -> Option<Timestamp> {
    deletes.get(deletes.partition_point(|&delete| delete <= written)).copied().map(Timestamp)
}

/// The deleted rows of one chunk.
#[derive(Clone, Debug)]
pub(crate) struct Deleted {
    rows: usize,
    /// One for each row that `remaining` lacks.
    row_deletes: Vec<RowDelete>,
    remaining: Mask,
    latest: Timestamp,
}

impl Deleted {
    pub fn none(rows: usize) -> Self {
        Self { rows, row_deletes: Vec::new(), remaining: Mask::All, latest: Timestamp(0) }
    }

    /// Adds at most one delete a row. A row that is dead already keeps its earlier delete.
    pub fn extend(&mut self, mut row_deletes: Vec<RowDelete>) {
        row_deletes.retain(|delete| self.remaining.contains(delete.row as usize));
        self.remaining =
            self.remaining.without(self.rows, row_deletes.iter().map(|delete| delete.row));
        self.latest = row_deletes.iter().map(|delete| delete.at).fold(self.latest, Timestamp::max);
        self.row_deletes.append(&mut row_deletes);
    }

    pub fn row_deletes(&self) -> &[RowDelete] {
        &self.row_deletes
    }

    /// Whether a delete at or before `at` hides a row, if that can be told without a search.
    pub fn hides(&self, row: usize, at: Timestamp) -> Option<bool> {
        let is_spared = self.remaining.contains(row);
        (is_spared || self.latest <= at).then_some(!is_spared)
    }

    /// The rows of a span that no delete at or before `at` hides.
    pub fn remaining_at(&self, at: Timestamp, span: Range<usize>) -> Mask {
        let Mask::Bits(bits) = &self.remaining else { return self.remaining.clone() };
        if self.latest <= at {
            return Mask::Bits(bits.slice(span.start, span.len()));
        }
        let hidden = (self.row_deletes.iter())
            .filter(|delete| delete.at <= at && span.contains(&(delete.row as usize)))
            .map(|delete| delete.row - span.start as u32);
        Mask::All.without(span.len(), hidden)
    }
}
