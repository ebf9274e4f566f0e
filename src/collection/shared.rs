//! What every handle has, writer or follower: the newest view, and the means to read it.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Options;
use super::metrics::Stalls;
use crate::query::{ReadTime, Snapshot, View};
use crate::segment::Store;
use crate::storage::{Lock, Storage};
use crate::time::{Moment, Timestamp};
use crate::versions::Version;

pub(crate) struct Shared {
    pub store: Arc<Store>,
    pub options: Options,
    pub stalls: Stalls,
    current: Mutex<Current>,
    advanced: Condvar,
}

struct Current {
    view: Arc<View>,
    /// Held by snapshots and the writer alone, so that an idle follower keeps no file from being collected.
    pin: Weak<Lock>,
}

impl Shared {
    pub fn new(options: &Options, view: View) -> Arc<Self> {
        let store = view.version.store.clone();
        let current = Mutex::new(Current { view: Arc::new(view), pin: Weak::new() });
        Arc::new(Self {
            store,
            options: options.clone(),
            stalls: Stalls::default(),
            current,
            advanced: Condvar::new(),
        })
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

    /// The newest view, if its version is pinned. The writer's always is.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let current = self.current.lock();
        Some(self.snapshot_of(current.view.clone(), current.pin.upgrade()?))
    }

    pub fn snapshot_of(&self, view: Arc<View>, pin: Arc<Lock>) -> Snapshot {
        Snapshot { view, time: ReadTime::Present(self.options.clock.clone()), pin: Some(pin) }
    }

    /// The pin that open snapshots hold, if it serves a version too.
    pub fn pin_for(&self, version: &Version) -> Option<Arc<Lock>> {
        let current = self.current.lock();
        current.pin.upgrade().filter(|_| current.view.version.shares_pin_with(version))
    }

    /// Lets later snapshots share a pin of a version, if that is still of use to them.
    pub fn offer_pin(&self, version: &Version, pin: &Arc<Lock>) {
        let mut current = self.current.lock();
        if current.view.version.shares_pin_with(version) {
            current.pin = Arc::downgrade(pin);
        }
    }

    /// Changes the view in one step. A `pin` must be that of its version afterwards.
    pub fn update(&self, pin: Option<&Arc<Lock>>, change: impl FnOnce(&mut View)) {
        let mut current = self.current.lock();
        let mut view = View::clone(&current.view);
        change(&mut view);
        if let Some(pin) = pin {
            current.pin = Arc::downgrade(pin);
        } else if !view.version.shares_pin_with(&current.view.version) {
            current.pin = Weak::new();
        }
        // Freed after the lock: it may be the last hold on a flush's worth of rows.
        let _previous = std::mem::replace(&mut current.view, Arc::new(view));
        drop(current);
        self.advanced.notify_all();
    }

    /// When a read that starts now gives up. A wait is in real time, or a test's frozen clock would
    /// make it endless.
    pub fn read_deadline(&self) -> Instant {
        const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
        Instant::now() + self.options.read_timeout.min(A_CENTURY)
    }

    /// Waits until the view is past `seen`, or until the deadline.
    pub fn wait_for_write(&self, seen: Timestamp, deadline: Instant) {
        let is_unchanged = |current: &mut Current| current.view.last_write <= seen;
        self.advanced.wait_while_until(&mut self.current.lock(), is_unchanged, deadline);
    }
}
