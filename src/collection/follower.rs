//! Following a writer in another process through its commits and its log.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Options;
use super::shared::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::query::{Snapshot, View};
use crate::storage::{self, Lock, Storage};
use crate::versions::{Version, pins};
use crate::wal::{self, LogPosition};

/// Each retry means that the writer committed in the meantime.
const ATTEMPTS: usize = 1000;

pub(super) struct Follower {
    pub shared: Arc<Shared>,
    replay: Mutex<Replay>,
    /// Whether the log has never been read.
    is_new: AtomicBool,
}

/// All that has been read so far. It is shown only once no commit can have made it wrong, and kept
/// in any case, so that no part of the log or of the edits is read twice.
struct Replay {
    view: View,
    log: LogPosition,
    /// What is shown holds every write that was acknowledged before this clock reading.
    caught_up_at: i64,
}

impl Replay {
    fn of(version: Version) -> Self {
        let log = LogPosition::start_of(version.catalog.first_log, version.catalog.flushed);
        Self { view: View::of(version), log, caught_up_at: i64::MIN }
    }

    /// Moves on to a later version. Only a flush, or a new writer, ends the log that has been read.
    fn advance_to(&mut self, version: Version) {
        if has_same_log(&self.view.version, &version) {
            self.view.version = Arc::new(version);
        } else {
            *self = Self { caught_up_at: self.caught_up_at, ..Self::of(version) };
        }
    }
}

fn has_same_log(one: &Version, other: &Version) -> bool {
    // A dropped field moves the columns of later records, even if there was nothing to flush.
    let log = |Version { catalog, .. }: &Version| {
        (catalog.epoch, catalog.first_log, catalog.flushed, catalog.schema.dropped().len())
    };
    log(one) == log(other)
}

impl Follower {
    pub fn open(storage: &Arc<dyn Storage>, options: &Options) -> Result<Self> {
        let replay = Replay::of(Version::load(storage, options.cache_bytes)?);
        let shared = Shared::new(options, replay.view.clone());
        let follower = Self { shared, replay: Mutex::new(replay), is_new: AtomicBool::new(true) };
        // The first snapshot looks at the log in any case, and there each look is round trips.
        if !storage.is_object_store() {
            follower.catch_up()?;
        }
        Ok(follower)
    }

    /// Takes in the writes that were acknowledged before opening, if that was put off.
    pub fn finish_opening(&self) -> Result<()> {
        if self.is_new.load(Relaxed) { self.catch_up() } else { Ok(()) }
    }

    pub fn caught_up_at(&self) -> i64 {
        self.replay.lock().caught_up_at
    }

    /// The view as it is, or a newer one if its files may be gone.
    pub fn snapshot_as_is(&self) -> Result<Snapshot> {
        if self.is_new.load(Relaxed) {
            return self.snapshot();
        }
        if let Some(snapshot) = self.shared.snapshot() {
            return Ok(snapshot);
        }
        let view = self.shared.view();
        let Some(pin) = pins::pin_if_newest(&view.version)? else { return self.snapshot() };
        self.shared.offer_pin(&view.version, &pin);
        Ok(self.shared.snapshot_of(view, pin))
    }

    /// A snapshot with every write acknowledged so far.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let (view, pin) = self.catch_up_pinning(true)?;
        Ok(self.shared.snapshot_of(view, pin.ok_or_else(too_busy)?))
    }

    /// Takes in every write acknowledged so far.
    pub fn catch_up(&self) -> Result<()> {
        self.catch_up_pinning(false).map(drop)
    }

    fn catch_up_pinning(&self, needs_pin: bool) -> Result<(Arc<View>, Option<Arc<Lock>>)> {
        let (options, storage) = (&self.shared.options, self.shared.storage());
        let replay = &mut *self.replay.lock();
        let started_at = options.clock.now_micros();
        // A version that has just been read is likely to be the newest still. The loop below looks
        // anyway, and on an object store looking twice is worth avoiding.
        let mut is_guess = storage.is_object_store() && self.is_new.load(Relaxed);
        if !is_guess && let Some(newer) = replay.view.version.newer()? {
            replay.advance_to(newer);
        }
        let mut has_failed = false;
        for _ in 0..ATTEMPTS {
            let Replay { view, log, .. } = replay;
            let version = view.version.clone();
            let (replayed, pin) = storage::both(
                storage,
                || wal::replay(storage, log, |record| view.apply(&record, options.chunk_limits())),
                || match self.shared.pin_for(&version) {
                    None if needs_pin => pins::lock(&version),
                    held => Ok(held),
                },
            );
            let pin = pin?;
            // A commit meanwhile may have trimmed the log, added the partition or field that a
            // record needs, or come too soon for the pin.
            let newer = view.version.newer()?;
            let is_sound = newer.as_ref().is_none_or(|newer| {
                !is_guess
                    && has_same_log(&view.version, newer)
                    && (!needs_pin || newer.shares_pin_with(&view.version))
            });
            is_guess = false;
            let is_done = replayed.is_ok() && is_sound && (pin.is_some() || !needs_pin);
            let shown = is_done.then(|| self.show(view, pin.as_ref()));
            match (newer, replayed) {
                (Some(newer), _) => replay.advance_to(newer),
                // A new writer that cuts off a torn tail can make one read of it look damaged.
                (None, Err(error)) if std::mem::replace(&mut has_failed, true) => {
                    return Err(error);
                }
                (None, _) => {}
            }
            if let Some(view) = shown {
                replay.caught_up_at = started_at;
                self.is_new.store(false, Relaxed);
                return Ok((view, pin));
            }
        }
        Err(too_busy())
    }

    fn show(&self, view: &View, pin: Option<&Arc<Lock>>) -> Arc<View> {
        let has_other_segments = !self.shared.view().version.shares_pin_with(&view.version);
        self.shared.update(pin, |current| *current = view.clone());
        if has_other_segments {
            self.shared.store.retain_segments(|id| view.version.find(id).is_some());
        }
        self.shared.view()
    }
}

fn too_busy() -> Error {
    Error::new(ErrorKind::TimedOut, "the writer commits faster than this reader can follow")
}
