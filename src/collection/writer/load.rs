//! Large writes, which go straight to segments and appear in one commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::ScalarBuffer;

use super::Writer;
use super::flush::{Exclusive, record_replacements};
use super::level_zero::KeySink;
use crate::error::Result;
use crate::parallel;
use crate::segment::{
    ALL_PARTITIONS, Chunk, ChunkList, Columns, DeleteSource, Output, Segment, SegmentInfo,
    drop_duplicates, record_deletes, write_level_zero,
};
use crate::time::Timestamp;
use crate::versions::Catalog;
use crate::versions::WriteJob;
use crate::visibility::Mask;

/// Rows on their way into segments. Dropping it leaves only garbage.
pub(crate) struct Load<'a> {
    writer: &'a Writer,
    job: Arc<WriteJob>,
    output: Arc<Output>,
    partition: i64,
    buffered: Vec<Arc<Chunk>>,
    /// In the order of their rows in the input.
    written: Vec<SegmentInfo>,
    spills: usize,
    /// By partition.
    buffered_deletes: BTreeMap<i64, ChunkList>,
    /// L0 segments that are never committed: only the deletes in them that hit a row are.
    spilled_deletes: Vec<Segment>,
    /// L0 segments that are committed with the rows.
    level_zero: Vec<SegmentInfo>,
}

/// The rows that a load committed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LoadedRows {
    pub stored: u64,
    /// Of those, hidden by one of the load's deletes or newer rows.
    pub dead: u64,
    /// Of those, hit by a delete.
    pub deleted: u64,
}

impl<'a> Load<'a> {
    pub fn new(exclusive: &'a Exclusive<'_>) -> Self {
        let writer = exclusive.writer;
        let (job, output) = (writer.versions.start_job(), writer.output());
        Self {
            writer,
            job,
            output,
            partition: 0,
            buffered: vec![],
            written: vec![],
            spills: 0,
            buffered_deletes: BTreeMap::new(),
            spilled_deletes: vec![],
            level_zero: vec![],
        }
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
        let mut list = ChunkList { chunks: std::mem::take(&mut self.buffered) };
        for chunk in columns.into_chunks(self.output.limits) {
            list.push(chunk, self.output.limits);
        }
        self.buffered = list.chunks;
        Ok(())
    }

    /// Adds deletes of the load's own rows, those added later too, in one partition or in
    /// [`ALL_PARTITIONS`].
    pub fn delete(
        &mut self,
        partition: i64,
        keys: ArrayRef,
        timestamps: ScalarBuffer<u64>,
    ) -> Result<()> {
        let (writer, job, output) = (self.writer, &self.job, &self.output);
        let list = self.buffered_deletes.entry(partition).or_default();
        for chunk in Columns::of_keys(&output.schema, keys, timestamps)?.into_chunks(output.limits)
        {
            list.push(chunk, output.limits);
        }
        // Sorting them takes as much again, and rows have half of the budget.
        let bytes: u64 = self.buffered_deletes.values().map(ChunkList::memory_bytes).sum();
        if bytes < writer.shared.options.memory_budget / 8 {
            return Ok(());
        }
        for (partition, list) in std::mem::take(&mut self.buffered_deletes) {
            let level_zero = writer.row_writer(job, output, partition, 0)?;
            let all = |_| Mask::All;
            let written = write_level_zero(level_zero, &list.chunks, writer.merge_limits(), all);
            for info in writer.versions.fatal_if_io(written)? {
                self.spilled_deletes.push(Segment::open(&output.store, Arc::new(info)));
            }
        }
        Ok(())
    }

