//! Turning growing segments into binlogs.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::commit::Commit;
use super::{Job, Writer};
use crate::error::{ErrorKind, Result};
use crate::parallel;
use crate::segment::{
    ALL_PARTITIONS, Chunk, DeleteSource, Growing, Keys, Merge, MergeLimits, Output, RowWriter,
    Segment, SegmentInfo, Selection, record_deletes, write_level_zero,
};
use crate::time::Timestamp;
use crate::visibility::Mask;
use crate::wal::LogWriter;

/// The writes that a flush takes, cut off from those that go on arriving.
struct Frozen {
    generations: Vec<Growing>,
    last_write: Timestamp,
    next_log: u64,
    starts_epoch: bool,
}

/// What a flush does about the older rows that its rows replace.
#[derive(Clone, Copy, PartialEq)]
enum Replacements {
    /// Finds them, and records each in its own segment.
    Recorded,
    /// Deletes every new key in L0 instead. That reads no segment, so a damaged one stops no write.
    LeftToLevelZero,
}

/// Proof that everything is flushed, and that nothing can be written until it is dropped.
pub(crate) struct Exclusive<'a> {
    pub(super) writer: &'a Writer,
    _log: MutexGuard<'a, LogWriter>,
    _flushing: MutexGuard<'a, ()>,
}

impl Writer {
    pub fn flush(&self) -> Result<()> {
        self.flush_holding(&self.flushing.lock())
    }

    pub(super) fn flush_holding(&self, _flushing: &MutexGuard<'_, ()>) -> Result<()> {
        let frozen = self.freeze_if_needed(&mut self.log.lock())?;
        frozen.map_or(Ok(()), |frozen| self.flush_frozen(&frozen))
    }

    /// Moves the log's start past anything that a fenced writer may yet store. A follower may have
    /// read such a write already, and the new epoch has it forget that.
    pub(super) fn flush_after_takeover(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.log.lock().leave_gap();
        let frozen = self.freeze(&mut self.log.lock())?;
        self.flush_frozen(&Frozen { starts_epoch: true, ..frozen })
    }

