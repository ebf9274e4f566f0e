//! Writes that are readable but not yet in binlogs.

use std::sync::Arc;

use rpds::RedBlackTreeMapSync;

use super::{Chunk, ChunkLimits, Columns, DeleteSource};
use crate::error::Result;
use crate::parallel;
use crate::time::TimeRange;
use crate::visibility::Mask;

/// So many chunks of like size are joined into one. A row is copied a logarithmic number of times,
/// and a read visits a logarithmic number of small chunks.
const FAN_IN: usize = 8;

/// What a chunk takes beyond its values, roughly; it matters when writes are tiny.
const CHUNK_OVERHEAD_BYTES: u64 = 1024;

/// Chunks in the order of their writes. Rows are only ever appended, so their offsets are stable.
#[derive(Clone, Default)]
pub(crate) struct ChunkList {
    pub chunks: Vec<Arc<Chunk>>,
}

impl ChunkList {
    pub fn push(&mut self, chunk: Arc<Chunk>, limits: ChunkLimits) {
        self.chunks.last().inspect(|last| chunk.index_like(last));
        self.chunks.push(chunk.clone());
        while let Some(joined) = self.join_tail(limits) {
            joined.index_like(&chunk);
            self.chunks.push(joined);
        }
    }

    fn join_tail(&mut self, limits: ChunkLimits) -> Option<Arc<Chunk>> {
        let tier = |chunk: &Chunk| chunk.rows.ilog(FAN_IN);
        let newest = tier(self.chunks.last()?);
        let (mut rows, mut bytes) = (0, 0);
        let alike = self.chunks.iter().rev().take_while(|chunk| {
            (rows, bytes) = (rows + chunk.rows, bytes + chunk.memory_bytes);
            tier(chunk) <= newest && limits.allow(rows, bytes)
        });
        let start = self.chunks.len() - Some(alike.count()).filter(|&count| count >= FAN_IN)?;
        let joined = Columns::join(&self.chunks[start..])?;
        self.chunks.truncate(start);
        Some(joined)
    }

    pub fn rows(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.rows).sum()
    }

    pub fn memory_bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.memory_bytes).sum()
    }

    fn heap_bytes(&self) -> u64 {
        self.memory_bytes() + self.chunks.len() as u64 * CHUNK_OVERHEAD_BYTES
    }

    /// The id of a growing segment. It is negative, so that it is no sealed segment's.
    ///
    /// One write can start segments in several partitions. Multiples of the golden ratio put their
    /// ids as far from each other, and so from those of other writes, as they can be.
    pub fn id(&self, partition: i64) -> i64 {
        let offset = (partition as u64).wrapping_sub(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let id = |chunk: &Arc<Chunk>| chunk.times.first.raw().wrapping_add(offset) as i64;
        self.chunks.first().map_or(0, |chunk| id(chunk) | i64::MIN)
    }
}

/// The writes between two flushes: a growing segment for each partition, and the deletes.
///
/// Every write makes a new one, and snapshots keep theirs. So neither cloning it nor asking for its
/// size takes longer with more partitions.
#[derive(Clone, Default)]
pub(crate) struct Growing {
    segments: RedBlackTreeMapSync<i64, Arc<ChunkList>>,
    deletes: Arc<ChunkList>,
    /// Once there are several segments, the keys of all their rows. A key is unique across
    /// partitions, so without this each segment would have to be joined with every other.
    inserted_keys: Option<Arc<ChunkList>>,
    times: Option<TimeRange>,
    heap_bytes: u64,
    /// The most rows, and the most bytes, in one list.
    largest: (usize, u64),
}

impl Growing {
    pub fn insert(&mut self, partition: i64, chunks: Vec<Arc<Chunk>>, limits: ChunkLimits) {
        for chunk in chunks {
            let known = self.segments.get(&partition).cloned();
            if self.inserted_keys.is_some() || (known.is_none() && !self.segments.is_empty()) {
                self.note_inserted_keys(&chunk, limits);
            }
            let rows = self.extended(known.unwrap_or_default(), chunk, limits);
            self.segments.insert_mut(partition, rows);
        }
    }

