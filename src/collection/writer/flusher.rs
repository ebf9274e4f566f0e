//! Handing the flush of a full segment from the write that filled it to a thread of maintenance.

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(in crate::collection) struct FlushRequests {
    state: Mutex<Pending>,
    changed: Condvar,
}

#[derive(Default)]
struct Pending {
    flushers: usize,
    is_requested: bool,
}

impl FlushRequests {
    /// Asks for a flush. False if there is no thread to make it.
    pub(super) fn hand_over(&self) -> bool {
        let mut state = self.state.lock();
        state.is_requested = state.flushers > 0;
        self.changed.notify_all();
        state.is_requested
    }

    /// Promises that a thread will [`wait`](Self::wait) for requests, until it [leaves](Self::leave).
    pub fn join(&self) {
        self.state.lock().flushers += 1;
    }

    pub fn leave(&self) {
        self.state.lock().flushers -= 1;
    }

    /// Takes the next request. False if `is_stopping` has become true first, which takes a
    /// [`wake`](Self::wake) to be noticed.
    pub fn wait(&self, is_stopping: impl Fn() -> bool) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| !state.is_requested && !is_stopping());
        !is_stopping() && std::mem::take(&mut state.is_requested)
    }

    pub fn wake(&self) {
        let _state = self.state.lock();
        self.changed.notify_all();
    }
}
