//! The first event of a file, which says whose data follows.

use serde_json::{Map, Value as Json};

use super::cursor::Cursor;
use super::header::{EventHeader, EventType, HeaderLayout};
use super::limits::MAX_EXTRAS_BYTES;
use crate::error::{Error, Result};
use crate::schema::{FieldId, type_name};
use crate::time::Timestamp;

pub(super) const MAGIC: [u8; 4] = 0x00FF_FABC_u32.to_le_bytes();
/// The size of the fixed fields of each event type.
pub(super) const POST_HEADER_LENGTHS: [u8; 8] = [52, 16, 16, 16, 16, 16, 16, 16];
/// From the end of the header to the start of the extras.
pub(super) const FIXED_BYTES: usize = 52 + POST_HEADER_LENGTHS.len() + size_of::<i32>();
pub(super) const TWO_COLUMN_VERSION: &str = "MULTI_FIELD";

/// The first event of a binlog: whose data follows, and of what type.
#[derive(Clone, Debug)]
pub struct Descriptor {
    header: EventHeader,
    collection_id: i64,
    partition_id: i64,
    segment_id: i64,
    field_id: FieldId,
    time_range: (Timestamp, Timestamp),
    type_code: i32,
    extras_text: String,
    extras: Map<String, Json>,
}

impl Descriptor {
    /// Its header, which is at offset 4.
    pub fn header(&self) -> &EventHeader {
        &self.header
    }

    /// The collection's id.
    pub fn collection_id(&self) -> i64 {
        self.collection_id
    }

    /// The partition's id, or -1 for deletes that apply to every partition.
    pub fn partition_id(&self) -> i64 {
        self.partition_id
    }

    /// The segment's id.
    pub fn segment_id(&self) -> i64 {
        self.segment_id
    }

    /// The field's id, or -1 in a delta log.
    pub fn field_id(&self) -> FieldId {
        self.field_id
    }

    /// The least and greatest row timestamp. Milvus's streaming writer leaves both zero.
    pub fn time_range(&self) -> (Timestamp, Timestamp) {
        self.time_range
    }

    /// Milvus's code for the type of the payload.
    pub fn type_code(&self) -> i32 {
        self.type_code
    }

    /// Milvus's name for the type of the payload, such as `FLOAT_VECTOR`, if the code is known.
    pub fn type_name(&self) -> Option<&'static str> {
        type_name(self.type_code)
    }

    /// The extras as they are stored: the text of a JSON object.
    pub fn extras(&self) -> &str {
        &self.extras_text
    }

    /// Whether the extras say that the field is nullable.
    pub fn is_nullable(&self) -> bool {
        self.extras.get("nullable") == Some(&Json::Bool(true))
    }

    /// The writer's estimate of the size of the data in memory.
    pub fn original_size(&self) -> Option<u64> {
        self.extras.get("original_size")?.as_str()?.parse().ok()
    }

    /// Whether all that follows the descriptor is ciphertext.
    pub fn is_encrypted(&self) -> bool {
        self.extras.get("edek").is_some_and(|key| key != "")
    }

    pub(super) fn extra(&self, key: &str) -> Option<&Json> {
        self.extras.get(key)
    }

    /// Reads the magic and everything up to the extras.
    pub(super) fn read_fixed(cursor: &mut Cursor<'_>, layout: HeaderLayout) -> Result<Self> {
        if cursor.array().ok() != Some(MAGIC) {
            let cause = "this is not a binlog: it does not start with BC FA FF 00";
            return Err(Error::corrupt(cause).at_offset(0));
        }
        let header = EventHeader::read(cursor, layout)?;
        if header.event_type != EventType::Descriptor {
            let cause =
                format!("the first event is of type {}, not a descriptor", header.event_type);
            return Err(Error::corrupt(cause).at_offset(MAGIC.len()));
        }
        let read = |cursor: &mut Cursor<'_>| {
            let time = |cursor: &mut Cursor<'_>| cursor.u64().map(Timestamp::from_raw);
            Ok(Self {
                header,
                collection_id: cursor.i64()?,
                partition_id: cursor.i64()?,
                segment_id: cursor.i64()?,
                field_id: cursor.i64()?,
                time_range: (time(cursor)?, time(cursor)?),
                type_code: cursor.i32()?,
                extras_text: String::new(),
                extras: Map::new(),
            })
        };
        read(cursor)
            .map_err(|error: Error| error.context("descriptor").at_offset(cursor.position()))
    }

    /// Reads the rest of the event.
    pub(super) fn read_extras(&mut self, cursor: &mut Cursor<'_>) -> Result<()> {
        let start = cursor.position();
        let at = |offset| move |error: Error| error.context("descriptor").at_offset(offset);
        cursor.take(POST_HEADER_LENGTHS.len()).map_err(at(start))?;
        let length_offset = cursor.position();
        let bytes = cursor.u32_prefixed().map_err(at(length_offset))?;
        let refuse = |cause: String| at(length_offset)(Error::corrupt(cause));
        if bytes.len() > MAX_EXTRAS_BYTES {
            return Err(refuse(format!("the extras pass the limit of {MAX_EXTRAS_BYTES} bytes")));
        }
        let (stated, actual) = (self.header.length, cursor.position() - MAGIC.len());
        if stated != actual {
            return Err(refuse(format!("it has {actual} bytes, but its header says {stated}")));
        }
        self.extras_text = String::from_utf8_lossy(bytes).into_owned();
        let refuse = |cause: String| at(cursor.position() - bytes.len())(Error::corrupt(cause));
        self.extras = serde_json::from_slice(bytes)
            .map_err(|cause| refuse(format!("the extras are not a JSON object: {cause}")))?;
        match self.extras.get("nullable") {
            None | Some(Json::Bool(_)) => Ok(()),
            Some(_) => Err(refuse("\"nullable\" is neither true nor false".into())),
        }
    }
}

/// The layout under which the descriptor's lengths agree with each other.
pub(super) fn detect_layout(file: &[u8]) -> HeaderLayout {
    let number = |offset| Cursor::at(file, offset).i32().ok().map(i64::from);
    // The next position and, with more weight, the length of the extras restate its length.
    let agreement = |layout: HeaderLayout| {
        let body = MAGIC.len() + layout.size();
        let Some(length) = number(body - 8) else { return 0 };
        let extras = length - (layout.size() + FIXED_BYTES) as i64;
        u8::from(extras >= 0 && number(body - 4) == Some(length + MAGIC.len() as i64))
            + 2 * u8::from(number(body + FIXED_BYTES - 4) == Some(extras))
    };
    if agreement(HeaderLayout::WithServerId) > agreement(HeaderLayout::Standard) {
        HeaderLayout::WithServerId
    } else {
        HeaderLayout::Standard
    }
}
