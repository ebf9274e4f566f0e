//! The one writer of a collection.
//!
//! Locks are taken in the order of the fields of [`Writer`], and none is held by a reader.

mod alter;
mod clock;
mod delete_where;
mod draft;
mod flush;
mod flusher;
mod grouping;
mod keys;
mod level_zero;
mod load;
mod log;
mod open;
mod outcome;
mod queue;
mod seal;
mod shards;
mod sink;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

pub(super) use clock::{LeapWatch, Reading};
#[cfg(feature = "datafusion")]
pub(crate) use draft::Patch;
pub(crate) use draft::{Draft, Search};
use flusher::FlushRequests;
pub(super) use keys::KeyGenerator;
pub(crate) use load::Load;
pub(crate) use log::Request;
use queue::Queue;
pub(super) use sink::SegmentSink;

use super::shared::Shared;
use crate::error::{Error, Result};
use crate::query::Snapshot;
use crate::versions::{Freed, Versions};
use crate::wal::LogWriter;

pub(crate) struct Writer {
    pub shared: Arc<Shared>,
    /// One run of compactions at a time, or each would plan the same work.
    pub(super) compacting: Mutex<()>,
    flushing: Mutex<()>,
    /// Its holder alone hands out timestamps and adds writes to the view.
    log: Mutex<Box<dyn LogWriter>>,
    /// Held from when a logged write takes its timestamp until it shows.
    pub(super) stamping: Mutex<()>,
    pub(super) leaps: LeapWatch,
    queue: Queue,
    pub(super) flush_requests: FlushRequests,
    pub(super) keys: KeyGenerator,
    /// The raw timestamp of the last update that went through the log.
    last_logged_update: AtomicU64,
    /// Last, so that the collection stays locked until the log is closed.
    pub(super) versions: Versions,
}

impl Writer {
    pub fn snapshot(&self) -> Result<Snapshot> {
        // Each version is shown with its pin, but the pin of the one before may have just gone.
        if let Some(snapshot) = self.shared.snapshot() {
            return Ok(snapshot);
        }
        let _no_commit = self.versions.pause_commits();
        self.shared.snapshot().ok_or_else(|| Error::corrupt("the manifest is not pinned"))
    }

    /// Passes on the result of a job that has ended. If it ran out of room, its files go at once.
    pub fn tidy_if_full<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(Error::is_disk_full)
            && let Err(error) = self.versions.collect_garbage(false)
        {
            tracing::debug!(%error, "the files of a failed job were not removed");
        }
        result
    }

    /// Frees what it can. Unless `is_thorough`, it lists the data files only if it must.
    pub fn collect_garbage(&self, is_thorough: bool) -> Result<Freed> {
        let mut freed = self.versions.collect_garbage(is_thorough)?;
        // After the removals, which may have made the room for it.
        if is_thorough || self.shared.view().schema().purge_within().is_some() {
            self.versions.forget_removed_segments()?;
            freed.add(self.versions.collect_garbage(false)?);
        }
        Ok(freed)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Err(error) = self.sync() {
            tracing::debug!(%error, "the log was not synced on closing");
        }
    }
}
