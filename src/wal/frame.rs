//! The framing of log records, and telling a torn tail from damage.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use super::{Heading, LogPosition, Packed, Record, parts, streams};
use crate::envelope::check_version;
use crate::error::{Error, Result};
use crate::packing::Unpacker;
use crate::schema::Schema;
use crate::time::Timestamp;

pub(crate) const MAGIC: [u8; 4] = *b"EBBL";
pub(crate) const HEADER_BYTES: usize = 48;
/// The kind of a frame that holds no write, and only tells that a sync has finished.
const SYNC_MARK: u16 = 0;
const TICK: u16 = 3;
const CHANGES: u16 = 5;

/// A frame that has passed its checksums.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    pub offset: u64,
    /// How much of the file had been synced when this frame was written.
    pub synced: u64,
    version: u16,
    kind: u16,
    timestamp: Timestamp,
    previous: Timestamp,
    body: Bytes,
}

impl Frame {
    pub fn end(&self) -> u64 {
        self.offset + (HEADER_BYTES + self.body.len()) as u64
    }

    /// The write that it holds, unless it is a sync mark. `heading` is the last in its file so far.
    pub fn record(&self, heading: &mut Option<Arc<Heading>>) -> Result<Option<Record>> {
        let mut decode = || match check_version(self.version.into()).map(|()| self.kind)? {
            SYNC_MARK => Ok(None),
            TICK => Ok(Some(Vec::new())),
            CHANGES => parts::decode(&mut [Unpacker(&self.body)], heading).map(Some),
            earlier => streams::decode(earlier, self.body.clone()).map(Some),
        };
        let parts = decode().map_err(|error| error.at_offset(self.offset as usize))?;
        Ok(parts.map(|parts| Record { timestamp: self.timestamp, previous: self.previous, parts }))
    }
}

/// Frames for one write to a log file.
pub(crate) struct FrameBuffer {
    pub bytes: Vec<u8>,
    /// Where the log will end once they are in it.
    end: LogPosition,
    /// Where the parts of the last write start.
    last_parts: usize,
}

impl FrameBuffer {
    pub fn at(end: &LogPosition) -> Self {
        Self { bytes: Vec::with_capacity(256), end: end.clone(), last_parts: 0 }
    }

    /// Adds a write to the collection with this identity and schema.
    pub fn push(&mut self, of: (u64, &Schema), record: &Record) -> Result<()> {
        let Record { timestamp, previous, ref parts } = *record;
        let (start, kind) = (self.start_frame(), if parts.is_empty() { TICK } else { CHANGES });
        if kind == CHANGES {
            parts::encode_heading(&mut self.bytes, &mut self.end.heading, of);
        }
        self.last_parts = self.bytes.len();
        parts::encode(&mut self.bytes, of.1, parts)?;
        self.finish_frame(start, kind, timestamp, previous);
        (self.end.last_write, self.end.writes_end) = (timestamp, self.end.offset);
        Ok(())
    }

    /// The write that was added last, which is `record`.
    pub fn into_packed(self, record: &Record) -> Packed {
        Packed::new(record, self.end.heading, self.bytes, self.last_parts)
    }

    pub fn push_sync_mark(&mut self) {
        let start = self.start_frame();
        self.finish_frame(start, SYNC_MARK, Timestamp(0), Timestamp(0));
    }

    /// Moves a position past the frames, which have been written at it.
    pub(super) fn pass(&self, end: &mut LogPosition) {
        end.clone_from(&self.end);
    }

    fn start_frame(&mut self) -> usize {
        self.bytes.put_bytes(0, HEADER_BYTES);
        self.bytes.len() - HEADER_BYTES
    }

