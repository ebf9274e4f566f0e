//! A log that is appended to a file, and synced.

use std::io;
use std::sync::Arc;

use super::frame::FrameBuffer;
use super::{LogPosition, LogWriter, PendingSync, SyncWork};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::layout::{WAL, numbered};
use crate::storage::{LogFile, Storage, sync_ancestors};

/// The log looks at the free space each time that it has grown by this much.
const SPACE_CHECK_BYTES: u64 = 64 << 10;
/// It leaves free this fraction of its size, and at least so many bytes. That lets a flush record
/// which keys were written, even if there is no room for their rows until those have expired.
const RESERVE_SHARE: u64 = 16;
const LEAST_RESERVE_BYTES: u64 = 256 << 10;

pub(crate) struct AppendedLog {
    storage: Arc<dyn Storage>,
    /// The number of the file that is open, once its name is durable.
    number: Option<u64>,
    /// Up to two descriptors of that file. A sync takes the one that the writes went through, since
    /// the system is sure to tell that one if any of them was lost. Appends meanwhile use the other.
    open: Vec<Box<dyn LogFile>>,
}

impl AppendedLog {
    pub fn new(storage: Arc<dyn Storage>) -> Self {
        Self { storage, number: None, open: Vec::new() }
    }

    fn file(&mut self, number: u64) -> Result<&mut Box<dyn LogFile>> {
        let file = self.take_file(number)?;
        Ok(self.open.push_mut(file))
    }

    fn take_file(&mut self, number: u64) -> Result<Box<dyn LogFile>> {
        if self.number == Some(number)
            && let Some(file) = self.open.pop()
        {
            return Ok(file);
        }
        let path = numbered(WAL, number);
        let file = self.storage.open_log(&path)?;
        if self.number != Some(number) {
            sync_ancestors(&*self.storage, &path)?;
            (self.number, self.open) = (Some(number), Vec::new());
        }
        Ok(file)
    }

    fn check_room(&self, end: &LogPosition, bytes: u64) -> Result<()> {
        let length = end.offset + bytes;
        let needed = bytes + (length / RESERVE_SHARE).max(LEAST_RESERVE_BYTES);
        if end.offset / SPACE_CHECK_BYTES < length / SPACE_CHECK_BYTES
            && self.storage.free_bytes().is_some_and(|free| free < needed)
        {
            let error = io::Error::new(io::ErrorKind::StorageFull, "the disk is all but full");
            return Err(Error::from(error).in_file(self.storage.describe(&numbered(WAL, end.file))));
        }
        Ok(())
    }

    fn write(&mut self, end: &mut LogPosition, frames: &FrameBuffer) -> Result<()> {
        let file = self.file(end.file)?;
        match file.write_at(end.offset, &frames.bytes) {
            Ok(()) => {
                frames.pass(end);
                Ok(())
            }
            Err(error) if error.lacks_descriptors() => Err(error),
            // The cut is synced, or a crash could bring back a write that was said to have failed.
            Err(error)
                if error.is_disk_full()
                    && file.truncate(end.offset).and_then(|()| file.sync()).is_ok() =>
            {
                Err(error)
            }
            Err(error) => Err(error.in_doubt()),
        }
    }
}

impl LogWriter for AppendedLog {
    fn append(&mut self, end: &mut LogPosition, frames: &FrameBuffer) -> Result<()> {
        self.check_room(end, frames.bytes.len() as u64)?;
        self.write(end, frames)
    }

    fn start_sync(&mut self, end: &mut LogPosition) -> Result<Option<PendingSync>> {
        let file = end.has_unsynced_writes().then(|| self.take_file(end.file)).transpose()?;
        Ok(file.map(|file| PendingSync {
            file: end.file,
            through: end.offset,
            work: SyncWork::Sync(file),
        }))
    }

    fn finish_sync(
        &mut self,
        end: &mut LogPosition,
        sync: PendingSync,
        may_append: bool,
    ) -> Result<()> {
        let (SyncWork::Sync(file), true) = (sync.work, sync.file == end.file) else {
            return Ok(());
        };
        self.open.insert(0, file);
        end.synced = end.synced.max(sync.through);
        if !may_append {
            return Ok(());
        }
        let mut mark = FrameBuffer::at(end);
        mark.push_sync_mark();
        // The writes are durable without it, and the next frame attests to that.
        self.write(end, &mark)
            .or_else(|error| if error.is_in_doubt() { Err(error) } else { Ok(()) })
    }

    /// Even a file that looks clean may not be so on disk. An earlier recovery may have died before
    /// its cut was durable; and after a failed sync, the kernel can go on showing bytes that it will
    /// never write unless they are written again.
    fn mend(&mut self, end: &mut LogPosition) -> Result<()> {
        let unproven = match self.storage.read_from(&numbered(WAL, end.file), end.synced) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            result => result?,
        };
        let mut file = self.take_file(end.file)?;
        file.truncate(end.offset)?;
        let whole = unproven.get(..(end.offset - end.synced) as usize).unwrap_or(&unproven);
        file.write_at(end.synced, whole)?;
        file.sync()?;
        let needs_mark = std::mem::take(&mut end.is_torn) || end.has_unsynced_writes();
        let sync = PendingSync { file: end.file, through: end.offset, work: SyncWork::Sync(file) };
        self.finish_sync(end, sync, needs_mark)
    }

    fn rotate(&mut self, end: &mut LogPosition, _: bool) {
        (self.number, self.open) = (None, Vec::new());
        *end = LogPosition::start_of(end.file + 1, end.last_write);
    }

    fn is_long(&self, end: &LogPosition, max_bytes: u64) -> bool {
        end.offset >= max_bytes
    }
}
