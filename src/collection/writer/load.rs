//! Large writes, which go straight to segments and appear in one commit.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::ScalarBuffer;

use super::flush::{Exclusive, Replacements, record_replacements};
use super::level_zero::KeySink;
use super::{SegmentSink, Writer};
use crate::collection::pending::PendingWrite;
use crate::error::{ErrorKind, Result};
use crate::parallel;
use crate::segment::{
    ALL_PARTITIONS, Chunk, ChunkList, Columns, DeleteSource, Output, Segment, SegmentInfo,
    drop_duplicates, record_deletes, write_level_zero,
};
use crate::time::Timestamp;
use crate::versions::{Catalog, WriteJob};
use crate::visibility::Mask;

/// Rows on their way into segments. Dropping it leaves only garbage.
pub(crate) struct Load<'a> {
    writer: &'a Writer,
    job: Arc<WriteJob>,
    sink: SegmentSink<'a>,
    /// Whether it has written files that its commit will not name.
    has_orphans: bool,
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
    /// For rows that come with their timestamps.
    pub fn new(exclusive: &'a Exclusive<'_>) -> Self {
        Self::writing_to(exclusive.writer, exclusive.writer.output())
    }

    /// Stores rows and deletes as one write, and returns its timestamp unless it is a replay.
    /// `add_rows` stamps the rows as it is told.
    ///
    /// The collection's own timestamp is taken last, when little but the commit is left. Taken
    /// first, it would put the rows into a past that has been read without them.
    pub fn write(
        exclusive: &'a Exclusive<'_>,
        supplied: Option<Timestamp>,
        partition: Option<i64>,
        add_rows: impl FnOnce(&mut Self, Timestamp) -> Result<()>,
        feed_deletes: impl FnOnce(KeySink<'_>) -> Result<()>,
    ) -> Result<Option<Timestamp>> {
        let writer = exclusive.writer;
        let Some(mut at) = writer.stamp(&writer.shared.view(), supplied, partition)? else {
            return Ok(None);
        };
        let make_output = if supplied.is_some() { Output::new } else { Output::for_restamping };
        let mut load = Self::writing_to(writer, writer.output_made_by(make_output));
        let added = add_rows(&mut load, at).and_then(|()| load.spill());
        let commit = move || {
            load.remove_duplicates()?;
            let mut _pending = None;
            if supplied.is_none() {
                load.sink.output.finish([].iter())?;
                exclusive.follow_clock()?;
                _pending = Some(PendingWrite::announce(writer, &load.job)?);
                at = writer.fresh_timestamp(&writer.shared.view());
                load.restamp(at)?;
            }
            load.level_zero = writer.write_deletes(&load.job, at, feed_deletes)?;
            load.commit_written(&|catalog| catalog.flushed = at).map(|_| Some(at))
        };
        // An error of the caller's stream says nothing about the storage.
        writer.tidy_if_full(added.and_then(|()| writer.versions.fatal_if_io(commit())))
    }

    fn writing_to(writer: &'a Writer, output: Arc<Output>) -> Self {
        let job = writer.versions.start_job();
        Self {
            writer,
            sink: writer.sink(&job, output),
            job,
            has_orphans: false,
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
        let columns = Columns::of_rows(&self.sink.output.schema, rows, timestamps)?;
        let mut list = ChunkList { chunks: std::mem::take(&mut self.buffered) };
        for chunk in columns.into_chunks(self.sink.output.limits) {
            list.push(chunk, self.sink.output.limits);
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
        let (writer, output) = (self.writer, &self.sink.output);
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
            let level_zero = self.sink.row_writer(partition, 0)?;
            let all = |_| Mask::All;
            let written =
                write_level_zero(level_zero, &list.chunks, self.sink.options.merge_limits(), all);
            for info in writer.versions.fatal_if_io(written)? {
                self.spilled_deletes.push(Segment::open(&output.store, Arc::new(info)));
            }
        }
        Ok(())
    }

    /// Writes the rows added so far as segments of their own.
    pub fn spill(&mut self) -> Result<()> {
        if self.buffered.is_empty() {
            return Ok(());
        }
        let chunks = drop_duplicates(std::mem::take(&mut self.buffered))?;
        let write = self.sink.write_rows(self.partition, &chunks, &[]);
        self.written.extend(self.writer.versions.fatal_if_io(write)?);
        self.spills += 1;
        Ok(())
    }

    /// Commits the rows, and the replacement of every older row with one of their keys.
    pub fn commit(mut self, edit: impl Fn(&mut Catalog)) -> Result<LoadedRows> {
        self.spill()?;
        let committed = self.remove_duplicates().and_then(|()| self.commit_written(&edit));
        self.writer.versions.fatal_if_io(committed)
    }

    fn restamp(&mut self, timestamp: Timestamp) -> Result<()> {
        let output = &self.sink.output;
        self.written =
            parallel::try_map_isolated(&self.written, |info| output.restamp(info, timestamp))?;
        // The search for duplicates has cached keys with their first timestamp.
        let ids: HashSet<_> = self.written.iter().map(SegmentInfo::id).collect();
        output.store.retain_segments(|id| !ids.contains(&id));
        Ok(())
    }

    fn commit_written(&mut self, edit: &dyn Fn(&mut Catalog)) -> Result<LoadedRows> {
        let loaded = match self.commit_with(Replacements::Recorded, edit) {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                tracing::warn!(%error, "a damaged segment could not be searched for replaced rows");
                self.has_orphans = true;
                self.commit_with(Replacements::LeftToLevelZero, edit)
            }
            result => result,
        }?;
        if !self.has_orphans && self.spilled_deletes.is_empty() {
            self.job.leaves_no_orphans();
        }
        Ok(loaded)
    }

    fn commit_with(&self, how: Replacements, edit: &dyn Fn(&mut Catalog)) -> Result<LoadedRows> {
        let Self { writer, job, sink: sink @ SegmentSink { output, .. }, .. } = self;
        let new = self.open_written();
        let chunks = chunks_of(&new)?;
        chunks.iter().for_each(|chunk| writer.keys.pass(&output.schema, &chunk.keys.max));
        let rewrites: Vec<_> = chunks.iter().cloned().map(DeleteSource::Chunk).collect();
        let mut level_zero = self.level_zero.clone();
        for segment in new.iter().filter(|_| how == Replacements::LeftToLevelZero) {
            let keys = sink.row_writer(ALL_PARTITIONS, segment.info.shard())?;
            let all = |_| Mask::All;
            level_zero.extend(write_level_zero(
                keys,
                segment.chunks()?,
                sink.options.merge_limits(),
                all,
            )?);
        }

        let delta_job = writer.versions.reserve(job, 1)?;
        let mut commit = writer.versions.begin()?;
        if how == Replacements::Recorded {
            record_replacements(&mut commit, output, delta_job, &rewrites, &[])?;
        }
        let record = |segment: &Segment| {
            let deletes = self.deletes_in(segment.info.partition_id());
            let hits = |chunk: &Arc<Chunk>| Ok(chunk.find_row_deletes(&deletes)?.len() as u64);
            let deleted =
                parallel::try_map_isolated(segment.chunks()?, hits)?.into_iter().sum::<u64>();
            let causes = [&rewrites[..], &deletes].concat();
            Ok((record_deletes(output, delta_job, segment, &causes, &[])?, deleted))
        };
        let recorded = parallel::try_map_isolated(&*new, record)?;
        chunks.iter().for_each(|chunk| chunk.leave_cache());
        let mut loaded = LoadedRows::default();
        for (segment, (deltas, deleted)) in new.iter().zip(recorded) {
            loaded.stored += segment.info.num_of_rows();
            loaded.dead += deltas.iter().map(|delta| delta.entries as u64).sum::<u64>();
            loaded.deleted += deleted;
            commit.put(segment.info.clone());
            commit.add_deltas(segment.info.id(), deltas);
        }
        output.finish(self.written.iter().chain(&level_zero))?;
        level_zero.into_iter().for_each(|info| commit.put(info));
        commit.catalog().next_key = writer.keys.next();
        edit(commit.catalog());
        commit.finish().map(|()| loaded)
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
    fn remove_duplicates(&mut self) -> Result<()> {
        if self.spills <= 1 {
            return Ok(());
        }
        let segments = self.open_written();
        let all = chunks_of(&segments)?;
        let (mut kept, mut later) = (Vec::new(), &all[..]);
        for segment in &segments {
            later = &later[segment.chunks()?.len()..];
            let masks = parallel::try_map_isolated(segment.chunks()?, |chunk| {
                chunk.without_duplicates(later)
            })?;
            if masks.iter().all(|mask| matches!(mask, Mask::All)) {
                kept.push(SegmentInfo::clone(&segment.info));
                continue;
            }
            let (partition, shard) = (segment.info.partition_id(), segment.info.shard());
            let mut writer = self.sink.row_writer(partition, shard)?;
            for (chunk, mask) in segment.chunks()?.iter().zip(masks) {
                writer.append_selected(chunk, mask.into())?;
            }
            let is_grouped = segment.info.is_grouped;
            kept.extend(
                writer.finish()?.into_iter().map(|info| SegmentInfo { is_grouped, ..info }),
            );
            self.has_orphans = true;
        }
        self.written = kept;
        Ok(())
    }

    fn open_written(&self) -> Vec<Segment> {
        let open =
            |info: &SegmentInfo| Segment::open(&self.sink.output.store, Arc::new(info.clone()));
        self.written.iter().map(open).collect()
    }
}

fn chunks_of(segments: &[Segment]) -> Result<Vec<Arc<Chunk>>> {
    Ok(segments.iter().map(Segment::chunks).collect::<Result<Vec<_>>>()?.concat())
}
