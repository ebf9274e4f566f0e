//! The write-ahead log: what is acknowledged but not yet flushed.

mod entry;
pub(crate) mod frame;
mod replay;
mod writer;

pub(crate) use entry::Entry;
pub(crate) use replay::{LogPosition, replay};
pub(crate) use writer::LogWriter;

use crate::time::Timestamp;

/// One write.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub timestamp: Timestamp,
    /// The timestamp of the write before it. A gap in this chain shows a lost record or file.
    pub previous: Timestamp,
    pub entry: Entry,
}
