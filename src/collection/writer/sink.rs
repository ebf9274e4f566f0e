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
    ALL_PARTITIONS, Chunk, DeleteSource, Growing, Merge, Output, RowWriter, SegmentInfo, Selection,
    write_level_zero,
};
use crate::versions::WriteJob;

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
            options: &self.shared.options,
            view: self.shared.view(),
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

    /// Writes the rows of growing segments, and `deleted_keys` as L0 segments for older rows.
    pub fn write_growing(
        &self,
        generations: &[Growing],
        deleted_keys: &[Arc<Chunk>],
    ) -> Result<Vec<SegmentInfo>> {
        let all_deletes: Vec<_> = generations.iter().flat_map(Growing::delete_sources).collect();
        let mut partitions = BTreeMap::<i64, Vec<Arc<Chunk>>>::new();
        for (partition, rows) in generations.iter().flat_map(Growing::segments) {
            partitions.entry(partition).or_default().extend_from_slice(&rows.chunks);
        }

        let (mut new, mut level_zero) = (Vec::new(), BTreeMap::<u32, Vec<i64>>::new());
        let shards = Shards::of(&self.output.schema, deleted_keys)?;
        for shard in shards.occupied() {
            let writer = self.row_writer(ALL_PARTITIONS, shard)?;
            let select = |at: usize| shards.select(shard, at, &[]).rows;
            let written =
                write_level_zero(writer, deleted_keys, self.options.merge_limits(), select)?;
            level_zero.insert(shard, written.iter().map(SegmentInfo::id).collect());
            new.extend(written);
        }
        for (partition, chunks) in &partitions {
            for info in self.write_rows(*partition, chunks, &all_deletes)? {
                // The new rows take their deletes with them, so the L0 segments are for older rows.
                let absorbed = level_zero.get(&info.shard).cloned().unwrap_or_default();
                new.push(SegmentInfo { absorbed, ..info });
            }
        }
        Ok(new)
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
            _ => {
                parallel::try_map_isolated(chunks, |chunk| expiries_in(&self.output.schema, chunk))?
            }
        };
        for shard in shards.occupied() {
            for window in 0..windows.count() {
                let select = |at: usize| {
                    let all = shards.select(shard, at, &row_deletes[at]);
                    let Some(expiries) = expiries.get(at) else { return Ok(all) };
                    let rows = all.rows.and(windows.select(window, expiries));
                    Ok(Selection::among(rows, &all.row_deletes))
                };
                let mut writer = self.row_writer(partition, shard)?;
                if self.options.sorts_on_flush {
                    let (fields, limits) = (self.output.fields(), self.options.merge_limits());
                    let merge = Merge::new(chunks.to_vec(), fields, limits, select);
                    writer.write_merged(merge, || Ok(()))?;
                } else {
                    (0..chunks.len())
                        .try_for_each(|at| writer.append_selected(&chunks[at], select(at)?))?;
                }
                segments.extend(writer.finish()?);
            }
        }
        if grouping.is_some() {
            segments.iter_mut().for_each(SegmentInfo::mark_grouped);
        }
        Ok(segments)
    }
}
