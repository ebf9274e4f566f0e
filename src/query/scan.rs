//! Streaming rows, in storage order or by key.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use arrow::datatypes::SchemaRef;

use super::projection::Projection;
use super::selector::{Located, Selector};
use super::{AnySegment, Query};
use crate::compaction::DEFAULT_MEMORY_BUDGET;
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::{Chunk, ChunkLimits, Merge, MergeLimits, Piece, Purpose, Store};
use crate::visibility::{Mask, Rows};

/// How far a scan of an object store reads ahead, in chunks and in decoded bytes.
const MAX_REMOTE_CHUNKS: usize = 1024;
const MAX_REMOTE_BYTES: u64 = 256 << 20;

/// The batches of a [`Query::scan`]. None is empty, and none follows an error.
///
/// In storage order, a run of rows with none left out is not copied: its vectors stay in the map.
pub struct Scan {
    projection: Projection,
    order: ScanOrder,
    ready: VecDeque<RecordBatch>,
    /// What is left of the offset and the limit, for rows that are not yet `ready`.
    window: Window,
    store: Arc<Store>,
}

enum ScanOrder {
    /// A segment's chunks are listed only when the scan comes to it.
    Stored {
        selector: Box<Selector>,
        segments: VecDeque<AnySegment>,
        chunks: VecDeque<Located>,
        read_ahead: usize,
    },
    Merged(Box<Merge<'static>>),
}

struct Window {
    skip: u64,
    take: u64,
}

impl Window {
    /// Of the next `rows` rows, the offset and number to return, if any.
    fn admit(&mut self, rows: usize) -> Option<(usize, usize)> {
        let skipped = self.skip.min(rows as u64);
        let taken = self.take.min(rows as u64 - skipped);
        (self.skip, self.take) = (self.skip - skipped, self.take - taken);
        (taken > 0).then_some((skipped as usize, taken as usize))
    }
}

impl Scan {
    pub(super) fn new(query: &Query, selector: Selector, projection: Projection) -> Result<Self> {
        let window = Window { skip: query.offset, take: query.limit };
        let store = selector.view.version.store.clone();
        let order = if query.is_in_key_order {
            let located = selector.chunks()?;
            let chunks = located.iter().map(|located| located.chunk.clone()).collect();
            let mut limits =
                MergeLimits::within(DEFAULT_MEMORY_BUDGET, ChunkLimits::DEFAULT, false);
            // A short page should not pay for merging, or loading, far past its end.
            const LEAST_ROWS: u64 = 1024;
            let wanted = window.skip.saturating_add(window.take).max(LEAST_ROWS);
            if wanted < limits.chunk.rows as u64 {
                (limits.chunk.rows, limits.batch) = (wanted as usize, 1);
            }
            limits.fills_cache = true;
            let select = move |at: usize| Ok(selector.matching(&located[at])?.into());
            ScanOrder::Merged(Box::new(Merge::new(
                chunks,
                projection.fields().to_vec(),
                limits,
                select,
            )))
        } else {
            let segments = selector.segments().into();
            ScanOrder::Stored {
                selector: Box::new(selector),
                chunks: VecDeque::new(),
                segments,
                // Each step of a slow start would wait for a request.
                read_ahead: if store.is_remote() && window.take == u64::MAX {
                    MAX_REMOTE_CHUNKS
                } else {
                    1
                },
            }
        };
        Ok(Self { projection, order, ready: VecDeque::new(), window, store })
    }

    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.projection.arrow.clone()
    }

