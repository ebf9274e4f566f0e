//! On a file system a lock keeps writers apart, and nothing lasts until it is synced.

use std::sync::Arc;

use super::Protocol;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::layout::{LOCK, MANIFESTS};
use crate::storage::{Lock, LockMode, Storage};
use crate::wal::{AppendedLog, LogPosition, LogWriter};

pub(super) struct LocalProtocol;

impl Protocol for LocalProtocol {
    fn lock_out_writers(&self, storage: &dyn Storage) -> Result<Option<Lock>> {
        match storage.write(LOCK, &[]) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let locked = || {
            let message = "another writer has the collection open; close it, or open read-only";
            Error::new(ErrorKind::Locked, message).in_file(storage.describe(""))
        };
        storage.lock(LOCK, LockMode::Exclusive)?.ok_or_else(locked).map(Some)
    }

    fn complete_commit(&self, storage: &dyn Storage, _: u64) -> Result<()> {
        storage.sync_folder(MANIFESTS)
    }

    /// The lock has kept everybody else out.
    fn is_still_writer(&self, _: &dyn Storage, _: u64) -> Result<bool> {
        Ok(true)
    }

    fn resume_log(
        &self,
        storage: Arc<dyn Storage>,
        end: LogPosition,
    ) -> Result<Box<dyn LogWriter>> {
        Ok(Box::new(AppendedLog::resume(storage, end)?))
    }

    /// Each is a call to the system anyway, and many threads can wait for the disk at once.
    fn removals_at_once(&self) -> usize {
        1
    }
}
