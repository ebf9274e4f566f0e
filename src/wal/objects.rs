//! A log for a storage whose files cannot grow: each group of writes is a file, stored by its sync.

use super::frame::FrameBuffer;
use super::{LogPosition, LogWriter, PendingSync, SyncWork};
use crate::error::Result;

/// The numbers left free for a fenced writer to waste. It learns of its fate after one file.
const GAP: u64 = 1 << 10;

/// A replay takes a request for each file.
const MAX_FILES: u64 = 512;

#[derive(Default)]
pub(crate) struct ObjectLog {
    /// The next file, as far as it has come.
    unstored: Vec<u8>,
    /// The files since the last rotation, and their bytes.
    files: u64,
    bytes: u64,
}

impl LogWriter for ObjectLog {
    fn append(&mut self, end: &mut LogPosition, frames: &FrameBuffer) -> Result<()> {
        self.unstored.extend_from_slice(&frames.bytes);
        frames.pass(end);
        Ok(())
    }

    fn start_sync(&mut self, end: &mut LogPosition) -> Result<Option<PendingSync>> {
        if self.unstored.is_empty() {
            return Ok(None);
        }
        // The file is durable as soon as it exists, and says so.
        end.synced = end.offset;
        let (mut bytes, mut mark) = (std::mem::take(&mut self.unstored), FrameBuffer::at(end));
        mark.push_sync_mark();
        bytes.extend_from_slice(&mark.bytes);
        (self.files, self.bytes) = (self.files + 1, self.bytes + bytes.len() as u64);
        let sync = PendingSync {
            file: end.file,
            through: end.offset,
            work: SyncWork::Store(bytes.into()),
        };
        *end = LogPosition::start_of(end.file + 1, end.last_write);
        Ok(Some(sync))
    }

    fn finish_sync(&mut self, _: &mut LogPosition, _: PendingSync, _: bool) -> Result<()> {
        Ok(())
    }

    fn mend(&mut self, _: &mut LogPosition) -> Result<()> {
        Ok(())
    }

    fn rotate(&mut self, end: &mut LogPosition, leaves_gap: bool) {
        (self.files, self.bytes) = (0, 0);
        let gap = if leaves_gap { GAP } else { 0 };
        *end = LogPosition::start_of(end.file + 1 + gap, end.last_write);
    }

    fn is_long(&self, _: &LogPosition, max_bytes: u64) -> bool {
        self.bytes >= max_bytes || self.files >= MAX_FILES
    }
}
