//! Putting the magic, a descriptor and event headers around payloads.

use bytes::Bytes;

use super::checksum;
use super::descriptor::{FIXED_BYTES, MAGIC, POST_HEADER_LENGTHS};
use super::event::TIME_RANGE_BYTES;
use super::header::{EventHeader, EventType, HeaderLayout};
use super::limits::Budget;
use super::payload::{DirectoryInfo, Payload};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::FieldId;
use crate::time::Timestamp;

/// Borrowable values start at a multiple of this in the file.
const ALIGNMENT: usize = 64;
/// Neighbouring pieces below this size are joined, to spare the writer a call for each.
const SMALL_PIECE_BYTES: usize = 1024;
const PAGE_OVERHEAD_BYTES: usize = 16;

/// Whose log this is, and when it was written.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LogOrigin {
    pub collection: i64,
    pub partition: i64,
    pub segment: i64,
    /// The clock in the event headers.
    pub written_at: Timestamp,
    /// The least row timestamp.
    pub first: Timestamp,
    /// The greatest row timestamp.
    pub last: Timestamp,
}

/// A file as pieces to write one after another, so that a raw column is never copied.
#[derive(Clone, Debug)]
pub(crate) struct Encoded {
    pub parts: Vec<Bytes>,
    /// Of the whole file.
    pub crc32: u32,
    /// Whether `decode_insert` will borrow the values instead of decoding them.
    pub borrowable: bool,
    pub directory: Option<DirectoryInfo>,
}

impl Encoded {
    /// The size of the file.
    pub fn size(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }

    /// The file in one piece.
    pub fn to_vec(&self) -> Vec<u8> {
        self.parts.concat()
    }

    /// Fails unless a reader's budget for this file covers a column of this size.
    pub(super) fn require_readable(&self, rows: usize, decoded_bytes: usize) -> Result<()> {
        let mut budget = Budget::for_file(self.size());
        // A page also holds a bit for each row of a nullable column, and a few lengths.
        let bytes = decoded_bytes + rows / 8 + PAGE_OVERHEAD_BYTES;
        (budget.spend_rows(rows).and_then(|()| budget.spend(bytes, 1)))
            .map_err(|error| error.with_kind(ErrorKind::InvalidInput))
    }
}

/// All of a file but its payloads.
pub(super) struct Envelope<'a> {
    pub origin: &'a LogOrigin,
    pub layout: HeaderLayout,
    pub event_type: EventType,
    pub field_id: FieldId,
    pub type_code: i32,
    pub original_size: u64,
    pub nullable: Option<bool>,
    pub version: Option<&'a str>,
}

impl Envelope<'_> {
    /// Makes a file with an event for each payload.
    pub fn wrap(&self, payloads: Vec<Payload>) -> Result<Encoded> {
        let Some(first) = payloads.first() else {
            return Err(Error::invalid("a binlog needs at least one event"));
        };
        let borrowable = payloads.len() == 1 && first.plain_values_offset.is_some();
        let mut head = self.descriptor(&self.extras(first.plain_values_offset))?;
        let (mut position, mut pieces) = (head.len(), Vec::new());
        let (mut rest, mut directory) = (crc32fast::Hasher::new(), None);
        for payload in payloads {
            let length = self.layout.size() + TIME_RANGE_BYTES + payload.len();
            let mut prefix = Vec::new();
            self.header(self.event_type, position, length)?.write(&mut prefix);
            self.put_time_range(&mut prefix);
            rest.update(&prefix);
            rest.combine(&payload.hasher);
            directory = payload.directory.map(|info| info.moved_by(position + prefix.len()));
            pieces.push(prefix.into());
            pieces.extend(payload.parts);
            position += length;
        }
        let crc32 = checksum::seal(&mut head, &rest, self.layout);
        pieces.insert(0, head.into());
        Ok(Encoded { parts: join_small(&pieces), crc32, borrowable, directory })
    }

    /// The extras with a blank checksum, padded to align this offset of the first payload.
    fn extras(&self, aligned_offset: Option<usize>) -> String {
        let mut extras = format!("{}00000000\"", checksum::PREFIX);
        extras.extend(self.nullable.map(|nullable| format!(r#","nullable":{nullable}"#)));
        extras.push_str(&format!(r#","original_size":"{}""#, self.original_size));
        extras.extend(self.version.map(|version| format!(r#","version":"{version}""#)));
        if let Some(offset) = aligned_offset {
            extras.push_str(r#","padding":""#);
            let headers = MAGIC.len() + 2 * self.layout.size() + FIXED_BYTES + TIME_RANGE_BYTES;
            let unpadded = headers + extras.len() + r#""}"#.len() + offset;
            extras.push_str(&" ".repeat(unpadded.next_multiple_of(ALIGNMENT) - unpadded));
            extras.push('"');
        }
        extras + "}"
    }

    /// The magic and the descriptor event.
    fn descriptor(&self, extras: &str) -> Result<Vec<u8>> {
        let LogOrigin { collection, partition, segment, .. } = *self.origin;
        let length = self.layout.size() + FIXED_BYTES + extras.len();
        let mut out = MAGIC.to_vec();
        self.header(EventType::Descriptor, MAGIC.len(), length)?.write(&mut out);
        out.extend(
            [collection, partition, segment, self.field_id].map(i64::to_le_bytes).as_flattened(),
        );
        self.put_time_range(&mut out);
        out.extend(self.type_code.to_le_bytes());
        out.extend(POST_HEADER_LENGTHS);
        out.extend((extras.len() as i32).to_le_bytes());
        out.extend(extras.as_bytes());
        Ok(out)
    }

    fn header(&self, event_type: EventType, position: usize, length: usize) -> Result<EventHeader> {
        Ok(EventHeader {
            written_at: self.origin.written_at,
            event_type,
            server_id: (self.layout == HeaderLayout::WithServerId).then_some(0),
            length,
            next_position: i32::try_from(position + length)
                .map_err(|_| Error::invalid("a binlog cannot be larger than 2 GiB"))?,
        })
    }

    fn put_time_range(&self, out: &mut Vec<u8>) {
        out.extend(self.origin.first.raw().to_le_bytes());
        out.extend(self.origin.last.raw().to_le_bytes());
    }
}

fn join_small(pieces: &[Bytes]) -> Vec<Bytes> {
    let runs = pieces.chunk_by(|a, b| a.len().max(b.len()) < SMALL_PIECE_BYTES);
    runs.map(|run| if let [piece] = run { piece.clone() } else { run.concat().into() }).collect()
}
