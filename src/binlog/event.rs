//! An event after the descriptor: a header, a time range and a payload.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::cursor::Cursor;
use super::descriptor::Descriptor;
use super::header::{EventHeader, EventType, HeaderLayout};
use super::payload::ParquetFile;
use crate::error::{Error, Result};
use crate::time::Timestamp;

pub(super) const TIME_RANGE_BYTES: usize = 16;

/// One event of a [`Binlog`](super::Binlog), other than its descriptor.
///
/// Its methods read it even if the file is damaged elsewhere or its checksum is wrong.
#[derive(Clone)]
pub struct Event {
    pub(super) descriptor: Arc<Descriptor>,
    offset: usize,
    header: EventHeader,
    time_range: (Timestamp, Timestamp),
    pub(super) payload: Bytes,
}

impl Event {
    /// Where its header starts in the file.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// Its header.
    pub fn header(&self) -> &EventHeader {
        &self.header
    }

    /// The least and greatest row timestamp. Milvus's streaming writer leaves both at 1.
    pub fn time_range(&self) -> (Timestamp, Timestamp) {
        self.time_range
    }

    /// Where its payload starts in the file.
    pub fn payload_offset(&self) -> usize {
        self.offset + self.header.length - self.payload.len()
    }

    /// Its payload: a whole Parquet file, or raw bytes in some index files.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// What the payload's Parquet footer says, or `None` if the payload is raw bytes.
    pub fn payload_info(&self) -> Result<Option<PayloadInfo>> {
        // Index files have raw payloads under the type NONE.
        if self.descriptor.type_code() == 0 {
            return Ok(None);
        }
        Ok(Some(PayloadInfo::of(&self.parquet()?)))
    }

    pub(super) fn parquet(&self) -> Result<ParquetFile> {
        ParquetFile::open(&self.payload, self.payload_offset())
    }

    pub(super) fn require_type(&self, wanted: EventType) -> Result<()> {
        let found = self.header.event_type;
        if found == wanted {
            return Ok(());
        }
        let cause = format!("the event is of type {found}, not {wanted}");
        Err(Error::corrupt(cause).at_offset(self.offset))
    }

    /// Reads the event at the cursor, which moves over `file`.
    pub(super) fn read(
        file: &Bytes,
        cursor: &mut Cursor<'_>,
        layout: HeaderLayout,
        descriptor: &Arc<Descriptor>,
    ) -> Result<Self> {
        let offset = cursor.position();
        let header = EventHeader::read(cursor, layout)?;
        let mut read_body = || {
            if header.event_type == EventType::Descriptor {
                return Err(Error::corrupt("a file has only one descriptor"));
            }
            let size = (header.length.checked_sub(layout.size() + TIME_RANGE_BYTES))
                .ok_or_else(|| Error::corrupt(format!("{} bytes are too few", header.length)))?;
            let time_range =
                (Timestamp::from_raw(cursor.u64()?), Timestamp::from_raw(cursor.u64()?));
            let payload = file.slice_ref(cursor.take(size)?);
            Ok(Self { descriptor: descriptor.clone(), offset, header, time_range, payload })
        };
        read_body().map_err(|error| {
            error.context(format_args!("{} event", header.event_type)).at_offset(offset)
        })
    }
}

impl fmt::Debug for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Event").field("offset", &self.offset).field("header", &self.header))
            .finish_non_exhaustive()
    }
}

/// What the footer of a Parquet payload says.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct PayloadInfo {
    rows: usize,
    row_groups: usize,
    encodings: Vec<String>,
    codecs: Vec<String>,
}

impl PayloadInfo {
    pub(crate) fn of(file: &ParquetFile) -> Self {
        Self {
            rows: file.rows(),
            row_groups: file.row_groups().len(),
            encodings: file.encodings(),
            codecs: file.codecs(),
        }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of row groups.
    pub fn row_groups(&self) -> usize {
        self.row_groups
    }

    /// Parquet's names for the encodings of values and levels, such as `PLAIN`.
    pub fn encodings(&self) -> &[String] {
        &self.encodings
    }

    /// Parquet's names for the compression of the columns, such as `ZSTD` or `UNCOMPRESSED`.
    pub fn codecs(&self) -> &[String] {
        &self.codecs
    }
}
