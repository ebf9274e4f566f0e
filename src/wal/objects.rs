//! A log for a storage whose files cannot grow: each group of writes is a file, durable at once.

use std::sync::Arc;

use super::frame::whole_file;
use super::{LogPosition, LogWriter, Record};
use crate::error::Result;
use crate::storage::Storage;
use crate::storage::layout::{WAL, numbered};

/// The numbers left free for a fenced writer to waste. It learns of its fate after one file.
const GAP: u64 = 1 << 10;
/// A replay takes a request for each file.
const MAX_FILES: u64 = 512;

pub(crate) struct ObjectLog {
    storage: Arc<dyn Storage>,
    number: u64,
    /// The files since the last rotation, and their bytes.
    files: u64,
    bytes: u64,
}

impl ObjectLog {
    pub fn resume(storage: Arc<dyn Storage>, end: LogPosition) -> Self {
        Self { storage, number: end.file, files: 0, bytes: 0 }
    }
}

impl LogWriter for ObjectLog {
    fn append(&mut self, records: &[Record]) -> Result<()> {
        let file = whole_file(self.number, records)?;
        self.bytes += file.len() as u64;
        self.storage.publish(&numbered(WAL, self.number), file.into())?;
        (self.number, self.files) = (self.number + 1, self.files + 1);
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        Ok(())
    }

    fn unsynced_file(&self) -> Option<String> {
        None
    }

    fn rotate(&mut self) -> Result<u64> {
        (self.number, self.files, self.bytes) = (self.number + 1, 0, 0);
        Ok(self.number)
    }

    fn leave_gap(&mut self) {
        self.number += GAP;
    }

    fn is_long(&self, max_bytes: u64) -> bool {
        self.bytes >= max_bytes || self.files >= MAX_FILES
    }
}