    pub fn delete(&mut self, chunks: Vec<Arc<Chunk>>, limits: ChunkLimits) {
        for chunk in chunks {
            let deletes = std::mem::take(&mut self.deletes);
            self.deletes = self.extended(deletes, chunk, limits);
        }
    }

    fn note_inserted_keys(&mut self, new: &Arc<Chunk>, limits: ChunkLimits) {
        let unnoted = self.row_chunks().take_while(|_| self.inserted_keys.is_none()).chain([new]);
        let keys: Vec<_> = unnoted.filter_map(|chunk| chunk.as_memory()?.keys_alone()).collect();
        let mut list = self.inserted_keys.take().unwrap_or_default();
        self.heap_bytes -= list.heap_bytes();
        keys.into_iter().for_each(|chunk| Arc::make_mut(&mut list).push(chunk, limits));
        self.heap_bytes += list.heap_bytes();
        self.inserted_keys = Some(list);
    }

    /// A list with one more chunk, which the totals then count.
    fn extended(
        &mut self,
        mut list: Arc<ChunkList>,
        chunk: Arc<Chunk>,
        limits: ChunkLimits,
    ) -> Arc<ChunkList> {
        self.times = Some(self.times.map_or(chunk.times, |times| times.union(chunk.times)));
        self.heap_bytes -= list.heap_bytes();
        Arc::make_mut(&mut list).push(chunk, limits);
        self.heap_bytes += list.heap_bytes();
        self.largest = (self.largest.0.max(list.rows()), self.largest.1.max(list.memory_bytes()));
        list
    }

    /// Each partition's rows, in order of its id.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = (i64, &Arc<ChunkList>)> {
        self.segments.iter().map(|(&partition, rows)| (partition, rows))
    }

    pub fn deletes(&self) -> &ChunkList {
        &self.deletes
    }

    pub fn row_chunks(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.segments.values().flat_map(|segment| &segment.chunks)
    }

    /// The keys and timestamps of all the rows, in as few chunks as there are.
    pub fn inserted_keys(&self) -> &[Arc<Chunk>] {
        let only_segment = || self.segments.first().map(|(_, rows)| rows);
        self.inserted_keys.as_ref().or_else(only_segment).map_or(&[], |list| &list.chunks)
    }

    /// Everything here that can hide an older row: deletes, and rows with the same key.
    pub fn written_keys(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.inserted_keys().iter().chain(&self.deletes.chunks)
    }

    pub fn delete_sources(&self) -> impl Iterator<Item = DeleteSource> {
        self.written_keys().cloned().map(DeleteSource::Chunk)
    }

    pub fn times(&self) -> Option<TimeRange> {
        self.times
    }

    pub fn heap_bytes(&self) -> u64 {
        self.heap_bytes
    }

    /// The most rows, and the most bytes, that one segment or the deletes have.
    pub fn largest(&self) -> (usize, u64) {
        self.largest
    }
}

/// Chunks in memory, less each row that a later one repeats with the same key and timestamp.
pub(crate) fn drop_duplicates(chunks: Vec<Arc<Chunk>>) -> Result<Vec<Arc<Chunk>>> {
    let keep_last = |(at, chunk): (usize, &Arc<Chunk>)| match (
        chunk.without_duplicates(&chunks[at + 1..])?,
        chunk.as_memory(),
    ) {
        (mask @ Mask::Bits(_), Some(columns)) => columns.filter(mask).map(Chunk::in_memory),
        _ => Ok(Some(chunk.clone())),
    };
    // Sorted first, or the tasks below would all wait for the same chunks.
    parallel::try_map_isolated(&chunks, |chunk| chunk.key_index())?;
    let kept = parallel::try_map_isolated(chunks.iter().enumerate(), keep_last)?;
    Ok(kept.into_iter().flatten().collect())
}
