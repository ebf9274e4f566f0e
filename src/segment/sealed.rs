//! A sealed segment, ready to be read.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::{
    Chunk, ChunkInfo, DeleteSource, DeltaInfo, Key, KeyRange, KeyRef, Reader, Reuse, SegmentInfo,
    SegmentSummary, Store, unless_damaged,
};
use crate::error::{Error, Result};
use crate::schema::{DataType, Schema};
use crate::time::Timestamp;

/// A segment's metadata joined to its files. Nothing is read until its chunks are asked for.
#[derive(Clone)]
pub(crate) struct Segment {
    pub info: Arc<SegmentInfo>,
    chunks: Arc<OnceLock<Vec<Arc<Chunk>>>>,
    store: Arc<Store>,
}

impl Segment {
    pub fn open(store: &Arc<Store>, info: Arc<SegmentInfo>) -> Self {
        Self { chunks: Arc::default(), store: store.clone(), info }
    }

    /// The first call may read the segment's description.
    #[inline]
    pub fn chunks(&self) -> Result<&[Arc<Chunk>]> {
        self.chunks.get().map_or_else(|| self.open_chunks(), |chunks| Ok(chunks))
    }

    /// Whether it lives only as long as a job.
    pub fn is_scratch(&self) -> bool {
        self.store.is_scratch()
    }

    /// `None` until they have been asked for.
    pub fn opened_chunks(&self) -> Option<&[Arc<Chunk>]> {
        self.chunks.get().map(Vec::as_slice)
    }

    fn open_chunks(&self) -> Result<&[Arc<Chunk>]> {
        let listed = self.info.chunks(&*self.store.storage)?.iter();
        let mut end = 0;
        let open = |info: &Arc<ChunkInfo>| {
            end += info.rows as u64;
            Chunk::sealed(
                self.store.clone(),
                self.info.address,
                info.clone(),
                end - info.rows as u64,
            )
        };
        Ok(self.chunks.get_or_init(|| listed.map(open).collect()))
    }

    /// One of its chunks, with its patches up to a time.
    pub fn reader(&self, chunk: &Arc<Chunk>, through: Timestamp, reuse: Reuse) -> Result<Reader> {
        Ok(Reader::new(chunk.clone(), reuse).under(self.overlay(chunk, through)?))
    }

    /// Whether its summary leaves room for any of these deletes to hit a row.
    pub fn may_be_hit_by(&self, deletes: &[DeleteSource]) -> bool {
        let may_hit = |rows: &SegmentSummary| {
            deletes.iter().any(|source| source.may_hit(rows.times, &rows.keys))
        };
        self.info.summary().is_some_and(may_hit)
    }

    /// The same rows under newer metadata. The deletes resolved so far are kept.
    pub fn updated(&self, info: Arc<SegmentInfo>) -> Self {
        Self { info, ..self.clone() }
    }

    pub fn delta_log(&self, delta: &Arc<DeltaInfo>) -> DeleteSource {
        DeleteSource::Log(self.store.clone(), self.info.address, delta.clone())
    }

    pub fn delta_logs(&self) -> impl Iterator<Item = DeleteSource> {
        self.info.deltas.iter().map(|delta| self.delta_log(delta))
    }

    /// The delta logs of those L0 segments that apply to this one.
    pub fn pending_in<'a>(
        &self,
        level_zero: impl IntoIterator<Item = &'a Self>,
    ) -> impl Iterator<Item = DeleteSource> {
        level_zero.into_iter().filter(|l0| l0.info.covers(&self.info)).flat_map(Self::delta_logs)
    }

    /// Its own delta logs, and those of the L0 segments that apply to it.
    pub fn deletes_with<'a>(
        &self,
        level_zero: impl IntoIterator<Item = &'a Self>,
    ) -> Vec<DeleteSource> {
        self.delta_logs().chain(self.pending_in(level_zero)).collect()
    }

    /// The last delete of a row's key up to a time, in its own delta logs and those of `level_zero`,
    /// which between them have every delete up to `flushed`. It serves only to tell whether the row
    /// is hidden, so it may be `None` for a delete that is older than the row, and `through` for a newer one.
    pub fn last_delete<'a, L: Iterator<Item = &'a Self>>(
        &self,
        level_zero: impl Fn() -> L,
        flushed: Timestamp,
        (chunk, row): (&Chunk, usize),
        key: KeyRef<'_>,
        through: Timestamp,
    ) -> Result<Option<Timestamp>> {
        // Searching a delta log costs about what resolving all deletes does for so many rows.
        const ROWS_PER_SEARCH: usize = 16;
        let newest = |segment: &Self| segment.info.deltas.iter().map(|d| d.times.last).max();
        let pending = level_zero().filter(|l0| l0.info.covers(&self.info)).filter_map(newest);
        let newest = pending.max().max(newest(self)).filter(|&newest| chunk.times.first < newest);
        let Some(newest) = newest else { return Ok(None) };
        if let Some(is_deleted) = chunk.is_known_deleted(row, newest, through) {
            return Ok(is_deleted.then_some(through));
        }
        let (sources, mut last) = (self.deletes_with(level_zero()), None);
        let only_key = KeyRange { min: key.to_key(), max: key.to_key() };
        for source in sources.iter().filter(|source| source.may_hit(chunk.times, &only_key)) {
            let set = source.load()?;
            let times = set.timestamps[set.keys.span_of(key)].iter().map(|&at| Timestamp(at));
            last = last.max(times.filter(|&at| at <= through).max());
        }
        if chunk.delete_searches.fetch_add(sources.len(), Relaxed) > chunk.rows / ROWS_PER_SEARCH {
            chunk.delete_searches.store(0, Relaxed);
            unless_damaged(chunk.deleted(flushed, || sources))?;
        }
        Ok(last)
    }

    /// The chunks that may hold a key; more than these only if the segment is not sorted.
    #[inline]
    pub fn chunks_near(&self, key: KeyRef<'_>) -> Result<&[Arc<Chunk>]> {
        let Some(rows) = self.info.summary().filter(|rows| rows.keys.contains(key)) else {
            return Ok(&[]);
        };
        let chunks = self.chunks()?;
        if chunks.len() == 1 || !rows.is_sorted {
            return Ok(chunks);
        }
        let rest = &chunks[chunks.partition_point(|chunk| chunk.keys.max.as_ref() < key)..];
        Ok(&rest[..rest.iter().take_while(|chunk| chunk.keys.min.as_ref() <= key).count()])
    }
}

/// Checks that a segment can belong to a collection with this schema.
pub(crate) fn check_fit(info: &SegmentInfo, schema: &Schema) -> Result<()> {
    let has_int_keys = *schema.key().data_type() == DataType::Int64;
    let mut ranges = (info.summary().map(|rows| &rows.keys).into_iter())
        .chain(info.deltas.iter().map(|delta| &delta.keys));
    let mut required = schema.fields().iter().filter(|field| !field.is_nullable());
    let fits = info.key_field == schema.key().id()
        && info.shard < schema.shards()
        && ranges.all(|keys| matches!(keys.min, Key::Int(_)) == has_int_keys)
        && info.patches.iter().all(|log| u64::from(*log.offsets.end()) < info.num_of_rows())
        && info.patches.iter().all(|log| log.bounds(info.key_field).is_none())
        && required.all(|field| info.summary().is_none_or(|rows| rows.has(field)));
    let misfit = || Error::corrupt(format!("segment {} does not fit the schema", info.id()));
    fits.then_some(()).ok_or_else(misfit)
}
