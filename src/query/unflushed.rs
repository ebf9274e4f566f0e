//! The writes of a view that are not in segments yet.
//!
//! Making Arrow columns of a small write costs several times as much as logging it, and hardly more
//! for dozens of writes at once. So while nobody reads, writes stay as the log has them, in a *backlog*.
//! The first read unpacks that, and the write after a read is unpacked at once.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rpds::ListSync;

use crate::error::Result;
use crate::schema::Schema;
use crate::segment::{ChunkLimits, Columns, Growing, KeyedPatches};
use crate::wal::{Packed, Part};

/// A backlog stays within these, which bound the wait of the read that unpacks it.
const BACKLOG_LIMITS: ChunkLimits = ChunkLimits { rows: 64, bytes: 16 << 10 };
/// It does not count towards a full segment, and so also stays within this fraction of a chunk.
const BACKLOGS_PER_CHUNK: u64 = 64;

pub(super) struct Unflushed {
    /// Oldest first. A flush takes whole ones, and the last gains the new writes.
    growing: Vec<Growing>,
    backlog: Option<Backlog>,
    was_read: AtomicBool,
}

#[derive(Clone)]
struct Backlog {
    /// Newest first.
    writes: ListSync<Packed>,
    rows: usize,
    bytes: u64,
    limits: ChunkLimits,
    /// All the growing segments, with these writes in them.
    unpacked: OnceLock<Vec<Growing>>,
}

impl Clone for Unflushed {
    fn clone(&self) -> Self {
        let (growing, backlog) = match self.backlog.as_ref().and_then(|own| own.unpacked.get()) {
            Some(unpacked) => (unpacked.clone(), None),
            None => (self.growing.clone(), self.backlog.clone()),
        };
        Self { growing, backlog, was_read: self.was_read.load(Relaxed).into() }
    }
}

impl Unflushed {
    pub fn new(growing: Vec<Growing>) -> Self {
        Self { growing, backlog: None, was_read: false.into() }
    }

    /// The growing segments, with every write in them. `schema` is that of the writes, here and below.
    pub fn growing(&self, schema: &Schema) -> &[Growing] {
        // Threads that only read would otherwise take the cache line from each other.
        if !self.was_read.load(Relaxed) {
            self.was_read.store(true, Relaxed);
        }
        let Some(backlog) = &self.backlog else { return &self.growing };
        // The work is not done within the cell, where it could wait for threads that wait for it.
        // Two may therefore do it at once, and the lists of both grow by the same rows.
        backlog.unpacked.get().unwrap_or_else(|| {
            let mut growing = self.growing.clone();
            backlog.unpack_into(&mut growing, schema);
            backlog.unpacked.get_or_init(|| growing)
        })
    }

    pub fn growing_mut(&mut self, schema: &Schema) -> &mut Vec<Growing> {
        if let Some(mut backlog) = self.backlog.take() {
            match backlog.unpacked.take() {
                Some(unpacked) => self.growing = unpacked,
                None => backlog.unpack_into(&mut self.growing, schema),
            }
        }
        &mut self.growing
    }

    pub fn without_backlog(&self) -> &[Growing] {
        &self.growing
    }

    pub fn heap_bytes(&self) -> u64 {
        let backlog = self.backlog.as_ref().map_or(0, |own| own.bytes);
        self.growing.iter().map(Growing::heap_bytes).sum::<u64>() + backlog
    }

    /// Adds a write to the backlog, or unpacks both if they are too large or a read is likely to follow.
    pub fn push(&mut self, write: Packed, schema: &Schema, limits: ChunkLimits) -> Result<()> {
        let (rows, bytes) = self.backlog.as_ref().map_or((0, 0), |own| (own.rows, own.bytes));
        // A write without rows counts as one, or a backlog of them would have no end.
        let (rows, bytes) = (rows + write.rows.max(1), bytes + write.bytes());
        let has_room =
            BACKLOG_LIMITS.allow(rows, bytes) && bytes <= limits.bytes / BACKLOGS_PER_CHUNK;
        if std::mem::take(self.was_read.get_mut()) || !has_room {
            return add(self.growing_mut(schema), &[&write], schema, limits);
        }
        let mut writes = self.backlog.take().map_or_else(ListSync::new_sync, |own| own.writes);
        writes.push_front_mut(write);
        self.backlog = Some(Backlog { writes, rows, bytes, limits, unpacked: OnceLock::new() });
        Ok(())
    }
}

impl Backlog {
    #[expect(
        clippy::expect_used,
        reason = "these bytes were checked as they were packed, and never left memory"
    )]
    fn unpack_into(&self, growing: &mut [Growing], schema: &Schema) {
        let mut writes = Vec::from_iter(&self.writes);
        writes.reverse();
        add(growing, &writes, schema, self.limits).expect("what was packed of a schema fits it");
    }
}

fn add(
    growing: &mut [Growing],
    writes: &[&Packed],
    schema: &Schema,
    limits: ChunkLimits,
) -> Result<()> {
    Packed::unpack(writes, |part, timestamps| {
        part.stamped(schema, timestamps).map(|columns| add_part(growing, part, columns, limits))
    })
}

/// Adds the columns of a part to the newest growing segments.
pub(super) fn add_part(
    growing: &mut [Growing],
    part: &Part,
    columns: Columns,
    limits: ChunkLimits,
) {
    let (Some(newest), chunks) = (growing.last_mut(), columns.into_chunks(limits)) else { return };
    match *part {
        Part::Insert { partition, .. } => newest.insert(partition, chunks, limits),
        Part::Delete { .. } => newest.delete(chunks, limits),
        Part::Patch { reprieve, .. } => newest.patch(KeyedPatches { chunks, reprieve }, limits),
    }
}
