//! The turn: the right to hand out the next timestamp, and to add to the log.
//!
//! Whoever takes it first catches up, and tidies up after any process that died with it. It is given
//! back before the log is synced, so that the writes which follow can share that sync.

use std::sync::Arc;

use super::Writer;
use crate::collection::Durability;
use crate::collection::handle::{Handle, too_busy};
use crate::error::{Error, Result};
use crate::parallel::uncancellable;
use crate::query::{Snapshot, View};
use crate::time::Timestamp;
use crate::versions::signals::Word;
use crate::versions::{Claim, Duty};
use crate::wal::frame::FrameBuffer;
use crate::wal::{self, Part, Record};

/// Binlogs hold timestamps as signed integers.
const MAX_TIMESTAMP: Timestamp = Timestamp::from_raw(i64::MAX as u64);

/// A host's timestamps below this, which is in 1971, count its writes and tell no time.
const FIRST_WALL_TIME: Timestamp = Timestamp::from_unix_millis(365 * 86_400_000);

pub(crate) struct Turn<'a> {
    pub(super) writer: &'a Writer,
    _claim: Claim<'a>,
}

impl Writer {
    pub fn turn(&self) -> Result<Turn<'_>> {
        let turn = Turn { writer: self, _claim: self.versions.seat.claim(Duty::Turn)? };
        self.versions.check_usable()?;
        if self.versions.seat.is_shared() {
            self.signals().end_log_change();
            self.handle.newest_view()?;
            if self.handle.tail.lock().end.is_torn || self.signals().get(Word::FailedSync) != 0 {
                turn.mend_log()?;
            }
        }
        Ok(turn)
    }

    /// Whether a write with a host's timestamp, if it has one, has been made already. It fails if
    /// the collection takes no such write.
    pub fn is_replay(&self, view: &View, supplied: Option<Timestamp>) -> Result<bool> {
        self.versions.check_usable()?;
        Err(Error::invalid(match (view.schema().has_host_timestamps(), supplied) {
            (false, None) => return Ok(false),
            (true, Some(Timestamp(0))) => "a host's timestamps start at 1",
            (true, Some(supplied)) => {
                return check_range(supplied).map(|_| supplied <= view.last_write);
            }
            (true, None) => "this collection takes writes only from its host, with a timestamp",
            (false, Some(_)) => {
                "this collection makes its own timestamps; a host must say so at creation"
            }
        }))
    }

    /// A snapshot as a write judges it. A host's write goes by its own time, so that a replay finds
    /// the same rows alive however late it comes.
    pub fn judged_for(&self, snapshot: Snapshot, supplied: Option<Timestamp>) -> Snapshot {
        let clock = self.handle.options.clock.now_micros();
        let own_time = supplied.filter(|&time| time >= FIRST_WALL_TIME);
        let moment =
            snapshot.view.now(own_time.map_or(clock, |time| time.unix_micros().min(clock)));
        snapshot.fixed_at(moment)
    }
}

