//! Large writes, which go straight to segments and appear in one commit.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::ScalarBuffer;
use rayon::prelude::*;

use super::flush::{Exclusive, record_replacements};
use super::{Job, Writer};
use crate::error::Result;
use crate::manifest::Catalog;
use crate::segment::{Chunk, Columns, DeleteSource, Output, Segment, SegmentInfo, drop_twins};
use crate::visibility::Mask;

/// Rows on their way into segments. Dropping it leaves only garbage.
pub(crate) struct Load<'a> {
    writer: &'a Writer,
    job: Arc<Job>,
    output: Arc<Output>,
    partition: i64,
    buffered: Vec<Arc<Chunk>>,
    /// In the order of their rows in the input.
    written: Vec<SegmentInfo>,
    spills: usize,
}

impl<'a> Load<'a> {
    pub fn new(exclusive: &'a Exclusive<'_>) -> Self {
        let writer = exclusive.writer;
        let (job, output) = (writer.start_job(), writer.output());
        Self { writer, job, output, partition: 0, buffered: vec![], written: vec![], spills: 0 }
    }

    /// Adds rows that conform to the schema.
    pub fn add(
        &mut self,
        partition: i64,
        rows: &RecordBatch,
        timestamps: ScalarBuffer<u64>,
    ) -> Result<()> {
        let buffered_bytes: u64 = self.buffered.iter().map(|chunk| chunk.memory_bytes).sum();
        if partition != self.partition
            || buffered_bytes >= self.writer.shared.options.memory_budget / 2
        {
            self.spill()?;
        }
        self.partition = partition;
        let columns = Columns::of_rows(&self.output.schema, rows, timestamps)?;
        let mut list = crate::segment::ChunkList { chunks: std::mem::take(&mut self.buffered) };
        for chunk in columns.into_chunks(self.output.limits) {
            list.push(chunk, self.output.limits);
        }
        self.buffered = list.chunks;
        Ok(())
    }

    /// Writes the rows added so far as segments of their own.
    pub fn spill(&mut self) -> Result<()> {
        if self.buffered.is_empty() {
            return Ok(());
        }
        let chunks = drop_twins(std::mem::take(&mut self.buffered))?;
        let write = self.writer.write_rows(&self.job, &self.output, self.partition, &chunks, &[]);
        self.written.extend(self.writer.fatal_if_io(write)?);
        self.spills += 1;
        Ok(())
    }

    /// Commits the rows, and the replacement of every older row with one of their keys.
    pub fn commit(mut self, edit: impl FnOnce(&mut Catalog)) -> Result<()> {
        self.spill()?;
        self.writer.fatal_if_io(self.commit_written(edit))
    }

    fn commit_written(&self, edit: impl FnOnce(&mut Catalog)) -> Result<()> {
        let Self { writer, job, output, .. } = self;
        let mut new: Vec<_> = self.written.iter().map(|info| self.open(info.clone())).collect();
        if self.spills > 1 {
            new = self.without_twins(&new)?;
        }
        let chunks = || new.iter().flat_map(|segment| segment.chunks.iter());
        chunks().for_each(|chunk| writer.keys.pass(&output.schema, &chunk.keys.max));
        let rewrites: Vec<_> = chunks().cloned().map(DeleteSource::Chunk).collect();

        let delta_job = writer.reserve(job, 1)?;
        let mut commit = writer.begin_commit()?;
        new.iter().for_each(|segment| commit.put(segment.info.clone()));
        let targets = [&commit.base.sealed[..], &new].concat();
        record_replacements(&mut commit, output, delta_job, &targets, &rewrites, &[])?;
        output.finish(new.iter().map(|segment| &*segment.info))?;
        edit(commit.catalog());
        commit.finish()?;
        if self.spills <= 1 {
            job.leaves_no_garbage();
        }
        Ok(())
    }

    /// Rewrites those segments that have a key and timestamp in common with a later one.
    fn without_twins(&self, segments: &[Segment]) -> Result<Vec<Segment>> {
        let all: Vec<_> = segments.iter().flat_map(|segment| segment.chunks.to_vec()).collect();
        let (mut kept, mut later) = (Vec::new(), &all[..]);
        for segment in segments {
            later = &later[segment.chunks.len()..];
            let masks = segment.chunks.par_iter().map(|chunk| chunk.without_twins(later));
            let masks = masks.collect::<Result<Vec<_>>>()?;
            if masks.iter().all(|mask| matches!(mask, Mask::All)) {
                kept.push(segment.clone());
                continue;
            }
            let (partition, shard) = (segment.info.partition_id(), segment.info.shard());
            let mut writer = self.writer.row_writer(&self.job, &self.output, partition, shard)?;
            for (chunk, mask) in segment.chunks.iter().zip(masks) {
                writer.append_selected(chunk, mask.into())?;
            }
            kept.extend(writer.finish()?.into_iter().map(|info| self.open(info)));
        }
        Ok(kept)
    }

    fn open(&self, info: SegmentInfo) -> Segment {
        Segment::open(&self.output.store, Arc::new(info))
    }
}
