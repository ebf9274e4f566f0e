//! The write-ahead log: what is acknowledged but not yet flushed.

mod appended;
pub(crate) mod frame;
mod objects;
mod packed;
mod parts;
mod replay;
mod start;
mod streams;

pub(crate) use appended::AppendedLog;
use frame::FrameBuffer;
pub(crate) use objects::ObjectLog;
pub(crate) use packed::Packed;
pub(crate) use parts::{Heading, Part};
pub(crate) use replay::{LogPosition, replay, replay_newest};
pub(crate) use start::{check_start, list, mark_start, size, sync_all, trim};
#[cfg(feature = "ballista")]
pub(crate) use streams::{read_stream, write_stream};

use crate::error::{Error, Result};
use crate::storage::layout::{WAL, numbered};
use crate::storage::{Bytes, LogFile, Storage};
use crate::time::Timestamp;

/// Adds to the log at a position, which is its end, and moves that on. After an error that is
/// [in doubt](Error::is_in_doubt) the log's content is unknown. After any other it is as it was.
pub(crate) trait LogWriter: Send {
    fn append(&mut self, end: &mut LogPosition, frames: &FrameBuffer) -> Result<()>;

    /// The work that makes durable all that is appended so far, if any is not. Appends go on while
    /// it runs, but no other sync starts.
    fn start_sync(&mut self, end: &mut LogPosition) -> Result<Option<PendingSync>>;

    /// Takes back a sync that has run, and if it `may_append`, attests to it.
    fn finish_sync(
        &mut self,
        end: &mut LogPosition,
        sync: PendingSync,
        may_append: bool,
    ) -> Result<()>;

    /// Cuts off a torn tail, and makes sure of what no frame attests as synced.
    fn mend(&mut self, end: &mut LogPosition) -> Result<()>;

    /// Goes on to a new file, once all is durable. With `leaves_gap`, it skips the numbers of any
    /// files that a fenced writer may yet store.
    fn rotate(&mut self, end: &mut LogPosition, leaves_gap: bool);

    /// Whether a replay of the writes since the last rotation would take too long.
    fn is_long(&self, end: &LogPosition, max_bytes: u64) -> bool;
}

/// Makes a log file durable up to an offset.
pub(crate) struct PendingSync {
    pub file: u64,
    through: u64,
    work: SyncWork,
}

enum SyncWork {
    Sync(Box<dyn LogFile>),
    Store(Bytes),
}

impl PendingSync {
    pub fn run(&mut self, storage: &dyn Storage) -> Result<()> {
        match &mut self.work {
            SyncWork::Sync(file) => file.sync(),
            SyncWork::Store(bytes) => storage.publish(&numbered(WAL, self.file), bytes.clone()),
        }
    }
}

/// One write.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub timestamp: Timestamp,
    /// The timestamp of the write before it. A gap in this chain shows a lost record or file.
    pub previous: Timestamp,
    /// Without any it is a tick: only time has moved.
    pub parts: Vec<Part>,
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
