//! The write-ahead log: what is acknowledged but not yet flushed.

mod entry;
pub(crate) mod frame;
mod replay;
mod writer;

pub(crate) use entry::Entry;
#[cfg(feature = "ballista")]
pub(crate) use entry::{read_stream, write_stream};
pub(crate) use replay::{LogPosition, replay};
pub(crate) use writer::LogWriter;

use crate::error::{Error, Result};
use crate::time::Timestamp;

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