impl Turn<'_> {
    /// Every write so far, though the last may still wait for their sync. The commits in it are
    /// durable, so that a write can build on them.
    pub fn view(&self) -> Result<Arc<View>> {
        self.with_durable_commits(|handle| match handle.options.is_shared {
            true => handle.newest_view(),
            false => Ok(handle.tail.lock().view.clone()),
        })
    }

    /// A commit that was cut short may not show until it is completed, and one may show too soon.
    fn with_durable_commits<T>(&self, look: impl FnOnce(&Handle) -> Result<T>) -> Result<T> {
        let Writer { handle, versions, .. } = self.writer;
        let seen = versions.complete_commits().and_then(|()| look(handle))?;
        versions.complete_commits().map(|()| seen)
    }

    /// As [`view`](Self::view), for a write that reads rows.
    pub fn snapshot(&self, supplied: Option<Timestamp>) -> Result<Snapshot> {
        let snapshot = self.with_durable_commits(Handle::snapshot_of_tail)?;
        Ok(self.writer.judged_for(snapshot, supplied))
    }

    /// The timestamp of the next write, which is no replay. If it `has_read` rows, that is noted
    /// before it is stored, since its process may die just after.
    pub(super) fn stamp(
        &self,
        view: &View,
        supplied: Option<Timestamp>,
        has_read: bool,
    ) -> Result<Timestamp> {
        let timestamp = check_range(supplied.unwrap_or_else(|| self.writer.fresh_timestamp(view)))?;
        if has_read {
            self.writer.signals().set(Word::LastUpdate, timestamp.raw());
        }
        Ok(timestamp)
    }

    /// Logs a write, gives the turn back, and waits until the write is as durable as the handle asks.
    /// Without parts it only moves time on. `view` is the one that it was made for, and `has_read`
    /// says that it depends on the rows there.
    pub fn append(
        self,
        view: Arc<View>,
        supplied: Option<Timestamp>,
        parts: Vec<Part>,
        has_read: bool,
    ) -> Result<Timestamp> {
        let Self { writer, .. } = self;
        let is_logged = writer.handle.options.durability != Durability::Unlogged;
        self.follow_clock(&view)?;
        if is_logged && view.catalog().lacks_branch() {
            writer.versions.upgrade()?;
        }
        // Otherwise adding the write would copy lists that only this still refers to.
        let previous = { view }.last_write;
        let timestamp = self.add_to_log(previous, supplied, parts, has_read)?;
        drop(self);
        uncancellable(|| writer.await_durability(timestamp)).map(|()| timestamp)
    }

    fn add_to_log(
        &self,
        previous: Timestamp,
        supplied: Option<Timestamp>,
        parts: Vec<Part>,
        has_read: bool,
    ) -> Result<Timestamp> {
        let Writer { handle, versions, .. } = self.writer;
        let is_logged = handle.options.durability != Durability::Unlogged;
        let (log, tail) = (&mut *self.writer.log.lock(), &mut *handle.tail.lock());
        // A read on another thread may have had to start the log again, and not have got to its end.
        if tail.view.last_write != previous {
            return Err(too_busy());
        }
        let change = self.writer.signals().changing_log();
        let timestamp = self.stamp(&tail.view, supplied, has_read)?;
        let (catalog, mut frames) = (tail.view.catalog(), FrameBuffer::at(&tail.end));
        let record = Record { timestamp, previous, parts };
        frames.push((catalog.lineage.identity, &catalog.schema), &record)?;
        if is_logged {
            versions.fatal_if_in_doubt(log.writer.append(&mut tail.end, &frames))?;
        }
        tail.end.last_write = timestamp;
        let write = frames.into_packed(&record);
        let applied = Arc::make_mut(&mut tail.view).push(write, handle.options.chunk_limits());
        versions.fatal(applied.map_err(Error::in_doubt))?;
        drop(change);

        let has_changes =
            handle.options.durability == Durability::Synced && !record.parts.is_empty();
        if is_logged && (has_changes || versions.stores_log_by_syncing()) {
            log.owed = timestamp;
        } else if is_logged {
            versions.fatal(versions.seat.check_after_append().map_err(Error::in_doubt))?;
        }
        tail.signals.log = handle.read_signals().log;
        if versions.seat.is_shared() || log.owed <= log.durable {
            handle.show(tail.view.clone(), tail.signals, None);
        }
        Ok(timestamp)
    }

    /// Cuts off a torn tail, and makes the rest of the log durable.
    pub(super) fn mend_log(&self) -> Result<()> {
        let (log, tail) = (&mut *self.writer.log.lock(), &mut *self.writer.handle.tail.lock());
        let _change = self.writer.signals().changing_log();
        self.writer.signals().set(Word::FailedSync, 0);
        log.writer
            .mend(&mut tail.end)
            .inspect_err(|_| self.writer.signals().set(Word::FailedSync, 1))
    }

    /// Makes every write so far durable, and has later ones start a new log file and new growing
    /// segments. Returns the view before that, and the number of the file.
    pub(super) fn rotate_log(&self, leaves_gap: bool) -> Result<(Arc<View>, u64)> {
        let Writer { handle, versions, .. } = self.writer;
        self.writer.sync()?;
        self.view()?;
        let (log, tail) = (&mut *self.writer.log.lock(), &mut *handle.tail.lock());
        let (_change, mut next) = (self.writer.signals().changing_log(), tail.end.clone());
        log.writer.rotate(&mut next, leaves_gap);
        if versions.seat.is_shared() {
            // The file shows the others where the log goes on, even if this call then fails.
            let marked = wal::mark_start(handle.storage(), next.file);
            self.writer.signals().raise(Word::Layout);
            marked?;
        }
        let view = tail.view.clone();
        tail.end = next;
        Arc::make_mut(&mut tail.view).freeze();
        handle.show(tail.view.clone(), tail.signals, None);
        Ok((view, tail.end.file))
    }
}

fn check_range(timestamp: Timestamp) -> Result<Timestamp> {
    let refusal = || Error::invalid(format!("the timestamp {} is out of range", timestamp.raw()));
    (timestamp <= MAX_TIMESTAMP).then_some(timestamp).ok_or_else(refusal)
}
