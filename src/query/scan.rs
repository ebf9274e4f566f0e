//! Streaming rows: in storage order, by key, or by a field.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use arrow::datatypes::SchemaRef;

use super::key_walk::KeyWalk;
use super::picked::Picked;
use super::projection::Projection;
use super::selector::{FEW_ROWS, Matching, Selector};
use super::{AnySegment, Located};
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::{Chunk, ChunkLimits, Store};
use crate::visibility::{Mask, Rows};

/// How far a scan of an object store reads ahead, in chunks and in decoded bytes.
const MAX_REMOTE_CHUNKS: usize = 1024;
const MAX_REMOTE_BYTES: u64 = 256 << 20;

/// The batches of a [`Query::scan`](super::Query::scan). None is empty, and none follows an error.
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

pub(super) enum ScanOrder {
    /// A segment's chunks are listed only when the scan comes to it.
    Stored {
        selector: Box<Selector>,
        segments: VecDeque<AnySegment>,
        chunks: VecDeque<Located>,
        read_ahead: usize,
    },
    ByKey(Box<KeyWalk>),
    /// Rows that have all been chosen, and how many have been read. The selector keeps their files.
    Chosen {
        rows: Picked,
        done: usize,
        _selector: Box<Selector>,
    },
}

impl ScanOrder {
    pub fn stored(segments: Vec<AnySegment>, selector: Selector, window: Window) -> Self {
        // Each step of a slow start would wait for a request.
        let is_eager = selector.view.version.store.is_remote() && window.take == u64::MAX;
        Self::Stored {
            segments: segments.into(),
            selector: Box::new(selector),
            chunks: VecDeque::new(),
            read_ahead: if is_eager { MAX_REMOTE_CHUNKS } else { 1 },
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Window {
    pub skip: u64,
    pub take: u64,
}

impl Window {
    /// The number of the first row past it.
    pub fn end(self) -> u64 {
        self.skip.saturating_add(self.take)
    }
    /// Of the next `rows` rows, those to return, if any.
    pub fn admit(&mut self, rows: usize) -> Option<Range<usize>> {
        let skipped = self.skip.min(rows as u64);
        let taken = self.take.min(rows as u64 - skipped);
        (self.skip, self.take) = (self.skip - skipped, self.take - taken);
        (taken > 0).then_some(skipped as usize..(skipped + taken) as usize)
    }
}

impl Scan {
    pub(super) fn new(
        order: ScanOrder,
        projection: Projection,
        window: Window,
        store: Arc<Store>,
    ) -> Self {
        Self { projection, order, ready: VecDeque::new(), window, store }
    }

    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.projection.arrow.clone()
    }

    /// The next batch, for a caller who wants no more than so many rows for now.
    pub(super) fn next_up_to(&mut self, rows: usize) -> Option<Result<RecordBatch>> {
        while self.ready.is_empty() && self.window.take > 0 && rows > 0 {
            match self.store.clone().overlapping(|| self.refill(rows as u64)) {
                Ok(true) => {}
                ended => {
                    self.window.take = 0;
                    return ended.err().map(Err);
                }
            }
        }
        let batch = self.ready.pop_front_if(|_| rows > 0)?;
        if batch.num_rows() <= rows {
            return Some(Ok(batch));
        }
        self.ready.push_front(batch.slice(rows, batch.num_rows() - rows));
        Some(Ok(batch.slice(0, rows)))
    }

    /// Reads some more rows, in parallel if they are many. False at the end.
    fn refill(&mut self, wanted: u64) -> Result<bool> {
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
                let is_large = Selector::is_large(&next);
                let matching =
                    parallel::try_map_if(is_large, &next, |located| selector.matching(located))?;
                let admit = |rows: Matching| window.admit(rows.count()).map(|span| (rows, span));
                let read = |(rows, span)| matching_rows(projection, rows, span);
                parallel::try_map_if(is_large, matching.into_iter().filter_map(admit), read)
            }
            ScanOrder::ByKey(walk) => {
                let (mut rounds, mut wanted) = (Vec::new(), wanted);
                while wanted.min(window.take) > 0
                    && (rounds.is_empty() || rounds.len() < parallel::threads())
                {
                    let Some(rows) =
                        walk.next(Window { take: wanted.min(window.take), ..*window }.end())?
                    else {
                        if rounds.is_empty() {
                            return Ok(false);
                        }
                        break;
                    };
                    let span = window.admit(rows.picks.len());
                    wanted =
                        wanted.saturating_sub(span.as_ref().map_or(0, |span| span.len() as u64));
                    rounds.extend(span.map(|span| (rows, span)));
                }
                let is_large = rounds.iter().all(|(_, span)| span.len() > FEW_ROWS);
                let read = |(rows, span): (Picked, Range<usize>)| {
                    Ok(vec![projection.take(&rows.readers, &rows.picks[span], None)?])
                };
                parallel::try_map_if(is_large, rounds, read)
            }
            ScanOrder::Chosen { rows: Picked { readers, picks }, done, .. } => {
                let row_bytes = |chunk: &Chunk| {
                    chunk.memory_bytes / chunk.rows as u64
                        + chunk.added_row_bytes(projection.fields())
                };
                let widest =
                    readers.iter().map(|reader| row_bytes(&reader.chunk)).max().unwrap_or(1).max(1);
                let count =
                    (ChunkLimits::DEFAULT.bytes.div_ceil(widest) as usize).min(picks.len() - *done);
                let next = &picks[*done..][..count];
                *done += count;
                if next.is_empty() {
                    return Ok(false);
                }
                let batch =
                    window.admit(count).map(|span| projection.take(readers, &next[span], None));
                Ok(vec![Vec::from_iter(batch.transpose()?)])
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
    Matching { reader, rows: mask }: Matching,
    span: Range<usize>,
) -> Result<Vec<RecordBatch>> {
    let chunk = &*reader.chunk;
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
        if !reader.has(field) {
            return Ok((field.absent_column(at_once.min(span.len()))?, false));
        }
        let Some(bits) = &bits else { return Ok((reader.span(field, span.clone())?, true)) };
        let rows = || bits.set_indices().skip(span.start).take(span.len());
        let values = match span.len() <= FEW_ROWS || chunk.is_sparse(field, rows()) {
            true => {
                let rows: Vec<_> = rows().map(|row| row as u32).collect();
                reader.take(field, &rows)?
            }
            false => filter.filter(&reader.column(field)?)?.slice(span.start, span.len()),
        };
        Ok((values, true))
    };
    let columns: Vec<(ArrayRef, bool)> =
        parallel::try_map_if(span.len() > FEW_ROWS, fields, column)?;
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
        self.next_up_to(usize::MAX)
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("schema", &self.projection.arrow).finish_non_exhaustive()
    }
}
