//! The one writer of a collection.
//!
//! Locks are taken in the order of the fields of [`Writer`], and none is held by a reader.

mod alter;
mod collect;
mod commit;
mod flush;
mod ids;
mod keys;
mod land;
mod load;
mod log;
mod open;
mod queue;
mod seal;

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use collect::Collector;
use ids::Ids;
pub(crate) use ids::Job;
use keys::KeyGenerator;
pub(crate) use load::Load;
pub(crate) use log::Request;
pub(crate) use open::lock_for_writing;
use queue::Queue;

use super::shared::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::query::Snapshot;
use crate::storage::Lock;
use crate::wal::LogWriter;

pub(crate) struct Writer {
    pub shared: Arc<Shared>,
    /// One run of compactions at a time, or each would plan the same work.
    pub(super) compacting: Mutex<()>,
    collector: Mutex<Collector>,
    flushing: Mutex<()>,
    /// Its holder alone hands out timestamps and adds writes to the view.
    log: Mutex<LogWriter>,
    ids: Mutex<Ids>,
    /// Its holder alone commits. It guards the pin of the newest manifest.
    committing: Mutex<Arc<Lock>>,
    queue: Queue,
    pub(super) keys: KeyGenerator,
    /// Set by the first failure after which the files may not be what the view says.
    failure: OnceLock<Error>,
    /// Last, so that it is released last.
    _lock: Option<Lock>,
}

impl Writer {
    pub fn snapshot(&self) -> Result<Snapshot> {
        // The newest manifest is pinned before it is shown, so only a race with a commit fails.
        if let Some(snapshot) = self.shared.snapshot()? {
            return Ok(snapshot);
        }
        let _no_commit = self.committing.lock();
        self.shared.snapshot()?.ok_or_else(|| Error::corrupt("the manifest is gone"))
    }

    fn check_usable(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| {
            let message = format!("the collection must be reopened, after this: {cause}");
            Err(Error::new(ErrorKind::MustReopen, message))
        })
    }

    /// Passes a result on, and refuses all further writes if it is an error.
    fn fatal<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| _ = self.failure.set(error.clone()))
    }

    /// As `fatal`, for work that has changed nothing yet: only a failure of the storage counts.
    fn fatal_if_io<T>(&self, result: Result<T>) -> Result<T> {
        match &result {
            Err(error) if error.kind() == ErrorKind::Io => self.fatal(result),
            _ => result,
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Err(error) = self.sync() {
            tracing::debug!(%error, "the log was not synced on closing");
        }
    }
}
