//! The two ways to keep one writer, and to make its commits and its log last.

mod local;
mod object;

use std::sync::Arc;

use crate::error::Result;
use crate::storage::{Lock, Storage};
use crate::wal::{LogPosition, LogWriter};

/// All that the engine does differently on a file system and on an object store.
pub(super) trait Protocol: Sync {
    /// Keeps other writers out until the lock is dropped. `None` if nothing can: the new writer
    /// must then fence the old one out with a commit.
    fn lock_out_writers(&self, storage: &dyn Storage) -> Result<Option<Lock>>;

    /// Turns a manifest that has just been published, by this writer or one that died, into a commit.
    fn complete_commit(&self, storage: &dyn Storage, number: u64) -> Result<()>;

    /// Whether the writer whose last commit has this number may acknowledge what it has logged.
    fn is_still_writer(&self, storage: &dyn Storage, number: u64) -> Result<bool>;

    fn resume_log(&self, storage: Arc<dyn Storage>, end: LogPosition)
    -> Result<Box<dyn LogWriter>>;

    /// How many files to remove with one call.
    fn removals_at_once(&self) -> usize;
}

pub(super) fn of(storage: &dyn Storage) -> &'static dyn Protocol {
    if storage.is_object_store() { &object::ObjectProtocol } else { &local::LocalProtocol }
}