    fn finish_frame(&mut self, start: usize, kind: u16, timestamp: Timestamp, previous: Timestamp) {
        let (header, body) = self.bytes[start..].split_at_mut(HEADER_BYTES);
        let (covered, mut checksum) = header.split_at_mut(HEADER_BYTES - 4);
        let mut out = &mut *covered;
        out.put_slice(&MAGIC);
        // The format version that brought the kind.
        out.put_u16_le(if kind == CHANGES { 3 } else { 1 });
        out.put_u16_le(kind);
        out.put_u64_le(body.len() as u64);
        out.put_u64_le(timestamp.raw());
        out.put_u64_le(previous.raw());
        out.put_u64_le(self.end.synced);
        out.put_u32_le(crc32fast::hash(body));
        checksum.put_u32_le(header_checksum(self.end.file, self.end.offset, covered));
        self.end.offset += (HEADER_BYTES + body.len()) as u64;
    }
}

/// A log file that is durable as soon as it exists, and says so.
pub(crate) fn whole_file(number: u64, of: (u64, &Schema), records: &[Record]) -> Result<Vec<u8>> {
    let mut frames = FrameBuffer::at(&LogPosition::start_of(number, Timestamp::default()));
    records.iter().try_for_each(|record| frames.push(of, record))?;
    frames.end.synced = frames.end.offset;
    frames.push_sync_mark();
    Ok(frames.bytes)
}

/// Covers the frame's place too, so that a copy of a frame within a user's value is not one.
fn header_checksum(file: u64, offset: u64, covered: &[u8]) -> u32 {
    let mut all = [0; 16 + HEADER_BYTES - 4];
    let mut out = &mut all[..];
    out.put_u64_le(file);
    out.put_u64_le(offset);
    out.put_slice(covered);
    crc32fast::hash(&all)
}

/// The bytes of a log file from some frame on.
pub(crate) struct LogBytes {
    pub file: u64,
    pub start: u64,
    pub bytes: Bytes,
}

impl LogBytes {
    /// The leading frames that are whole, and an error if what follows them is damage.
    ///
    /// A crash can garble, in any order, whatever was written since the last sync. So bad bytes
    /// are a torn tail unless some later frame attests that they had been synced. Each sync is
    /// followed by a mark, so that even the last record has such a witness.
    pub fn scan(&self) -> (Vec<Frame>, Result<()>) {
        let (mut frames, mut at) = (Vec::new(), 0);
        while let Some(frame) = self.frame_at(at) {
            at += HEADER_BYTES + frame.body.len();
            frames.push(frame);
        }
        let offset = self.start + at as u64;
        let mut later = (at..self.bytes.len()).filter_map(|at| self.header_at(at));
        let verdict = match later.any(|(frame, ..)| frame.synced > offset) {
            false => Ok(()),
            true => Err(Error::corrupt("a log record that had been synced fails its checksum")
                .at_offset(offset as usize)),
        };
        (frames, verdict)
    }

    /// Every whole frame from a position in `bytes` on, whatever lies between them.
    pub fn frames_from(&self, at: usize) -> impl Iterator<Item = Frame> {
        (at..self.bytes.len()).filter_map(|at| self.frame_at(at))
    }

    fn frame_at(&self, at: usize) -> Option<Frame> {
        let (frame, length, checksum) = self.header_at(at)?;
        let body = self.bytes.get(at + HEADER_BYTES..)?.get(..usize::try_from(length).ok()?)?;
        (crc32fast::hash(body) == checksum)
            .then(|| Frame { body: self.bytes.slice_ref(body), ..frame })
    }

    /// A frame without its body, and the body's length and checksum.
    fn header_at(&self, at: usize) -> Option<(Frame, u64, u32)> {
        let header = self.bytes.get(at..)?.first_chunk::<HEADER_BYTES>()?;
        let (covered, mut checksum) = header.split_at(HEADER_BYTES - 4);
        let mut fields = covered.strip_prefix(&MAGIC)?;
        let offset = self.start + at as u64;
        if checksum.get_u32_le() != header_checksum(self.file, offset, covered) {
            return None;
        }
        let (version, kind, length) =
            (fields.get_u16_le(), fields.get_u16_le(), fields.get_u64_le());
        let (timestamp, previous) =
            (Timestamp(fields.get_u64_le()), Timestamp(fields.get_u64_le()));
        let synced = fields.get_u64_le();
        let frame =
            Frame { offset, synced, version, kind, timestamp, previous, body: Bytes::new() };
        Some((frame, length, fields.get_u32_le()))
    }
}
