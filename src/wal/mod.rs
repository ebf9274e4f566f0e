//! The write-ahead log: what is acknowledged but not yet flushed.

mod appended;
mod entry;
pub(crate) mod frame;
mod objects;
mod replay;
mod start;

pub(crate) use appended::AppendedLog;
pub(crate) use entry::Entry;
#[cfg(feature = "ballista")]
pub(crate) use entry::{read_stream, write_stream};
pub(crate) use objects::ObjectLog;
pub(crate) use replay::{LogPosition, replay};
pub(crate) use start::{check_start, list, mark_start, size, trim};

use crate::error::{Error, Result};
use crate::time::Timestamp;

/// The end of the log. After any error its content is unknown, and it must not be used again.
pub(crate) trait LogWriter: Send {
    fn append(&mut self, records: &[Record]) -> Result<()>;

    /// Makes every appended write durable.
    fn sync(&mut self) -> Result<()>;

    /// The path of the file that a [`sync`](Self::sync) would have to wait for.
    fn unsynced_file(&self) -> Option<String>;

    /// Ends the current file, and returns the number of the first that later writes go to.
    fn rotate(&mut self) -> Result<u64>;

    /// Skips the numbers of any files that a fenced writer may yet store. Where the last writer was
    /// locked out instead, there are none.
    fn leave_gap(&mut self) {}

    /// Whether a replay of the writes since the last rotation would take too long.
    fn is_long(&self, max_bytes: u64) -> bool;
}

/// One write.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub timestamp: Timestamp,
    /// The timestamp of the write before it. A gap in this chain shows a lost record or file.
    pub previous: Timestamp,
    pub entry: Entry,
}

impl Record {
    pub fn check_follows(&self, last_write: Timestamp) -> Result<()> {
        if self.previous == last_write && self.previous < self.timestamp {
            return Ok(());
        }
        Err(Error::corrupt(format!(
            "the log goes on from timestamp {}, but the last write found is {}: \
             an earlier log file is cut or missing, or the manifest is out of date",
            self.previous.raw(),
            last_write.raw()
        )))
    }
}
