//! The keys of a sorted chunk a few pages at a time, for a merge of more inputs than it could
//! hold the keys of. The price is that they are decoded once more when they are gathered.

use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use super::Sift;
use super::source::Source;
use crate::error::Result;
use crate::schema::{Field, TIMESTAMP_FIELD};
use crate::segment::columns::timestamps_of;
use crate::segment::key_index::KeyIndex;
use crate::segment::{Chunk, Columns, Key, same_timestamp};
use crate::visibility::Mask;

pub(crate) const SPAN_ROWS: usize = 4096;
/// Long keys make for shorter spans.
const SPAN_BYTES: u64 = 256 << 10;

/// The rows in each span of a chunk whose keys take so many bytes.
pub(super) fn span_rows(chunk: &Chunk, key_bytes: u64) -> usize {
    let fitting = (SPAN_BYTES * chunk.rows as u64).checked_div(key_bytes).unwrap_or(u64::MAX);
    fitting.clamp(1, SPAN_ROWS.min(chunk.rows) as u64) as usize
}

/// Some keys of a chunk, and which of them to merge.
pub(super) struct Span {
    pub first_row: usize,
    pub index: Arc<KeyIndex>,
    pub selected: BooleanBuffer,
}

/// The spans that a merge has yet to reach.
pub(super) struct Spans {
    chunk: Arc<Chunk>,
    source: Arc<Source>,
    key: Field,
    selected: BooleanBuffer,
    sift: Option<Sift>,
    span_rows: usize,
    next_row: usize,
    /// No key from `next_row` on may be below it.
    floor: Key,
}

impl Spans {
    /// The source has the columns of the key and of the Timestamp field.
    pub fn new(
        chunk: Arc<Chunk>,
        source: Arc<Source>,
        key: Field,
        selected: BooleanBuffer,
        sift: Option<Sift>,
    ) -> Self {
        let span_rows = span_rows(&chunk, chunk.memory_bytes_of(std::slice::from_ref(&key)));
        let floor = chunk.keys.min.clone();
        Self { chunk, source, key, selected, sift, span_rows, next_row: 0, floor }
    }

    /// The next span that has a row to merge.
    pub fn next(&mut self) -> Result<Option<Span>> {
        while self.next_row < self.chunk.rows {
            let rows = self.next_row..self.chunk.rows.min(self.next_row + self.span_rows);
            let (first_row, keys) = (rows.start, self.keys_of(rows.clone())?);
            (self.next_row, self.floor) = (rows.end, keys.keys.max.clone());
            let sifted = self.sift.as_ref().map(|sift| sift(first_row, &keys)).transpose()?;
            let selected = Mask::Bits(self.selected.slice(first_row, rows.len()));
            let selected = selected.without(rows.len(), sifted.into_iter().flatten());
            if selected.count(rows.len()) > 0 {
                let (index, selected) = (keys.key_index()?, selected.into_bits(rows.len()));
                return Ok(Some(Span { first_row, index, selected }));
            }
        }
        Ok(None)
    }

    /// A chunk of just the keys and timestamps of some rows.
    fn keys_of(&self, rows: Range<usize>) -> Result<Arc<Chunk>> {
        let timestamps = match self.chunk.is_one_write() {
            true => same_timestamp(self.chunk.times.first, rows.len()),
            false => timestamps_of(&self.source.span_of(TIMESTAMP_FIELD, rows.clone())?),
        };
        let keys = vec![(self.key.id(), self.source.span_of(self.key.id(), rows)?)];
        let is_in_place = |span: &Arc<Chunk>| {
            span.is_sorted && self.floor <= span.keys.min && span.keys.max <= self.chunk.keys.max
        };
        let span = Chunk::in_memory(Columns::new(keys, timestamps)?).filter(is_in_place);
        span.ok_or_else(|| self.chunk.misplaced_keys())
    }
}
