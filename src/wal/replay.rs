//! Reading the log back, for recovery and for followers.

use super::Record;
use super::frame::LogBytes;
use crate::error::Result;
use crate::storage::layout::{WAL, list_numbered_from, numbered};
use crate::storage::{self, Storage};
use crate::time::Timestamp;

/// An object store has a small file for each group of writes.
const OBJECTS_AT_ONCE: usize = 64;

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

/// Hands `apply` each write after a position, in order, and moves the position past each one that
/// it takes. So a replay that fails can go on from there.
pub(crate) fn replay(
    storage: &dyn Storage,
    position: &mut LogPosition,
    mut apply: impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let at_once = if storage.is_object_store() { OBJECTS_AT_ONCE } else { 1 };
    for files in list_numbered_from(storage, WAL, position.file)?.chunks(at_once) {
        let (known, offset) = (position.file, position.offset);
        let read = |&file: &u64| {
            let start = if file == known { offset } else { 0 };
            let bytes = storage.read_from(&numbered(WAL, file), start);
            Ok(bytes.map(|bytes| LogBytes { file, start, bytes }))
        };
        for log in storage::try_each(storage, files, read)? {
            let log = log?;
            if log.file > position.file {
                *position = LogPosition::start_of(log.file, position.last_write);
            }
            replay_file(&log, position, &mut apply)
                .map_err(|error| error.in_file(storage.describe(&numbered(WAL, log.file))))?;
        }
    }
    Ok(())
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
        if let Some(record) = frame.record()? {
            let timestamp = record.timestamp;
            let applied = record.check_follows(position.last_write).and_then(|()| apply(record));
            applied.map_err(|error| error.at_offset(frame.offset as usize))?;
            (position.last_write, writes_end) = (timestamp, frame.end());
        }
        position.offset = frame.end();
        position.synced = position.synced.max(frame.synced.min(frame.offset));
    }
    let is_torn = position.offset < log.start + log.bytes.len() as u64;
    position.needs_mending = is_torn || position.synced < writes_end;
    Ok(())
}
