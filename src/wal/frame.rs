//! The framing of log records, and telling a torn tail from damage.

use bytes::{Buf, BufMut, Bytes};

use super::{Entry, Record};
use crate::envelope::check_version;
use crate::error::{Error, Result};
use crate::time::Timestamp;

pub(crate) const MAGIC: [u8; 4] = *b"EBBL";
pub(crate) const HEADER_BYTES: usize = 48;
/// Frames have not changed since this format version.
const FRAME_VERSION: u16 = 1;
/// The kind of a frame that holds no write, and only tells that a sync has finished.
const SYNC_MARK: u16 = 0;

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

    /// The write that it holds, unless it is a sync mark.
    pub fn record(&self) -> Result<Option<Record>> {
        let decode = || {
            check_version(self.version.into())?;
            (self.kind != SYNC_MARK)
                .then(|| Entry::decode(self.kind, self.body.clone()))
                .transpose()
        };
        let entry = decode().map_err(|error| error.at_offset(self.offset as usize))?;
        Ok(entry.map(|entry| Record { timestamp: self.timestamp, previous: self.previous, entry }))
    }
}

/// Frames for one write to a log file.
pub(crate) struct FrameBuffer {
    pub bytes: Vec<u8>,
    file: u64,
    start: u64,
    synced: u64,
}

impl FrameBuffer {
    /// For offset `start` of the file with this number, of which `synced` bytes are durable.
    pub fn new(file: u64, start: u64, synced: u64) -> Self {
        Self { bytes: Vec::new(), file, start, synced }
    }

    pub fn push(&mut self, record: &Record) -> Result<()> {
        self.push_frame(record.timestamp, record.previous, |body| record.entry.encode(body))
    }

    pub fn push_sync_mark(&mut self) -> Result<()> {
        self.push_frame(Timestamp(0), Timestamp(0), |_| Ok(SYNC_MARK))
    }

    /// `fill` appends the body and returns the kind.
    pub fn push_frame(
        &mut self,
        timestamp: Timestamp,
        previous: Timestamp,
        fill: impl FnOnce(&mut Vec<u8>) -> Result<u16>,
    ) -> Result<()> {
        let at = self.bytes.len();
        self.bytes.put_bytes(0, HEADER_BYTES);
        let kind = fill(&mut self.bytes)?;
        let (header, body) = self.bytes[at..].split_at_mut(HEADER_BYTES);
        let (covered, mut checksum) = header.split_at_mut(HEADER_BYTES - 4);
        let mut out = &mut *covered;
        out.put_slice(&MAGIC);
        out.put_u16_le(FRAME_VERSION);
        out.put_u16_le(kind);
        out.put_u64_le(body.len() as u64);
        out.put_u64_le(timestamp.raw());
        out.put_u64_le(previous.raw());
        out.put_u64_le(self.synced);
        out.put_u32_le(crc32fast::hash(body));
        checksum.put_u32_le(header_checksum(self.file, self.start + at as u64, covered));
        Ok(())
    }
}

/// A log file that is durable as soon as it exists, and says so.
pub(crate) fn whole_file(number: u64, records: &[Record]) -> Result<Vec<u8>> {
    let mut frames = FrameBuffer::new(number, 0, 0);
    records.iter().try_for_each(|record| frames.push(record))?;
    frames.synced = frames.bytes.len() as u64;
    frames.push_sync_mark().map(|()| frames.bytes)
}

/// Covers the frame's place too, so that a copy of a frame within a user's value is not one.
fn header_checksum(file: u64, offset: u64, covered: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&file.to_le_bytes()[..], &offset.to_le_bytes(), covered].iter().for_each(|b| hasher.update(b));
    hasher.finalize()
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
