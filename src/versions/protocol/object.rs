//! On an object store a file lasts once it is stored, but a stalled writer cannot be told from a
//! dead one. So a new writer commits, and every writer looks for later commits before it
//! acknowledges anything.

use std::sync::Arc;

use super::Protocol;
use crate::error::Result;
use crate::storage::{Lock, Storage};
use crate::versions::files::{check_not_superseded, newest_from};
use crate::wal::{LogPosition, LogWriter, ObjectLog};

pub(super) struct ObjectProtocol;

impl Protocol for ObjectProtocol {
    fn lock_out_writers(&self, _: &dyn Storage) -> Result<Option<Lock>> {
        Ok(None)
    }

    /// Create-if-absent is not enough: a stalled writer may claim a number whose manifest has come
    /// and been removed. The highest manifest is never removed, though, so it shows in a listing.
    fn complete_commit(&self, storage: &dyn Storage, number: u64) -> Result<()> {
        check_not_superseded(storage, number)
    }

    /// Without its own manifest, the collection has been erased, and perhaps another made there.
    fn is_still_writer(&self, storage: &dyn Storage, number: u64) -> Result<bool> {
        Ok(newest_from(storage, number)? == Some(number))
    }

    fn resume_log(
        &self,
        storage: Arc<dyn Storage>,
        end: LogPosition,
    ) -> Result<Box<dyn LogWriter>> {
        Ok(Box::new(ObjectLog::resume(storage, end)))
    }

    /// What one request can hold.
    fn removals_at_once(&self) -> usize {
        1000
    }
}