    /// Adds deletes of rows that are in the collection already.
    pub fn delete_stored(
        &mut self,
        at: Timestamp,
        feed: impl FnOnce(KeySink<'_>) -> Result<()>,
    ) -> Result<()> {
        let written = self.writer.write_deletes(&self.job, at, feed);
        self.level_zero.extend(self.writer.versions.fatal_if_io(written)?);
        Ok(())
    }

    /// Writes the rows added so far as segments of their own.
    pub fn spill(&mut self) -> Result<()> {
        if self.buffered.is_empty() {
            return Ok(());
        }
        let chunks = drop_duplicates(std::mem::take(&mut self.buffered))?;
        let write = self.writer.write_rows(&self.job, &self.output, self.partition, &chunks, &[]);
        self.written.extend(self.writer.versions.fatal_if_io(write)?);
        self.spills += 1;
        Ok(())
    }

    /// Commits the rows, and the replacement of every older row with one of their keys.
    pub fn commit(mut self, edit: impl FnOnce(&mut Catalog)) -> Result<LoadedRows> {
        self.spill()?;
        self.writer.versions.fatal_if_io(self.commit_written(edit))
    }

    fn commit_written(&self, edit: impl FnOnce(&mut Catalog)) -> Result<LoadedRows> {
        let Self { writer, job, output, .. } = self;
        let mut new: Vec<_> = self.written.iter().map(|info| self.open(info.clone())).collect();
        if self.spills > 1 {
            new = self.without_duplicates(&new)?;
        }
        let chunks = chunks_of(&new)?;
        chunks.iter().for_each(|chunk| writer.keys.pass(&output.schema, &chunk.keys.max));
        let rewrites: Vec<_> = chunks.into_iter().map(DeleteSource::Chunk).collect();

        let delta_job = writer.versions.reserve(job, 1)?;
        let mut commit = writer.versions.begin()?;
        record_replacements(&mut commit, output, delta_job, &rewrites, &[])?;
        let record = |segment: &Segment| {
            let deletes = self.deletes_in(segment.info.partition_id());
            let hits = |chunk: &Arc<Chunk>| Ok(chunk.find_row_deletes(&deletes)?.len() as u64);
            let deleted = parallel::try_map(segment.chunks()?, hits)?.into_iter().sum::<u64>();
            let causes = [&rewrites[..], &deletes].concat();
            Ok((record_deletes(output, delta_job, segment, &causes, &[])?, deleted))
        };
        let recorded = parallel::try_map(&*new, record)?;
        let mut loaded = LoadedRows::default();
        for (segment, (deltas, deleted)) in new.iter().zip(recorded) {
            loaded.stored += segment.info.num_of_rows();
            loaded.dead += deltas.iter().map(|delta| delta.entries as u64).sum::<u64>();
            loaded.deleted += deleted;
            commit.put(segment.info.clone());
            commit.add_deltas(segment.info.id(), deltas);
        }
        self.level_zero.iter().for_each(|info| commit.put(info.clone()));
        output.finish(new.iter().map(|segment| &*segment.info).chain(&self.level_zero))?;
        commit.catalog().next_key = writer.keys.next();
        edit(commit.catalog());
        commit.finish()?;
        let kept_all = new
            .iter()
            .map(|segment| segment.info.id())
            .eq(self.written.iter().map(SegmentInfo::id));
        if kept_all && self.spilled_deletes.is_empty() {
            job.leaves_no_orphans();
        }
        Ok(loaded)
    }

    fn deletes_in(&self, partition: i64) -> Vec<DeleteSource> {
        let scopes = [ALL_PARTITIONS, partition];
        let buffered = scopes.iter().filter_map(|scope| self.buffered_deletes.get(scope));
        let spilled =
            self.spilled_deletes.iter().filter(|l0| scopes.contains(&l0.info.partition_id()));
        (buffered.flat_map(|list| &list.chunks).cloned().map(DeleteSource::Chunk))
            .chain(spilled.flat_map(Segment::delta_logs))
            .collect()
    }

    /// Rewrites those segments that have a key and timestamp in common with a later one.
    fn without_duplicates(&self, segments: &[Segment]) -> Result<Vec<Segment>> {
        let all = chunks_of(segments)?;
        let (mut kept, mut later) = (Vec::new(), &all[..]);
        for segment in segments {
            later = &later[segment.chunks()?.len()..];
            let masks =
                parallel::try_map(segment.chunks()?, |chunk| chunk.without_duplicates(later))?;
            if masks.iter().all(|mask| matches!(mask, Mask::All)) {
                kept.push(segment.clone());
                continue;
            }
            let (partition, shard) = (segment.info.partition_id(), segment.info.shard());
            let mut writer = self.writer.row_writer(&self.job, &self.output, partition, shard)?;
            for (chunk, mask) in segment.chunks()?.iter().zip(masks) {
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

fn chunks_of(segments: &[Segment]) -> Result<Vec<Arc<Chunk>>> {
    Ok(segments.iter().map(Segment::chunks).collect::<Result<Vec<_>>>()?.concat())
}
