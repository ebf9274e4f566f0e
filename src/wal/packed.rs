//! A write as the bytes that the log has for it.

use std::iter::repeat_n;
use std::sync::Arc;

use arrow::buffer::ScalarBuffer;

use super::{Heading, Part, Record, parts};
use crate::error::Result;
use crate::packing::Unpacker;
use crate::segment::same_timestamp;
use crate::time::Timestamp;

/// A write that this process has logged. It owes nothing to the caller's arrays, which may be slices
/// that keep far more alive, or lie in a buffer that another language goes on to change.
pub(crate) struct Packed {
    timestamp: Timestamp,
    heading: Option<Arc<Heading>>,
    /// Its parts are in these bytes, from `start` on.
    frames: Vec<u8>,
    start: usize,
    /// Of all its parts.
    pub rows: usize,
    sole: Option<Sole>,
}

/// The only part of a write, if that can be joined with others like it.
#[derive(Clone, Copy, PartialEq)]
enum Sole {
    InsertInto(i64),
    Delete,
}

impl Packed {
    pub(super) fn new(
        record: &Record,
        heading: Option<Arc<Heading>>,
        frames: Vec<u8>,
        start: usize,
    ) -> Self {
        let (timestamp, parts) = (record.timestamp, &record.parts[..]);
        let sole = match parts {
            [Part::Insert { partition, .. }] => Some(Sole::InsertInto(*partition)),
            [Part::Delete { .. }] => Some(Sole::Delete),
            _ => None,
        };
        Self { timestamp, heading, frames, start, rows: parts.iter().map(Part::len).sum(), sole }
    }

    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    pub fn bytes(&self) -> u64 {
        self.frames.len() as u64
    }

    /// Hands over the parts of some writes in order, each with the timestamps of its rows. Writes
    /// that follow each other and are alike become one part, which costs little more than one of them.
    pub fn unpack(
        writes: &[&Self],
        mut take: impl FnMut(&Part, ScalarBuffer<u64>) -> Result<()>,
    ) -> Result<()> {
        for alike in
            writes.chunk_by(|a, b| a.sole.is_some() && (a.sole, &a.heading) == (b.sole, &b.heading))
        {
            let mut bodies: Vec<_> =
                alike.iter().map(|write| Unpacker(&write.frames[write.start..])).collect();
            for part in parts::decode(&mut bodies, &mut alike[0].heading.clone())? {
                let timestamps = match alike {
                    [only] => same_timestamp(only.timestamp, part.len()),
                    _ => alike
                        .iter()
                        .flat_map(|write| repeat_n(write.timestamp.raw(), write.rows))
                        .collect(),
                };
                take(&part, timestamps)?;
            }
        }
        Ok(())
    }
}