    pub fn exclusive(&self) -> Result<Exclusive<'_>> {
        let (flushing, mut log) = (self.flushing.lock(), self.log.lock());
        if let Some(frozen) = self.freeze_if_needed(&mut log)? {
            self.flush_frozen(&frozen)?;
        }
        Ok(Exclusive { writer: self, _log: log, _flushing: flushing })
    }

    fn freeze_if_needed(&self, log: &mut LogWriter) -> Result<Option<Frozen>> {
        self.check_usable()?;
        let view = self.shared.view();
        (view.catalog().flushed < view.last_write).then(|| self.freeze(log)).transpose()
    }

    fn freeze(&self, log: &mut LogWriter) -> Result<Frozen> {
        let next_log = self.fatal(log.rotate())?;
        let view = self.shared.view();
        self.shared.update(None, |view| view.growing.push(Growing::default()));
        Ok(Frozen {
            generations: view.growing.clone(),
            last_write: view.last_write,
            next_log,
            starts_epoch: false,
        })
    }

    fn flush_frozen(&self, frozen: &Frozen) -> Result<()> {
        let _span = tracing::info_span!("flush").entered();
        let job = self.start_job();
        self.fatal_if_io(match self.write_frozen(&job, frozen, Replacements::Recorded) {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                tracing::warn!(%error, "a damaged segment could not be searched for replaced rows");
                self.write_frozen(&job, frozen, Replacements::LeftToLevelZero)
            }
            result => result.inspect(|()| job.leaves_no_garbage()),
        })
    }

    fn write_frozen(&self, job: &Job, frozen: &Frozen, how: Replacements) -> Result<()> {
        let output = self.output();
        let generations = || frozen.generations.iter();
        let all_deletes: Vec<_> = generations().flat_map(Growing::delete_sources).collect();
        let mut deleted_keys: Vec<_> =
            generations().flat_map(|g| g.deletes.chunks.clone()).collect();
        let mut rewrites: Vec<_> = generations().flat_map(Growing::row_chunks).cloned().collect();
        if how == Replacements::LeftToLevelZero {
            deleted_keys.append(&mut rewrites);
        }
        let mut partitions = BTreeMap::<i64, Vec<Arc<Chunk>>>::new();
        for (partition, rows) in generations().flat_map(|growing| &growing.segments) {
            partitions.entry(*partition).or_default().extend_from_slice(&rows.chunks);
        }

        let mut new = Vec::new();
        for shard in (0..output.schema.shards()).filter(|_| !deleted_keys.is_empty()) {
            let writer = self.row_writer(job, &output, ALL_PARTITIONS, shard)?;
            let select = |chunk: &Chunk| in_shard(&output, chunk, shard);
            new.extend(write_level_zero(writer, &deleted_keys, self.merge_limits(), select)?);
        }
        let level_zero: Vec<i64> = new.iter().map(SegmentInfo::id).collect();
        for (partition, chunks) in &partitions {
            // The new rows take their deletes with them, so the L0 segments are for older rows.
            let segments = self.write_rows(job, &output, *partition, chunks, &all_deletes)?;
            new.extend(
                segments
                    .into_iter()
                    .map(|info| SegmentInfo { absorbed: level_zero.clone(), ..info }),
            );
        }

        let delta_job = if rewrites.is_empty() { 0 } else { self.reserve(job, 1)? };
        let mut commit = self.begin_commit()?;
        let rewrites: Vec<_> = rewrites.into_iter().map(DeleteSource::Chunk).collect();
        let explicit: Vec<_> = deleted_keys.into_iter().map(DeleteSource::Chunk).collect();
        let sealed = commit.base.sealed.clone();
        record_replacements(&mut commit, &output, delta_job, &sealed, &rewrites, &explicit)?;
        output.finish(new.iter())?;
        new.into_iter().for_each(|info| commit.put(info));
        commit.catalog().flushed = frozen.last_write;
        commit.catalog().first_log = frozen.next_log;
        commit.catalog().epoch += u64::from(frozen.starts_epoch);
        commit.finish_and(|view| drop(view.growing.drain(..frozen.generations.len())))
    }

    pub(super) fn output(&self) -> Arc<Output> {
        let (shared, view) = (&self.shared, self.shared.view());
        let now = shared.now(&view).timestamp;
        Output::new(shared.store.clone(), view.schema(), shared.options.chunk_limits(), now)
    }

    pub(super) fn merge_limits(&self) -> MergeLimits {
        let options = &self.shared.options;
        MergeLimits::within(options.memory_budget, options.chunk_limits(), false)
    }

    pub(super) fn row_writer<'a>(
        &'a self,
        job: &'a Job,
        output: &Arc<Output>,
        partition: i64,
        shard: u32,
    ) -> Result<RowWriter<'a>> {
        let first = self.shared.view().catalog().address(partition, self.reserve(job, 1)?);
        let max_bytes = self.shared.options.policy.max_segment_bytes;
        Ok(RowWriter::new(output, first, shard)
            .splitting(max_bytes, || self.reserve(job, 1).map(Some)))
    }

    /// Writes chunks of one partition as segments, each row with its first delete in `deletes`.
    pub(super) fn write_rows(
        &self,
        job: &Job,
        output: &Arc<Output>,
        partition: i64,
        chunks: &[Arc<Chunk>],
        deletes: &[DeleteSource],
    ) -> Result<Vec<SegmentInfo>> {
        let row_deletes = parallel::try_map(chunks, |chunk| chunk.find_row_deletes(deletes))?;
        let mut segments = Vec::new();
        for shard in 0..output.schema.shards() {
            let select = |at: usize| {
                Ok(Selection {
                    rows: in_shard(output, &chunks[at], shard)?,
                    row_deletes: row_deletes[at].clone(),
                })
            };
            let mut writer = self.row_writer(job, output, partition, shard)?;
            if self.shared.options.sorts_on_flush {
                let merge =
                    Merge::new(chunks.to_vec(), output.fields(), self.merge_limits(), select);
                writer.write_merged(merge, || Ok(()))?;
            } else {
                (0..chunks.len())
                    .try_for_each(|at| writer.append_selected(&chunks[at], select(at)?))?;
            }
            segments.extend(writer.finish()?);
        }
        Ok(segments)
    }
}

fn in_shard(output: &Output, chunk: &Chunk, shard: u32) -> Result<Mask> {
    match output.schema.shards() {
        1 => Ok(Mask::All),
        shards => Ok(Keys::new(&chunk.column_once(output.schema.key())?)?.in_shard(shard, shards)),
    }
}

/// Records, against the segment that holds it, each row that one of `rewrites` replaces. Rows that
/// a committed delete or one of `known` has hidden already are left out.
pub(super) fn record_replacements(
    commit: &mut Commit<'_>,
    output: &Arc<Output>,
    job: i64,
    targets: &[Segment],
    rewrites: &[DeleteSource],
    known: &[DeleteSource],
) -> Result<()> {
    if rewrites.is_empty() {
        return Ok(());
    }
    let level_zero = &commit.base.level_zero;
    let record = |target: &Segment| {
        let known = [&target.deletes_with(level_zero), known].concat();
        record_deletes(output, job, target, rewrites, &known)
    };
    let deltas = parallel::try_map(targets, record)?;
    targets.iter().zip(deltas).for_each(|(target, deltas)| commit.add_deltas(&target.info, deltas));
    Ok(())
}
