//! Maintenance: one step at a time, or on a thread of its own.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::{Collection, Compaction, Summary};
use crate::error::{Error, ErrorKind, Result};

/// A thread that calls [`Collection::maintain`] until it is stopped or dropped. It keeps the
/// collection open.
#[must_use = "maintenance stops when this is dropped"]
pub struct Maintenance {
    signal: Arc<Signal>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Signal {
    state: Mutex<State>,
    stop_requested: Condvar,
}

#[derive(Default)]
struct State {
    is_stopping: bool,
    error: Option<Error>,
}

impl Collection {
    /// One step of maintenance: seals growing segments that are old, idle or near the purge
    /// deadline, compacts what is due, and frees what it can. It is cheap when there is no work.
    pub fn maintain(&self) -> Result<Summary> {
        self.maintenance_step().run()
    }

    /// Starts a thread that takes a step now, and then after each pause of `interval`. To meet a
    /// purge deadline, the interval and a step together must take less than a tenth of it.
    pub fn start_maintenance(&self, interval: Duration) -> Result<Maintenance> {
        self.writer()?;
        let signal = Arc::new(Signal::default());
        let (collection, shared) = (self.clone(), signal.clone());
        let work = move || collection.maintain_until_stopped(&shared, interval);
        let thread = thread::Builder::new().name("ebbstore-maintenance".into()).spawn(work)?;
        Ok(Maintenance { signal, thread: Some(thread) })
    }

    fn maintenance_step(&self) -> Compaction<'_> {
        let mut step = self.compaction();
        step.always_flushes = false;
        step
    }

    fn maintain_until_stopped(&self, signal: &Arc<Signal>, interval: Duration) {
        let watched = signal.clone();
        let step =
            self.maintenance_step().on_progress(move |_| match watched.state.lock().is_stopping {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            });
        loop {
            let error = step.run().err().filter(|error| error.kind() != ErrorKind::Cancelled);
            let mut state = signal.state.lock();
            if let Some(error) = error {
                tracing::error!(%error, "a maintenance step failed");
                state.error.get_or_insert(error);
            }
            signal.stop_requested.wait_while_for(&mut state, |state| !state.is_stopping, interval);
            if state.is_stopping {
                return;
            }
        }
    }
}

impl Maintenance {
    /// The first error since the last call. The thread goes on after one, and tries again.
    pub fn take_error(&self) -> Option<Error> {
        self.signal.state.lock().error.take()
    }

    /// Cancels any compaction under way, waits for the thread, and returns any error not yet taken.
    pub fn stop(mut self) -> Result<()> {
        self.join()?;
        self.take_error().map_or(Ok(()), Err)
    }

    fn join(&mut self) -> Result<()> {
        self.signal.state.lock().is_stopping = true;
        self.signal.stop_requested.notify_all();
        let joined = self.thread.take().map_or(Ok(()), JoinHandle::join);
        joined.map_err(|_| Error::new(ErrorKind::MustReopen, "the maintenance thread panicked"))
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        // Whoever wants the result calls `stop`.
        let _ = self.join();
    }
}

impl fmt::Debug for Maintenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Maintenance").finish_non_exhaustive()
    }
}
