//! Writing rows and deletes from memory as new segments, by partition, shard and window of expiry.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Writer;
use super::shards::Shards;
use crate::collection::Options;
use crate::error::Result;
use crate::parallel;
use crate::query::View;
use crate::segment::windows::{Windows, expiries_in};
use crate::segment::{
    ALL_PARTITIONS, Chunk, DeleteSource, Growing, Merge, MergeLimits, Output, Reader, Reuse,
    RowWriter, SegmentInfo, Selection, write_level_zero,
};
use crate::time::Moment;
use crate::versions::WriteJob;
use crate::visibility::{Mask, Visibility};

/// Small segments are written so many at a time, as part of the work on each is one thread's.
const LANES: usize = 2;

/// Where new segments go, and how they get their ids.
pub(crate) struct SegmentSink<'a> {
    pub output: Arc<Output>,
    pub options: &'a Options,
    /// The collection that they will join.
    pub view: Arc<View>,
    pub next_id: Arc<dyn Fn() -> Result<i64> + Send + Sync + 'a>,
}

impl Writer {
    pub(super) fn sink<'a>(&'a self, job: &Arc<WriteJob>, output: Arc<Output>) -> SegmentSink<'a> {
        let job = job.clone();
        SegmentSink {
            output,
            options: &self.handle.options,
            view: self.handle.view(),
            next_id: Arc::new(move || self.versions.reserve(&job, 1)),
        }
    }
}

