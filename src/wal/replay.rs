//! Reading the log back, for recovery and for followers.

use super::Record;
use super::frame::LogBytes;
use crate::error::Result;
use crate::storage::Storage;
use crate::storage::layout::{WAL, list_numbered, numbered};
use crate::time::Timestamp;

/// How far the log has been read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LogPosition {
    pub file: u64,
    /// The end of the file's last whole frame.
    pub offset: u64,
    pub last_write: Timestamp,
    /// How much of the file some frame attests to be synced.
    pub(super) synced: u64,
    /// Whether a write lies past that, or bytes past `offset`.
    pub(super) needs_mending: bool,
}

impl LogPosition {
    pub fn start_of(file: u64, last_write: Timestamp) -> Self {
        Self { file, offset: 0, last_write, synced: 0, needs_mending: false }
    }
}

/// Hands `apply` each write after a position, in order, and returns the position reached.
pub(crate) fn replay(
    storage: &dyn Storage,
    mut position: LogPosition,
    mut apply: impl FnMut(Record) -> Result<()>,
) -> Result<LogPosition> {
    for file in list_numbered(storage, WAL)? {
        if file < position.file {
            continue;
        }
        if file > position.file {
            position = LogPosition::start_of(file, position.last_write);
        }
        let path = numbered(WAL, file);
        let log = LogBytes {
            file,
            start: position.offset,
            bytes: storage.read_from(&path, position.offset)?,
        };
        replay_file(&log, &mut position, &mut apply)
            .map_err(|error| error.in_file(storage.describe(&path)))?;
    }
    Ok(position)
}

fn replay_file(
    log: &LogBytes,
    position: &mut LogPosition,
    apply: &mut impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let (frames, verdict) = log.scan();
    verdict?;
    let mut writes_end = 0;
    for frame in frames {
        position.offset = frame.end();
        position.synced = position.synced.max(frame.synced.min(frame.offset));
        let Some(record) = frame.record()? else { continue };
        let offset = frame.offset as usize;
        record.check_follows(position.last_write).map_err(|error| error.at_offset(offset))?;
        (position.last_write, writes_end) = (record.timestamp, frame.end());
        apply(record).map_err(|error| error.at_offset(offset))?;
    }
    let is_torn = position.offset < log.start + log.bytes.len() as u64;
    position.needs_mending = is_torn || position.synced < writes_end;
    Ok(())
}
