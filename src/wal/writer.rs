//! Appending to the log.

use std::sync::Arc;

use super::frame::{FrameBuffer, whole_file};
use super::{LogPosition, Record};
use crate::error::{ErrorKind, Result};
use crate::storage::layout::{WAL, numbered};
use crate::storage::{LogFile, Storage, sync_ancestors};

/// After any error the file's content is unknown, and the writer must not be used again.
pub(crate) struct LogWriter {
    storage: Arc<dyn Storage>,
    number: u64,
    /// Opened by the first write, so that an idle collection has no log file.
    file: Option<Box<dyn LogFile>>,
    length: u64,
    synced: u64,
    has_unsynced_writes: bool,
    /// The bytes logged since the last rotation.
    backlog: u64,
    /// The files that they are in, on an object store.
    backlog_files: u64,
}

impl LogWriter {
    /// Goes on from where a replay ended, cutting off a torn tail.
    pub fn resume(storage: Arc<dyn Storage>, end: LogPosition) -> Result<Self> {
        let LogPosition { file: number, offset: length, synced, needs_mending, .. } = end;
        let mut writer = Self {
            storage,
            number,
            file: None,
            length,
            synced,
            has_unsynced_writes: false,
            backlog: length,
            backlog_files: 0,
        };
        if writer.storage.is_object_store() {
            return Ok(writer);
        }
        // Even a file that looks clean may not be so on disk. An earlier recovery may have died
        // before its cut was durable; and after a failed sync, the kernel can go on showing bytes
        // that it will never write unless they are written again.
        let unproven = match writer.storage.read_from(&numbered(WAL, number), synced) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(writer),
            result => result?,
        };
        let file = writer.file()?;
        file.truncate(length)?;
        file.write_at(synced, unproven.get(..(length - synced) as usize).unwrap_or(&unproven))?;
        if needs_mending {
            writer.has_unsynced_writes = true;
            writer.sync()?;
        } else {
            file.sync()?;
        }
        Ok(writer)
    }

    pub fn backlog_bytes(&self) -> u64 {
        self.backlog
    }

    /// Whether a replay would take too many requests.
    pub fn has_many_files(&self) -> bool {
        const MAX_FILES: u64 = 512;
        self.backlog_files >= MAX_FILES
    }

    /// On an object store each call makes a file, which is durable at once.
    pub fn append(&mut self, records: &[Record]) -> Result<()> {
        if self.storage.is_object_store() {
            let file = whole_file(self.number, records)?;
            self.backlog += file.len() as u64;
            self.storage.publish(&numbered(WAL, self.number), file.into())?;
            self.number += 1;
            self.backlog_files += 1;
            return Ok(());
        }
        let mut frames = FrameBuffer::new(self.number, self.length, self.synced);
        records.iter().try_for_each(|record| frames.push(record))?;
        self.backlog += frames.bytes.len() as u64;
        self.has_unsynced_writes = true;
        self.write(&frames)
    }

    /// Makes every appended write durable.
    pub fn sync(&mut self) -> Result<()> {
        if !self.has_unsynced_writes {
            return Ok(());
        }
        self.file()?.sync()?;
        (self.synced, self.has_unsynced_writes) = (self.length, false);
        let mut mark = FrameBuffer::new(self.number, self.length, self.synced);
        mark.push_sync_mark()?;
        self.write(&mark)
    }

    /// Ends the current file, and returns the number of the first that later writes go to.
    pub fn rotate(&mut self) -> Result<u64> {
        // The next file chains onto this one, so it must not survive a crash without it.
        self.sync()?;
        self.skip_to(self.number + 1);
        Ok(self.number)
    }

    /// Leaves numbers free for a fenced writer to waste. It learns of its fate after one file.
    pub fn leave_gap(&mut self) {
        const GAP: u64 = 1 << 10;
        self.skip_to(self.number + GAP);
    }

    fn skip_to(&mut self, number: u64) {
        (self.number, self.file) = (number, None);
        (self.length, self.synced, self.backlog, self.backlog_files) = (0, 0, 0, 0);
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
