//! Turning growing segments into binlogs.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::Writer;
use crate::error::{ErrorKind, Result};
use crate::parallel;
use crate::schema::Schema;
use crate::segment::{ChunkLimits, DeleteSource, Growing, Output, Segment, Store, record_deletes};
use crate::time::Timestamp;
use crate::versions::{Commit, WriteJob};
use crate::wal::LogWriter;

/// The writes that a flush takes, cut off from those that go on arriving.
struct Frozen {
    generations: Vec<Growing>,
    last_write: Timestamp,
    next_log: u64,
    starts_epoch: bool,
}

/// What a flush or a large write does about the older rows that its rows replace.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Replacements {
    /// Finds them, and records each in its own segment.
    Recorded,
    /// Deletes every new key in L0 instead. That reads no segment, so a damaged one stops no write.
    LeftToLevelZero,
}

/// Proof that everything is flushed, and that nothing can be written until it is dropped.
pub(crate) struct Exclusive<'a> {
    pub(super) writer: &'a Writer,
    log: MutexGuard<'a, Box<dyn LogWriter>>,
    _flushing: MutexGuard<'a, ()>,
}

impl Exclusive<'_> {
    pub(super) fn follow_clock(&self) -> Result<()> {
        self.writer.follow_clock_holding(&**self.log)
    }
}

impl Writer {
    pub fn flush(&self) -> Result<()> {
        self.flush_holding(&self.flushing.lock())
    }

    pub(super) fn flush_holding(&self, _flushing: &MutexGuard<'_, ()>) -> Result<()> {
        let frozen = self.freeze_if_needed(&mut **self.log.lock())?;
        frozen.map_or(Ok(()), |frozen| self.flush_frozen(&frozen))
    }

    /// Moves the log's start past anything that a fenced writer may yet store. A follower may have
    /// read such a write already, and the new epoch has it forget that.
    pub(super) fn flush_after_takeover(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.log.lock().leave_gap();
        let frozen = self.freeze(&mut **self.log.lock())?;
        self.flush_frozen(&Frozen { starts_epoch: true, ..frozen })
    }

    pub fn exclusive(&self) -> Result<Exclusive<'_>> {
        let (flushing, mut log) = (self.flushing.lock(), self.log.lock());
        if let Some(frozen) = self.freeze_if_needed(&mut **log)? {
            self.flush_frozen(&frozen)?;
        }
        self.follow_clock_holding(&**log)?;
        Ok(Exclusive { writer: self, log, _flushing: flushing })
    }

    fn freeze_if_needed(&self, log: &mut dyn LogWriter) -> Result<Option<Frozen>> {
        self.versions.check_usable()?;
        let view = self.shared.view();
        (view.catalog().flushed < view.last_write).then(|| self.freeze(log)).transpose()
    }

    fn freeze(&self, log: &mut dyn LogWriter) -> Result<Frozen> {
        let next_log = self.versions.fatal(log.rotate())?;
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
        let job = self.versions.start_job();
        // Other writes may be waiting for the room that it makes.
        let write = |how| parallel::uncancellable(|| self.write_frozen(&job, frozen, how));
        let flushed = match write(Replacements::Recorded) {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                tracing::warn!(%error, "a damaged segment could not be searched for replaced rows");
                write(Replacements::LeftToLevelZero)
            }
            result => result.inspect(|()| job.leaves_no_orphans()),
        };
        drop(job);
        self.tidy_if_full(self.versions.fatal_if_io(flushed))
    }

    fn write_frozen(&self, job: &Arc<WriteJob>, frozen: &Frozen, how: Replacements) -> Result<()> {
        let output = self.output_made_by(Output::for_flush);
        let generations = || frozen.generations.iter();
        let mut deleted_keys: Vec<_> =
            generations().flat_map(|g| g.deletes().chunks.clone()).collect();
        let mut rewrites: Vec<_> =
            generations().flat_map(Growing::inserted_keys).cloned().collect();
        if how == Replacements::LeftToLevelZero {
            deleted_keys.append(&mut rewrites);
        }
        let new =
            self.sink(job, output.clone()).write_growing(&frozen.generations, &deleted_keys)?;

        let delta_job = if rewrites.is_empty() { 0 } else { self.versions.reserve(job, 1)? };
        let mut commit = self.versions.begin()?;
        let rewrites: Vec<_> = rewrites.into_iter().map(DeleteSource::Chunk).collect();
        let explicit: Vec<_> = deleted_keys.into_iter().map(DeleteSource::Chunk).collect();
        record_replacements(&mut commit, &output, delta_job, &rewrites, &explicit)?;
        output.finish(new.iter())?;
        new.into_iter().for_each(|info| commit.put(info));
        commit.catalog().flushed = frozen.last_write;
        commit.catalog().first_log = frozen.next_log;
        commit.catalog().epoch += u64::from(frozen.starts_epoch);
        commit.catalog().next_key = self.keys.next();
        commit.finish()
    }

    pub(super) fn output(&self) -> Arc<Output> {
        self.output_made_by(Output::new)
    }

    pub(super) fn output_made_by(
        &self,
        make: fn(Arc<Store>, &Schema, ChunkLimits, Timestamp) -> Arc<Output>,
    ) -> Arc<Output> {
        let (shared, view) = (&self.shared, self.shared.view());
        let now = shared.now(&view).timestamp;
        make(shared.store.clone(), view.schema(), shared.options.chunk_limits(), now)
    }
}

/// Records, against the segment that holds it, each row that one of `rewrites` replaces. Rows that
/// a committed delete or one of `known` has hidden already are left out.
pub(super) fn record_replacements(
    commit: &mut Commit<'_>,
    output: &Arc<Output>,
    job: i64,
    rewrites: &[DeleteSource],
    known: &[DeleteSource],
) -> Result<()> {
    if rewrites.is_empty() {
        return Ok(());
    }
    let base = commit.base.clone();
    let targets: Vec<_> = base.sealed().filter(|target| target.may_be_hit_by(rewrites)).collect();
    let record = |target: &&Segment| {
        let known = [&target.deletes_with(base.level_zero()), known].concat();
        record_deletes(output, job, target, rewrites, &known)
    };
    let deltas = parallel::try_map_isolated(&targets, record)?;
    targets
        .iter()
        .zip(deltas)
        .for_each(|(target, deltas)| commit.add_deltas(target.info.id(), deltas));
    Ok(())
}
