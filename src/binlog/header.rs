//! The header that starts every event.

use std::fmt;

use super::cursor::Cursor;
use crate::error::{Error, Result};
use crate::time::Timestamp;

/// Which of the two event headers a file has.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum HeaderLayout {
    /// The 17 bytes of every released Milvus 2.x.
    #[default]
    Standard,
    /// The 21 bytes that Milvus documented before 2.0, with a server id. No release reads them.
    WithServerId,
}

impl HeaderLayout {
    /// The size of a header in bytes.
    pub fn size(self) -> usize {
        match self {
            Self::Standard => 17,
            Self::WithServerId => 21,
        }
    }
}

/// What an event holds.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum EventType {
    /// What the file is about. It is the first event, and the only one of its type.
    Descriptor = 0,
    /// Values of one field.
    Insert = 1,
    /// Deleted keys and their timestamps.
    Delete = 2,
    /// A request to create a collection.
    CreateCollection = 3,
    /// A request to drop a collection.
    DropCollection = 4,
    /// A request to create a partition.
    CreatePartition = 5,
    /// A request to drop a partition.
    DropPartition = 6,
    /// A piece of an index.
    IndexFile = 7,
}

const EVENT_TYPES: [(EventType, &str); 8] = [
    (EventType::Descriptor, "descriptor"),
    (EventType::Insert, "insert"),
    (EventType::Delete, "delete"),
    (EventType::CreateCollection, "create collection"),
    (EventType::DropCollection, "drop collection"),
    (EventType::CreatePartition, "create partition"),
    (EventType::DropPartition, "drop partition"),
    (EventType::IndexFile, "index file"),
];

impl EventType {
    /// The byte that stands for it in a header.
    pub fn code(self) -> u8 {
        self as u8
    }
}

/// Shows a lower-case name, such as `insert` or `index file`.
impl fmt::Display for EventType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(EVENT_TYPES[usize::from(self.code())].1)
    }
}

/// The header of an event.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct EventHeader {
    pub(super) written_at: Timestamp,
    pub(super) event_type: EventType,
    pub(super) server_id: Option<i32>,
    pub(super) length: usize,
    pub(super) next_position: i32,
}

impl EventHeader {
    /// The writer's clock. It says nothing of the rows.
    pub fn written_at(&self) -> Timestamp {
        self.written_at
    }

    /// What the event holds.
    pub fn event_type(&self) -> EventType {
        self.event_type
    }

    /// Present in [`HeaderLayout::WithServerId`] only.
    pub fn server_id(&self) -> Option<i32> {
        self.server_id
    }

    /// The size of the event in bytes, this header included.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Where the writer says the next event starts. Milvus's streaming writer leaves -1.
    pub fn next_position(&self) -> i32 {
        self.next_position
    }

    pub(super) fn read(cursor: &mut Cursor<'_>, layout: HeaderLayout) -> Result<Self> {
        let start = cursor.position();
        let header = cursor.take(layout.size()).map_err(|error| error.at_offset(start))?;
        let mut header = Cursor::new(header);
        let written_at = Timestamp::from_raw(header.u64()?);
        let (type_offset, code) = (start + header.position(), header.u8()?);
        let (event_type, _) = *EVENT_TYPES.get(usize::from(code)).ok_or_else(|| {
            Error::corrupt(format!("unknown event type {code}")).at_offset(type_offset)
        })?;
        let server_id = (layout == HeaderLayout::WithServerId).then(|| header.i32()).transpose()?;
        let (length_offset, length) = (start + header.position(), header.i32()?);
        let length = usize::try_from(length).map_err(|_| {
            Error::corrupt(format!("the event length {length} is negative"))
                .at_offset(length_offset)
        })?;
        Ok(Self { written_at, event_type, server_id, length, next_position: header.i32()? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.written_at.raw().to_le_bytes());
        out.push(self.event_type.code());
        out.extend(self.server_id.into_iter().flat_map(i32::to_le_bytes));
        out.extend((self.length as i32).to_le_bytes());
        out.extend(self.next_position.to_le_bytes());
    }
}
