//! Following a writer in another process through its manifests and log.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Options;
use super::shared::{Shared, apply, load_finished};
use crate::error::{Error, ErrorKind, Result};
use crate::query::{Snapshot, Version, View};
use crate::segment::Store;
use crate::storage::layout::{MANIFESTS, list_numbered};
use crate::storage::{Lock, Storage};
use crate::wal::{self, LogPosition};

/// Each retry means that the writer committed in the meantime.
const ATTEMPTS: usize = 1000;

pub(super) struct Follower {
    pub shared: Arc<Shared>,
    progress: Mutex<Progress>,
}

struct Progress {
    log: LogPosition,
    /// The view holds every write that was acknowledged before this clock reading.
    caught_up_at: i64,
}

impl Follower {
    pub fn open(storage: Arc<dyn Storage>, options: &Options) -> Result<Self> {
        let (manifest, _pin) = load_finished(&*storage)?;
        let log = LogPosition::start_of(manifest.catalog.first_log, manifest.catalog.flushed);
        let store = Store::new(storage, manifest.catalog.schema.key(), options.cache_bytes);
        let view = View::of(Version::open(&store, manifest, None));
        let progress = Mutex::new(Progress { log, caught_up_at: i64::MIN });
        let follower = Self { shared: Shared::new(store, options, view), progress };
        follower.catch_up()?;
        Ok(follower)
    }

    pub fn caught_up_at(&self) -> i64 {
        self.progress.lock().caught_up_at
    }

    /// The view as it is, or a newer one if its files are gone.
    pub fn snapshot(&self) -> Result<Snapshot> {
        for _ in 0..ATTEMPTS {
            if let Some(snapshot) = self.shared.snapshot()? {
                return Ok(snapshot);
            }
            let _pin = self.catch_up()?;
            if let Some(snapshot) = self.shared.snapshot()? {
                return Ok(snapshot);
            }
        }
        Err(too_busy())
    }

    /// Takes in every write acknowledged so far. Returns the pin of a new manifest, if any.
    pub fn catch_up(&self) -> Result<Option<Arc<Lock>>> {
        let Shared { store, options, .. } = &*self.shared;
        let storage = self.shared.storage();
        let newest = || Ok::<_, Error>(list_numbered(storage, MANIFESTS)?.pop());
        let mut progress = self.progress.lock();
        let started_at = options.clock.now_micros();
        let (mut view, mut log) = (View::clone(&self.shared.view()), progress.log);
        let (mut pin, mut failures) = (None, 0);
        let mut is_current = newest()? == Some(view.catalog().version);
        for _ in 0..ATTEMPTS {
            if !is_current {
                let (manifest, new_pin) = load_finished(storage)?;
                let (old, new) = (view.catalog(), &manifest.catalog);
                let has_same_log = (old.epoch, old.first_log, old.flushed)
                    == (new.epoch, new.first_log, new.flushed);
                let version = Version::open(store, manifest, Some(&view.version));
                if has_same_log {
                    view.version = version;
                } else {
                    view = View::of(version);
                    log = LogPosition::start_of(view.catalog().first_log, view.last_write);
                }
                pin = Some(new_pin);
            }
            let mut ahead = view.clone();
            let replayed = wal::replay(storage, log, |record| {
                apply(&mut ahead, &record, options.chunk_limits())
            });
            // A commit during the replay may have trimmed the log, or changed what its records mean.
            is_current = newest()? == Some(view.catalog().version);
            match replayed {
                _ if !is_current => {}
                Ok(log) => {
                    self.shared.update(pin.as_ref(), |current| *current = ahead);
                    *progress = Progress { log, caught_up_at: started_at };
                    if pin.is_some() {
                        self.shared.evict_replaced();
                    }
                    return Ok(pin);
                }
                // A new writer that cuts off a torn tail can make one read of it look damaged.
                Err(_) if failures == 0 => failures += 1,
                Err(error) => return Err(error),
            }
        }
        Err(too_busy())
    }
}

fn too_busy() -> Error {
    Error::new(ErrorKind::TimedOut, "the writer commits faster than this reader can follow")
}
