//! A sealed segment, ready to be read.

use std::sync::Arc;

use super::{Chunk, DeleteSource, DeltaInfo, Key, KeyRef, SegmentInfo, Store};
use crate::error::{Error, Result};
use crate::schema::{DataType, Schema};

/// A segment's metadata joined to its files. Nothing is read until a chunk is asked for a column.
#[derive(Clone)]
pub(crate) struct Segment {
    pub info: Arc<SegmentInfo>,
    pub chunks: Arc<[Arc<Chunk>]>,
    pub is_sorted: bool,
    store: Arc<Store>,
}

impl Segment {
    pub fn open(store: &Arc<Store>, info: Arc<SegmentInfo>) -> Self {
        let chunks =
            info.chunks.iter().map(|c| Chunk::sealed(store.clone(), info.address, c.clone()));
        Self { chunks: chunks.collect(), is_sorted: info.is_sorted(), store: store.clone(), info }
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
    pub fn pending_in(&self, level_zero: &[Self]) -> impl Iterator<Item = DeleteSource> {
        level_zero.iter().filter(|l0| l0.info.covers(&self.info)).flat_map(Self::delta_logs)
    }

    /// Its own delta logs, and those of the L0 segments that apply to it.
    pub fn deletes_with(&self, level_zero: &[Self]) -> Vec<DeleteSource> {
        self.delta_logs().chain(self.pending_in(level_zero)).collect()
    }

    /// The chunks that may hold a key; more than these only if the segment is not sorted.
    pub fn chunks_near(&self, key: KeyRef<'_>) -> &[Arc<Chunk>] {
        if !self.is_sorted {
            return &self.chunks;
        }
        let rest = &self.chunks[self.chunks.partition_point(|c| c.keys.max.as_ref() < key)..];
        &rest[..rest.iter().take_while(|chunk| chunk.keys.min.as_ref() <= key).count()]
    }
}

/// Checks that a segment can belong to a collection with this schema.
pub(crate) fn check_fit(info: &SegmentInfo, schema: &Schema) -> Result<()> {
    let has_int_keys = *schema.key().data_type() == DataType::Int64;
    let mut ranges = (info.chunks.iter().map(|chunk| &chunk.keys))
        .chain(info.deltas.iter().map(|delta| &delta.keys));
    let mut required = schema.fields().iter().filter(|field| !field.is_nullable());
    let fits = info.key_field == schema.key().id()
        && info.shard < schema.shards()
        && ranges.all(|keys| matches!(keys.min, Key::Int(_)) == has_int_keys)
        && required.all(|field| info.chunks.first().is_none_or(|c| c.column(field.id()).is_some()));
    let misfit = || Error::corrupt(format!("segment {} does not fit the schema", info.id()));
    fits.then_some(()).ok_or_else(misfit)
}