impl<'a> SegmentSink<'a> {
    pub fn row_writer(&self, partition: i64, shard: u32) -> Result<RowWriter<'a>> {
        let next_id = self.next_id.clone();
        let first = self.view.catalog().address(partition, next_id()?);
        let max_bytes = self.options.policy.max_segment_bytes;
        Ok(RowWriter::new(&self.output, first, shard)
            .splitting(max_bytes, move || next_id().map(Some)))
    }

    /// Writes the rows of a view's growing segments, and `deleted_keys` as L0 segments for older rows.
    /// With a horizon, it leaves out the rows that were dead then.
    pub fn write_growing(
        &self,
        view: &View,
        deleted_keys: &[Arc<Chunk>],
        horizon: Option<Moment>,
    ) -> Result<Vec<SegmentInfo>> {
        let all_deletes: Vec<_> = view.growing().iter().flat_map(Growing::delete_sources).collect();
        let mut partitions = BTreeMap::<i64, Vec<Arc<Chunk>>>::new();
        for (partition, rows) in view.growing().iter().flat_map(Growing::segments) {
            let kept = rows.chunks.iter().map(|chunk| {
                horizon.map_or(Ok(Some(chunk.clone())), |at| survivors(view, chunk, at))
            });
            partitions
                .entry(partition)
                .or_default()
                .extend(kept.collect::<Result<Vec<_>>>()?.into_iter().flatten());
        }
        let level_zero = self.write_deleted_keys(deleted_keys)?;
        let mut new = level_zero.clone();
        for (partition, chunks) in &partitions {
            for info in self.write_rows(*partition, chunks, &all_deletes)? {
                // The new rows take their deletes with them, so the L0 segments are for older rows.
                let absorbed = level_zero
                    .iter()
                    .filter(|l0| l0.shard == info.shard)
                    .map(SegmentInfo::id)
                    .collect();
                new.push(SegmentInfo { absorbed, ..info });
            }
        }
        Ok(new)
    }

    /// Writes the keys of some chunks, at their timestamps, as an L0 segment for each shard.
    pub fn write_deleted_keys(&self, chunks: &[Arc<Chunk>]) -> Result<Vec<SegmentInfo>> {
        let shards = Shards::of(&self.output.schema, chunks)?;
        let write = |shard| {
            let select = |at: usize| shards.select(shard, at, &[]).rows;
            write_level_zero(
                self.row_writer(ALL_PARTITIONS, shard)?,
                chunks,
                self.options.merge_limits(),
                select,
            )
        };
        Ok(shards.occupied().map(write).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Writes chunks of one partition as segments, each row with its first delete in `deletes`.
    pub fn write_rows(
        &self,
        partition: i64,
        chunks: &[Arc<Chunk>],
        deletes: &[DeleteSource],
    ) -> Result<Vec<SegmentInfo>> {
        let row_deletes =
            parallel::try_map_isolated(chunks, |chunk| chunk.find_row_deletes(deletes))?;
        let (shards, mut segments) = (Shards::of(&self.output.schema, chunks)?, Vec::new());
        let grouping = self.windows_for(partition, chunks)?;
        let windows = grouping.clone().unwrap_or(Windows::SINGLE);
        let expiries = match windows.count() {
            1 => Vec::new(),
            _ => parallel::try_map_isolated(chunks, |chunk| {
                expiries_in(&self.output.schema, &Reader::new(chunk.clone(), Reuse::Never))
            })?,
        };
        let write = |mut writer: RowWriter<'_>, shard: u32, window: usize, lanes: u64| {
            let select = |at: usize| {
                let all = shards.select(shard, at, &row_deletes[at]);
                let Some(expiries) = expiries.get(at) else { return Ok(all) };
                let rows = all.rows.and(windows.select(window, expiries));
                Ok(Selection::among(rows, &all.row_deletes))
            };
            if self.options.sorts_on_flush {
                let budget = self.options.memory_budget / lanes;
                let limits = MergeLimits::within(budget, self.options.chunk_limits(), false);
                let merge = Merge::new(chunks.to_vec(), self.output.fields(), limits, select);
                writer.write_merged(merge, || Ok(()))?;
            } else {
                (0..chunks.len())
                    .try_for_each(|at| writer.append_selected(&chunks[at], select(at)?))?;
            }
            writer.finish()
        };
        let each_window = |shard| (0..windows.count()).map(move |window| (shard, window));
        let groups: Vec<_> = shards.occupied().flat_map(each_window).collect();
        let bytes: u64 = chunks.iter().map(|chunk| chunk.memory_bytes).sum();
        if groups.len() > 1 && bytes <= self.options.policy.max_segment_bytes {
            // Each group is one segment, so every id can be had before the pool does the writing.
            let ids = groups.iter().map(|_| (self.next_id)()).collect::<Result<Vec<_>>>()?;
            let lane = |lane: usize| {
                let own = groups.iter().zip(&ids).skip(lane).step_by(LANES);
                let written = own.map(|(&(shard, window), &id)| {
                    let address = self.view.catalog().address(partition, id);
                    write(RowWriter::new(&self.output, address, shard), shard, window, LANES as u64)
                });
                written.collect::<Result<Vec<_>>>()
            };
            segments.extend(
                parallel::try_map_isolated(0..LANES, lane)?.into_iter().flatten().flatten(),
            );
            segments.sort_by_key(SegmentInfo::id);
        } else {
            for (shard, window) in groups {
                segments.extend(write(self.row_writer(partition, shard)?, shard, window, 1)?);
            }
        }
        if grouping.is_some() {
            segments.iter_mut().for_each(SegmentInfo::mark_grouped);
        }
        Ok(segments)
    }
}

/// A copy of those rows of a growing chunk that were not dead at a horizon, if there are any.
fn survivors(view: &View, chunk: &Arc<Chunk>, horizon: Moment) -> Result<Option<Arc<Chunk>>> {
    let at_horizon = Visibility::new(view.schema(), horizon, view.last_write);
    let [then, now] = [horizon.timestamp, view.last_write]
        .map(|through| view.reader(None, chunk, through, Reuse::Never));
    let patched_since = Mask::only(chunk.rows, &now?.rows_patched_after(horizon.timestamp));
    let unexpired = at_horizon.unexpired(&then?, 0..chunk.rows)?.or(patched_since);
    let kept = unexpired.and(at_horizon.undeleted(&*view.deleted(None, chunk)?, 0..chunk.rows));
    Ok(chunk
        .as_memory()
        .map(|columns| columns.filter(kept))
        .transpose()?
        .and_then(Chunk::in_memory))
}
