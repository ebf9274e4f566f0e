//! What every handle has, writer or follower: the newest view, and the means to read it.

use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::Options;
use crate::error::{Error, ErrorKind, Result};
use crate::manifest::{self, Manifest};
use crate::query::{ReadTime, Snapshot, View};
use crate::segment::{Chunk, ChunkLimits, Columns, Store, same_timestamp};
use crate::storage::{Lock, Storage};
use crate::time::{Moment, Timestamp};
use crate::wal::{Entry, Record};

pub(crate) struct Shared {
    pub store: Arc<Store>,
    pub options: Options,
    current: Mutex<Current>,
    advanced: Condvar,
}

struct Current {
    view: Arc<View>,
    /// Held by snapshots alone, so that an idle handle keeps no file from being collected.
    pin: Weak<Lock>,
}

impl Shared {
    pub fn new(store: Arc<Store>, options: &Options, view: View) -> Arc<Self> {
        let current = Mutex::new(Current { view: Arc::new(view), pin: Weak::new() });
        Arc::new(Self { store, options: options.clone(), current, advanced: Condvar::new() })
    }

    pub fn storage(&self) -> &dyn Storage {
        &*self.store.storage
    }

    /// The newest view. Nothing keeps its files from being collected.
    pub fn view(&self) -> Arc<View> {
        self.current.lock().view.clone()
    }

    pub fn now(&self, view: &View) -> Moment {
        view.now(self.options.clock.now_micros())
    }

    /// The newest view, or `None` if its manifest has been collected.
    pub fn snapshot(&self) -> Result<Option<Snapshot>> {
        let current = self.current.lock();
        let (view, pin) = (current.view.clone(), current.pin.upgrade());
        drop(current);
        let pin = match pin {
            Some(pin) => pin,
            None => {
                let Some(pin) = manifest::pin(self.storage(), view.catalog().version)? else {
                    return Ok(None);
                };
                let (pin, mut current) = (Arc::new(pin), self.current.lock());
                if Arc::ptr_eq(&current.view.version, &view.version) {
                    current.pin = Arc::downgrade(&pin);
                }
                pin
            }
        };
        Ok(Some(Snapshot {
            view,
            time: ReadTime::Present(self.options.clock.clone()),
            pin: Some(pin),
        }))
    }

    /// Changes the view in one step. A change of its version comes with the new version's pin.
    pub fn update(&self, pin: Option<&Arc<Lock>>, change: impl FnOnce(&mut View)) {
        let mut current = self.current.lock();
        let mut view = View::clone(&current.view);
        change(&mut view);
        if let Some(pin) = pin {
            current.pin = Arc::downgrade(pin);
        }
        // Freed after the lock: it may be the last hold on a flush's worth of rows.
        let _previous = std::mem::replace(&mut current.view, Arc::new(view));
        drop(current);
        self.advanced.notify_all();
    }

    /// Forgets what is cached of segments that the newest view lacks.
    pub fn evict_replaced(&self) {
        let view = self.view();
        self.store.retain_segments(|id| view.version.find(id).is_some());
    }

    /// Waits until the view is past `seen`, or until the deadline.
    pub fn wait_for_write(&self, seen: Timestamp, deadline: Instant) {
        let is_unchanged = |current: &mut Current| current.view.last_write <= seen;
        self.advanced.wait_while_until(&mut self.current.lock(), is_unchanged, deadline);
    }
}

/// Adds a write to the newest growing segments of a view.
pub(crate) fn apply(view: &mut View, record: &Record, limits: ChunkLimits) -> Result<()> {
    let chunks = chunks_of(view, record, limits)?;
    if let Some(growing) = view.growing.last_mut() {
        match record.entry {
            Entry::Insert { partition, .. } => growing.insert(partition, chunks, limits),
            Entry::Delete { .. } => growing.delete(chunks, limits),
            Entry::Tick => {}
        }
    }
    view.last_write = record.timestamp;
    Ok(())
}

fn chunks_of(view: &View, record: &Record, limits: ChunkLimits) -> Result<Vec<Arc<Chunk>>> {
    let timestamps = |rows| same_timestamp(record.timestamp, rows);
    let columns = match &record.entry {
        Entry::Insert { partition, .. } if view.catalog().partition_name(*partition).is_none() => {
            return Err(Error::corrupt(format!("there is no partition {partition}")));
        }
        Entry::Insert { rows, .. } => {
            Columns::of_rows(view.schema(), rows, timestamps(rows.num_rows()))?
        }
        Entry::Delete { keys } => {
            Columns::of_keys(view.schema(), keys.clone(), timestamps(keys.len()))?
        }
        Entry::Tick => return Ok(Vec::new()),
    };
    Ok(columns.into_chunks(limits))
}

/// The newest manifest, pinned, unless it belongs to an import that never finished.
pub(crate) fn load_finished(storage: &dyn Storage) -> Result<(Manifest, Arc<Lock>)> {
    let (manifest, pin) = manifest::load_latest(storage)?;
    if manifest.catalog.is_importing {
        let message =
            "an import into this folder has not finished; if it was stopped, run it again";
        return Err(Error::new(ErrorKind::NotFound, message).in_file(storage.describe("")));
    }
    Ok((manifest, Arc::new(pin)))
}
