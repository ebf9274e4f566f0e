//! Turning growing segments into binlogs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::additions::{Additions, PatchFeed};
use super::{Turn, Writer};
use crate::changes::Lifetime;
use crate::collection::Durability;
use crate::error::Result;
use crate::parallel;
use crate::query::View;
use crate::schema::Schema;
use crate::segment::{Chunk, ChunkLimits, DeleteSource, Growing, KeyedPatches, Output, Store};
use crate::time::{Moment, Timestamp};
use crate::versions::signals::Word;
use crate::versions::{Catalog, Claim, Duty};

/// The writes that a flush takes, cut off from those that go on arriving.
struct Frozen {
    view: Arc<View>,
    next_log: u64,
    /// No later write can put off the expiry of a row that had expired by then.
    horizon: Moment,
    starts_epoch: bool,
}

/// Proof that everything is flushed, and that nothing can be written until it is dropped.
pub(crate) struct Exclusive<'a> {
    pub(in crate::collection) turn: Turn<'a>,
    _flushing: Claim<'a>,
}

impl<'a> Turn<'a> {
    /// Flushes, and keeps the turn.
    pub fn into_exclusive(self) -> Result<Exclusive<'a>> {
        let _flushing = self.writer.versions.seat.claim(Duty::Flushing)?;
        if let Some(frozen) = self.freeze_if_needed()? {
            self.writer.flush_frozen(&frozen)?;
        }
        self.follow_clock(&*self.view()?)?;
        Ok(Exclusive { turn: self, _flushing })
    }

    fn freeze_if_needed(&self) -> Result<Option<Frozen>> {
        let view = self.view()?;
        (view.catalog().flushed < view.last_write).then(|| self.freeze(false)).transpose()
    }

    fn freeze(&self, starts_epoch: bool) -> Result<Frozen> {
        let (view, next_log) = self.rotate_log(starts_epoch)?;
        Ok(Frozen {
            horizon: view.horizon(self.writer.handle.now(&view)),
            view,
            next_log,
            starts_epoch,
        })
    }
}

impl Writer {
    pub fn flush(&self) -> Result<()> {
        self.flush_if(true, || true)
    }

    /// Flushes if that `is_wanted` once no other flush is under way. If one is, it `may_wait`.
    pub(in crate::collection) fn flush_if(
        &self,
        may_wait: bool,
        is_wanted: impl Fn() -> bool,
    ) -> Result<()> {
        let seat = &self.versions.seat;
        loop {
            let turn = self.turn()?;
            if let Some(_flushing) = seat.try_claim(Duty::Flushing)? {
                turn.view()?;
                let frozen = is_wanted().then(|| turn.freeze_if_needed()).transpose()?.flatten();
                drop(turn);
                return frozen.map_or(Ok(()), |frozen| self.flush_frozen(&frozen));
            }
            drop(turn);
            if !may_wait {
                return Ok(());
            }
            drop(seat.claim(Duty::Flushing)?);
        }
    }

    /// Moves the log's start past anything that a fenced writer may yet store. A follower may have
    /// read such a write already, and the new epoch has it forget that.
    pub(super) fn flush_after_takeover(&self) -> Result<()> {
        let (turn, _flushing) = (self.turn()?, self.versions.seat.claim(Duty::Flushing)?);
        self.flush_frozen(&turn.freeze(true)?)
    }

    pub fn exclusive(&self) -> Result<Exclusive<'_>> {
        self.turn()?.into_exclusive()
    }

    /// To replay an update, a host needs the row that it changed. So an update that a crash could
    /// lose is flushed before a compaction may drop that row.
    pub(super) fn secure_replayable_updates(&self) -> Result<()> {
        let view = self.handle.newest_view()?;
        let is_at_risk = view.schema().has_host_timestamps()
            && (self.handle.options.durability != Durability::Synced
                || self.versions.seat.is_shared())
            && view.catalog().flushed.raw() < self.signals().get(Word::LastUpdate);
        if is_at_risk { self.flush() } else { Ok(()) }
    }

    fn flush_frozen(&self, frozen: &Frozen) -> Result<()> {
        let _span = tracing::info_span!("flush").entered();
        // Other writes may be waiting for the room that it makes.
        let write = |horizon| {
            let written = parallel::uncancellable(|| self.write_frozen(frozen, horizon));
            self.tidy_if_full(self.versions.fatal_if_io(written))
        };
        match write(None) {
            // The log may be what has filled the disk, and its rows may have died since.
            Err(error) if error.is_disk_full() => write(Some(frozen.horizon))?,
            result => result?,
        }
        self.has_met_full_disk.store(false, Relaxed);
        Ok(())
    }

    /// With a horizon, it leaves out the rows that were dead then, as a compaction would.
    fn write_frozen(
        &self,
        Frozen { view, next_log, starts_epoch, .. }: &Frozen,
        horizon: Option<Moment>,
    ) -> Result<()> {
        let job = self.versions.start_job();
        let sink = self.sink(&job, self.output_made_by(Output::for_flush));
        let may_hit = |keys: &Arc<Chunk>| {
            view.version.sealed().any(|own| own.may_be_hit_by(&[DeleteSource::Chunk(keys.clone())]))
        };
        let deletes = view.growing().iter().flat_map(|own| own.deletes().chunks.clone());
        let deletes: Vec<_> = deletes.filter(|keys| horizon.is_none() || may_hit(keys)).collect();
        let rewrites = view
            .growing()
            .iter()
            .filter_map(Growing::inserted_keys)
            .flat_map(|keys| keys.chunks.clone());
        let patches = KeyedPatches::of(view.growing());
        let feed: PatchFeed<'_> = &|record| record(&patches);
        let additions = Additions {
            sink: &sink,
            job: &job,
            segments: sink.write_growing(view, &deletes, horizon)?,
            deltas: Vec::new(),
            rewrites: rewrites.filter(may_hit).collect(),
            deletes: deletes.into_iter().map(DeleteSource::Chunk).collect(),
            patches: (!patches.chunks.is_empty()).then_some(feed),
        };
        let edit = |catalog: &mut Catalog| {
            (catalog.flushed, catalog.first_log) = (view.last_write, *next_log);
            catalog.epoch += u64::from(*starts_epoch);
            if *starts_epoch {
                catalog.revisions.add(Lifetime::from(view.last_write.next()));
            }
            if let Some(horizon) = horizon {
                let own = &mut catalog.horizon;
                own.advance(view.schema(), horizon, view.last_write);
                own.last_folded = own.last_folded.max(horizon.timestamp.min(view.last_write));
            }
        };
        if additions.commit(self, &edit)? {
            job.leaves_no_orphans();
        }
        Ok(())
    }

    pub(in crate::collection) fn output(&self) -> Arc<Output> {
        self.output_made_by(Output::new)
    }

    pub(super) fn output_made_by(
        &self,
        make: fn(Arc<Store>, &Schema, ChunkLimits, Timestamp) -> Arc<Output>,
    ) -> Arc<Output> {
        let (handle, view) = (&self.handle, self.handle.view());
        make(
            handle.store.clone(),
            view.schema(),
            handle.options.chunk_limits(),
            handle.now(&view).timestamp,
        )
    }
}
