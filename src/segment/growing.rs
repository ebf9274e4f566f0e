//! Writes that are readable but not yet in binlogs.

use std::collections::BTreeMap;
use std::sync::Arc;

use rayon::prelude::*;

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
        self.chunks.push(chunk);
        while let Some(joined) = self.join_tail(limits) {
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

    /// The id of a growing segment. It is negative, so that it is no sealed segment's.
    pub fn id(&self) -> i64 {
        self.chunks.first().map_or(0, |chunk| chunk.times.first.raw() as i64 | i64::MIN)
    }
}

/// The writes between two flushes: a growing segment for each partition, and the deletes.
/// Cloning is cheap, so every write makes a new one and snapshots keep theirs.
#[derive(Clone, Default)]
pub(crate) struct Growing {
    pub segments: BTreeMap<i64, Arc<ChunkList>>,
    pub deletes: Arc<ChunkList>,
}

impl Growing {
    pub fn insert(&mut self, partition: i64, chunks: Vec<Arc<Chunk>>, limits: ChunkLimits) {
        for chunk in chunks {
            Arc::make_mut(self.segments.entry(partition).or_default()).push(chunk, limits);
        }
    }

    pub fn delete(&mut self, chunks: Vec<Arc<Chunk>>, limits: ChunkLimits) {
        for chunk in chunks {
            Arc::make_mut(&mut self.deletes).push(chunk, limits);
        }
    }

    pub fn lists(&self) -> impl Iterator<Item = &ChunkList> {
        self.segments.values().chain([&self.deletes]).map(AsRef::as_ref)
    }

    pub fn row_chunks(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.segments.values().flat_map(|segment| &segment.chunks)
    }

    /// Everything here that can hide an older row: deletes, and rows with the same key.
    pub fn delete_sources(&self) -> impl Iterator<Item = DeleteSource> {
        self.lists().flat_map(|list| &list.chunks).cloned().map(DeleteSource::Chunk)
    }

    pub fn times(&self) -> Option<TimeRange> {
        self.lists().flat_map(|list| &list.chunks).map(|chunk| chunk.times).reduce(TimeRange::union)
    }

    pub fn heap_bytes(&self) -> u64 {
        let chunks = self.lists().flat_map(|list| &list.chunks);
        chunks.map(|chunk| chunk.memory_bytes + CHUNK_OVERHEAD_BYTES).sum()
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
    parallel::try_map(&chunks, |chunk| chunk.key_index())?;
    let kept = parallel::try_map(chunks.par_iter().enumerate(), keep_last)?;
    Ok(kept.into_iter().flatten().collect())
}
