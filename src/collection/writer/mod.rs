//! The one writer of a collection.
//!
//! Locks are taken in the order of the fields of [`Writer`], and none is held by a reader.

mod alter;
mod delete_where;
mod draft;
mod flush;
mod flusher;
mod keys;
mod level_zero;
mod load;
mod log;
mod open;
mod outcome;
mod queue;
mod seal;
mod shards;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

pub(crate) use draft::{Draft, Search};
use flusher::FlushRequests;
use keys::KeyGenerator;
pub(crate) use load::Load;
pub(crate) use log::Request;
use queue::Queue;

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

    /// Frees what it can. Unless `is_thorough`, it lists the data files only if it must.
    pub fn collect_garbage(&self, is_thorough: bool) -> Result<Freed> {
        let mut freed = self.versions.collect_garbage(is_thorough)?;
        // After the removals, which may have made the room for it.
        if is_thorough || self.shared.view().schema().purge_within().is_some() {
            self.versions.forget_removed_segments()?;
            freed.add(self.versions.remove_obsolete()?);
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
