//! A log that is appended to a file, and synced.

use std::sync::Arc;

use super::frame::FrameBuffer;
use super::{LogPosition, LogWriter, Record};
use crate::error::{ErrorKind, Result};
use crate::storage::layout::{WAL, numbered};
use crate::storage::{LogFile, Storage, sync_ancestors};

pub(crate) struct AppendedLog {
    storage: Arc<dyn Storage>,
    number: u64,
    /// Opened by the first write, so that an idle collection has no log file.
    file: Option<Box<dyn LogFile>>,
    length: u64,
    synced: u64,
    has_unsynced_writes: bool,
}

impl AppendedLog {
    /// Goes on from where a replay ended, cutting off a torn tail.
    pub fn resume(storage: Arc<dyn Storage>, end: LogPosition) -> Result<Self> {
        let LogPosition { file: number, offset: length, synced, needs_mending, .. } = end;
        let mut log =
            Self { storage, number, file: None, length, synced, has_unsynced_writes: false };
        // Even a file that looks clean may not be so on disk. An earlier recovery may have died
        // before its cut was durable; and after a failed sync, the kernel can go on showing bytes
        // that it will never write unless they are written again.
        let unproven = match log.storage.read_from(&numbered(WAL, number), synced) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(log),
            result => result?,
        };
        let file = log.file()?;
        file.truncate(length)?;
        file.write_at(synced, unproven.get(..(length - synced) as usize).unwrap_or(&unproven))?;
        if needs_mending {
            log.has_unsynced_writes = true;
            log.sync()?;
        } else {
            file.sync()?;
        }
        Ok(log)
    }

    fn write(&mut self, frames: &FrameBuffer) -> Result<()> {
        let offset = self.length;
        self.file()?.write_at(offset, &frames.bytes)?;
        self.length += frames.bytes.len() as u64;
        Ok(())
    }

    fn file(&mut self) -> Result<&mut Box<dyn LogFile>> {
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                let path = numbered(WAL, self.number);
                let file = self.storage.open_log(&path)?;
                sync_ancestors(&*self.storage, &path)?;
                file
            }
        };
        Ok(self.file.insert(file))
    }
}

impl LogWriter for AppendedLog {
    fn append(&mut self, records: &[Record]) -> Result<()> {
        let mut frames = FrameBuffer::new(self.number, self.length, self.synced);
        records.iter().try_for_each(|record| frames.push(record))?;
        self.has_unsynced_writes = true;
        self.write(&frames)
    }

    fn sync(&mut self) -> Result<()> {
        if !self.has_unsynced_writes {
            return Ok(());
        }
        self.file()?.sync()?;
        (self.synced, self.has_unsynced_writes) = (self.length, false);
        let mut mark = FrameBuffer::new(self.number, self.length, self.synced);
        mark.push_sync_mark()?;
        self.write(&mark)
    }

    fn unsynced_file(&self) -> Option<String> {
        self.has_unsynced_writes.then(|| numbered(WAL, self.number))
    }

    fn rotate(&mut self) -> Result<u64> {
        // The next file chains onto this one, so it must not survive a crash without it.
        self.sync()?;
        (self.number, self.file, self.length, self.synced) = (self.number + 1, None, 0, 0);
        Ok(self.number)
    }

    fn is_long(&self, max_bytes: u64) -> bool {
        self.length >= max_bytes
    }
}