    /// Reads some more chunks, in parallel. False at the end.
    fn refill(&mut self) -> Result<bool> {
        let Self { projection, window, ready, .. } = self;
        let batches: Vec<Vec<RecordBatch>> = match &mut self.order {
            ScanOrder::Stored { selector, segments, chunks, read_ahead } => {
                if chunks.len() < *read_ahead {
                    let reached = segments.drain(..segments.len().min(*read_ahead));
                    chunks.extend(selector.chunks_of(reached.collect())?);
                }
                if chunks.is_empty() {
                    return Ok(false);
                }
                let count = affordable(chunks.iter().take(*read_ahead), projection);
                let next: Vec<_> = chunks.drain(..count).collect();
                let most = match parallel::is_on_network() {
                    true => MAX_REMOTE_CHUNKS,
                    false => 2 * parallel::threads(),
                };
                *read_ahead = (*read_ahead * 2).min(most);
                let masks = parallel::try_map(&next, |located| selector.matching(located))?;
                let admit = |(mask, Located { chunk, .. }): (Mask, &Located)| {
                    window.admit(mask.count(chunk.rows)).map(|span| (chunk.clone(), mask, span))
                };
                let read = |(chunk, mask, (offset, rows)): (Arc<Chunk>, Mask, _)| {
                    matching_rows(projection, &chunk, mask, offset..offset + rows)
                };
                parallel::try_map(masks.into_iter().zip(&next).filter_map(admit), read)
            }
            ScanOrder::Merged(merge) => {
                let pieces = merge.next_pieces()?;
                if pieces.is_empty() {
                    return Ok(false);
                }
                let admit = |piece: Piece| window.admit(piece.rows).map(|span| (piece, span));
                let read = |(piece, (offset, rows)): (Piece, _)| {
                    let columns = piece.columns(projection.fields())?;
                    let columns = columns.iter().map(|column| column.slice(offset, rows));
                    Ok(vec![projection.batch(columns.collect(), rows)?])
                };
                parallel::try_map(pieces.into_iter().filter_map(admit), read)
            }
        }?;
        ready.extend(batches.into_iter().flatten());
        Ok(true)
    }
}

/// How many of the next chunks to read at once: all, unless an object store's many threads would
/// make that a lot of memory.
fn affordable<'a>(next: impl Iterator<Item = &'a Located>, projection: &Projection) -> usize {
    let mut bytes = 0;
    let fitting = next.take_while(|located| {
        let has_room = bytes < MAX_REMOTE_BYTES || !parallel::is_on_network();
        bytes += located.chunk.memory_bytes_of(projection.fields());
        has_room
    });
    fitting.count()
}

/// A span of the rows in a mask: one batch, unless wide fields have been added since.
fn matching_rows(
    projection: &Projection,
    chunk: &Chunk,
    mask: Mask,
    span: Range<usize>,
) -> Result<Vec<RecordBatch>> {
    let (fields, at_once) = (projection.fields(), chunk.rows_at_once(projection.fields()));
    let bits = match mask.simplified() {
        Mask::All => None,
        some => Some(some.into_bits(chunk.rows)),
    };
    let filter = LazyLock::new(|| {
        let bits = bits.clone().unwrap_or_else(|| BooleanBuffer::new_set(chunk.rows));
        FilterBuilder::new(&BooleanArray::new(bits, None)).optimize().build()
    });
    let column = |field: &Field| {
        if !chunk.has(field) {
            return Ok((field.absent_column(at_once.min(span.len()))?, false));
        }
        let Some(bits) = &bits else { return Ok((chunk.column_span(field, span.clone())?, true)) };
        let rows = || bits.set_indices().skip(span.start).take(span.len());
        let values = match chunk.is_sparse(field, rows()) {
            true => {
                let rows: Vec<_> = rows().map(|row| row as u32).collect();
                chunk.take_rows(field, &rows, Purpose::Scan)?
            }
            false => filter.filter(&chunk.column(field)?)?.slice(span.start, span.len()),
        };
        Ok((values, true))
    };
    let columns: Vec<(ArrayRef, bool)> = parallel::try_map(fields, column)?;
    let batch = |start: usize| {
        let rows = at_once.min(span.end - start);
        let slice = |(column, is_stored): &(ArrayRef, bool)| {
            column.slice(if *is_stored { start - span.start } else { 0 }, rows)
        };
        projection.batch(columns.iter().map(slice).collect(), rows)
    };
    span.clone().step_by(at_once).map(batch).collect()
}

impl Iterator for Scan {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() && self.window.take > 0 {
            match self.store.clone().overlapping(|| self.refill()) {
                Ok(true) => {}
                ended => {
                    self.window.take = 0;
                    return ended.err().map(Err);
                }
            }
        }
        self.ready.pop_front().map(Ok)
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("schema", &self.projection.arrow).finish_non_exhaustive()
    }
}
