//! Handing out a difference in batches, a few chunks at a time.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::Position;
use super::difference::{Changed, Difference};
use crate::error::Result;
use crate::parallel;
use crate::query::{AnySegment, Located, Picked, Projection};
use crate::segment::{ChunkLimits, DeleteSource};

/// The changes of several chunks share a batch, until it has about this many.
const JOINED_ROWS: usize = 8192;
/// The most chunks that are looked at in one go. Each could have changed whole.
const MAX_CHUNKS_AT_ONCE: usize = 64;
/// Fewer chunks than this are not worth handing to other threads.
const PARALLEL_CHUNKS: usize = 4;

/// The batches of a [`ChangeQuery::scan`](super::ChangeQuery::scan). None is empty, and none follows
/// an error. No key is in two rows, so they may be applied in any order.
///
/// A clone goes on from the same place by itself, so one that is taken first can read them all again.
#[derive(Clone)]
pub struct Changes {
    difference: Arc<Difference>,
    projection: Projection,
    schema: SchemaRef,
    position: Position,
    has_new_schema: bool,
    /// The work to come, from coarse to fine.
    segments: VecDeque<AnySegment>,
    chunks: VecDeque<(Located, Arc<[DeleteSource]>)>,
    found: VecDeque<Changed>,
    /// It grows while few changes are found, since handing out the work then costs more than doing it.
    chunks_at_once: usize,
}

impl Changes {
    /// The name of the last column. It holds `upsert`, `delete` or `expire`.
    pub const COLUMN: &str = "$change";

    pub(super) fn new(
        difference: Difference,
        projection: Projection,
        position: Position,
        has_new_schema: bool,
    ) -> Self {
        let interval = &difference.interval;
        let is_concerned = |segment: &AnySegment| {
            interval.after.is_in_scope(segment.id(), segment.partition())
                && interval.may_concern(segment)
        };
        let kind = Arc::new(Field::new(Self::COLUMN, DataType::Utf8, false));
        let fields: Vec<_> = projection.arrow.fields().iter().cloned().chain([kind]).collect();
        Self {
            segments: interval.after.view.segments().filter(is_concerned).collect(),
            chunks: VecDeque::new(),
            found: VecDeque::new(),
            chunks_at_once: PARALLEL_CHUNKS,
            schema: Arc::new(Schema::new(fields)),
            difference: Arc::new(difference),
            projection,
            position,
            has_new_schema,
        }
    }

    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Where the changes lead. Once all of them are applied, ask for those since this.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Whether the collection has been [altered](crate::Collection::alter) since the first position.
    /// The rows at both ends are read with the present fields, so a field that has been added,
    /// dropped or renamed is no change to any row, and the consumer must follow it by itself.
    pub fn has_new_schema(&self) -> bool {
        self.has_new_schema
    }

    /// The same batches as an Arrow [`RecordBatchReader`]. An error of its converts back into the
    /// [`Error`](crate::Error) that it was.
    pub fn into_reader(self) -> Box<dyn RecordBatchReader + Send> {
        let schema = self.schema();
        Box::new(RecordBatchIterator::new(self.map(|batch| Ok(batch?)), schema))
    }

    /// Looks at some more chunks, in parallel. False if there are none.
    fn find_more(&mut self) -> Result<bool> {
        let (interval, at_once) = (&self.difference.interval, self.chunks_at_once);
        if self.chunks.len() < at_once {
            let reached: Vec<_> = self.segments.drain(..self.segments.len().min(at_once)).collect();
            interval.after.preload(&reached);
            for segment in reached {
                let deletes = interval.deletes_for(&segment)?;
                let chunks = interval.after.chunks_of(vec![segment])?;
                self.chunks.extend(chunks.into_iter().map(|located| (located, deletes.clone())));
            }
        }
        let next: Vec<_> = self.chunks.drain(..self.chunks.len().min(at_once)).collect();
        let found =
            parallel::try_map_if(next.len() >= PARALLEL_CHUNKS, &next, |(located, deletes)| {
                self.difference.in_chunk(located, deletes)
            })?;
        self.found.extend(found.into_iter().flatten().filter(|some| !some.rows.is_empty()));
        let is_sparse = self.found.iter().map(|some| some.rows.len()).sum::<usize>() < JOINED_ROWS;
        self.chunks_at_once = if is_sparse {
            (4 * at_once).min(MAX_CHUNKS_AT_ONCE)
        } else {
            PARALLEL_CHUNKS.max(parallel::threads())
        };
        Ok(!next.is_empty())
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let (mut picked, mut kinds, mut room) =
            (Picked::default(), Vec::new(), ChunkLimits::DEFAULT.bytes);
        while kinds.len() < JOINED_ROWS && room > 0 {
            let Some(Changed { reader, rows }) = self.found.front_mut() else {
                if self.find_more()? { continue } else { break }
            };
            let chunk = &reader.chunk;
            let added_bytes = chunk.added_row_bytes(self.projection.fields());
            let row_bytes = (chunk.memory_bytes / chunk.rows as u64 + added_bytes).max(1);
            let count = rows.len().min(room.div_ceil(row_bytes) as usize);
            room = room.saturating_sub(count as u64 * row_bytes);
            picked.add(reader.clone(), rows[..count].iter().map(|&(row, _)| row));
            kinds.extend(rows.drain(..count).map(|(_, kind)| kind.name()));
            self.found.pop_front_if(|some| some.rows.is_empty());
        }
        if kinds.is_empty() {
            return Ok(None);
        }
        let columns =
            picked.columns(self.projection.fields(), picked.readers.len() > 2 * PARALLEL_CHUNKS)?;
        let mut columns = self.projection.batch(columns, kinds.len())?.columns().to_vec();
        columns.push(Arc::new(StringArray::from_iter_values(kinds)));
        Ok(Some(RecordBatch::try_new(self.schema(), columns)?))
    }
}

impl Iterator for Changes {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let store = self.difference.interval.after.view.version.store.clone();
        let batch = store.overlapping(|| self.next_batch());
        if batch.is_err() {
            (self.segments, self.chunks, self.found) = Default::default();
        }
        batch.transpose()
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("position", &self.position).finish_non_exhaustive()
    }
}
