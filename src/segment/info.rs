//! What is known about a sealed segment without reading it.

use std::sync::Arc;

use super::keys::KeyRange;
use super::proto::SegmentMessage;
use crate::envelope;
use crate::error::Result;
use crate::schema::{Bounds, Field, FieldId, ROW_ID_FIELD, TIMESTAMP_FIELD};
use crate::storage::layout::{Address, LOGS_PER_JOB};
use crate::time::{Moment, TimeRange, Timestamp};
use crate::visibility::RowStats;

/// The partition of an L0 segment whose deletes apply to every partition.
pub(crate) const ALL_PARTITIONS: i64 = -1;

/// What a segment holds.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Level {
    /// Only deletes, which apply to other segments.
    L0,
    /// Rows, and deletes of those rows.
    L1,
}

/// Where a segment's rows are.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum State {
    /// In memory and in the write-ahead log; more may be added.
    Growing,
    /// Sealed, and in binlogs.
    Flushed,
}

/// The metadata of a sealed segment: Milvus's `SegmentInfo`.
#[derive(Clone, Debug, PartialEq)]
pub struct SegmentInfo {
    pub(crate) address: Address,
    pub(crate) shard: u32,
    pub(crate) key_field: FieldId,
    pub(crate) compaction_from: Vec<i64>,
    /// Empty in an L0 segment, and only there.
    pub(crate) chunks: Vec<Arc<ChunkInfo>>,
    pub(crate) deltas: Vec<Arc<DeltaInfo>>,
    pub(crate) percentiles: Option<Percentiles>,
    /// The horizon of the compaction that wrote it. It holds no row that was expired then.
    pub(crate) cleaned_at: Moment,
    /// L0 segments whose deletes it has taken in already.
    pub(crate) absorbed: Vec<i64>,
}

/// A run of rows with one insert log for each field, and one stats log.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ChunkInfo {
    pub log_id: i64,
    pub rows: usize,
    pub times: TimeRange,
    pub keys: KeyRange,
    pub is_sorted: bool,
    /// A field that was added later has none.
    pub columns: Vec<ColumnInfo>,
    pub stats: FileInfo,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ColumnInfo {
    pub field: FieldId,
    pub file: FileInfo,
    /// The size of the values as an Arrow array.
    pub memory_bytes: u64,
    /// Whether an array can borrow the values from the file.
    pub borrowable: bool,
    pub bounds: Bounds,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DeltaInfo {
    pub log_id: i64,
    pub entries: usize,
    pub times: TimeRange,
    pub keys: KeyRange,
    pub file: FileInfo,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FileInfo {
    pub size: u64,
    pub crc32: u32,
}

/// When each fifth of a segment's rows expires, or, for the Timestamp field, was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Percentiles {
    pub field: FieldId,
    /// Microseconds, or `i64::MAX` for never.
    pub earliest: i64,
    pub fifths: [i64; 5],
}

/// What a [`LogInfo`] holds.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum LogKind {
    /// The values of this field.
    Insert(FieldId),
    /// Deletes.
    Delta,
    /// The key range and bloom filter.
    Stats,
}

/// One binlog of a segment.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct LogInfo {
    /// What it holds.
    pub kind: LogKind,
    /// Where it is, within the storage.
    pub path: String,
    /// Its rows or deletes.
    pub entries: u64,
    /// Its size in bytes.
    pub size: u64,
    /// The CRC-32 of the whole file.
    pub crc32: u32,
}

impl SegmentInfo {
    /// The id, which no other segment of the collection has had or will have.
    pub fn id(&self) -> i64 {
        self.address.segment
    }

    /// The id of the collection.
    pub fn collection_id(&self) -> i64 {
        self.address.collection
    }

    /// The id of the partition; -1 for an L0 segment that applies to all of them.
    pub fn partition_id(&self) -> i64 {
        self.address.partition
    }

    /// The shard, counted from 0.
    pub fn shard(&self) -> u32 {
        self.shard
    }

    /// Always [`State::Flushed`]: only then does a segment have files to describe.
    pub fn state(&self) -> State {
        State::Flushed
    }

    /// Whether it holds rows or only deletes.
    pub fn level(&self) -> Level {
        if self.chunks.is_empty() { Level::L0 } else { Level::L1 }
    }

    /// The rows stored, dead ones included.
    pub fn num_of_rows(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.rows as u64).sum()
    }

    /// The entries in its delta logs.
    pub fn num_of_deletes(&self) -> u64 {
        self.deltas.iter().map(|delta| delta.entries as u64).sum()
    }

    /// Whether the rows are in order of key.
    pub fn is_sorted(&self) -> bool {
        self.chunks.iter().all(|chunk| chunk.is_sorted)
            && self.chunks.is_sorted_by(|a, b| a.keys.max <= b.keys.min)
    }

    /// The segments that a compaction made this one from.
    pub fn compaction_from(&self) -> &[i64] {
        &self.compaction_from
    }

    /// The times, in microseconds, by which 20, 40, 60, 80 and 100% of the rows have expired, with
    /// `i64::MAX` for never. Empty without a TTL field.
    pub fn expiration_time_by_percentile(&self) -> &[i64] {
        let by_ttl_field = self.percentiles.as_ref().filter(|p| p.field != TIMESTAMP_FIELD);
        by_ttl_field.map_or(&[], |percentiles| &percentiles.fifths)
    }

    /// The bytes of all its binlogs.
    pub fn stored_bytes(&self) -> u64 {
        let chunks = self.chunks.iter().map(|chunk| chunk.stored_bytes());
        chunks.chain(self.deltas.iter().map(|delta| delta.file.size)).sum()
    }

    /// The bytes of its rows as Arrow arrays. Size limits go by this, as they do in Milvus.
    pub fn memory_bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.memory_bytes()).sum()
    }

    /// Its insert, stats and delta logs.
    pub fn logs(&self) -> Vec<LogInfo> {
        let log = |kind, path, entries: usize, FileInfo { size, crc32 }| LogInfo {
            kind,
            path,
            entries: entries as u64,
            size,
            crc32,
        };
        let mut logs = Vec::new();
        for chunk in &self.chunks {
            for column in &chunk.columns {
                let path = self.address.insert_log(column.field, chunk.log_id);
                logs.push(log(LogKind::Insert(column.field), path, chunk.rows, column.file));
            }
            let path = self.address.stats_log(self.key_field, chunk.log_id);
            logs.push(log(LogKind::Stats, path, chunk.rows, chunk.stats));
        }
        for delta in &self.deltas {
            let path = self.address.delta_log(delta.log_id);
            logs.push(log(LogKind::Delta, path, delta.entries, delta.file));
        }
        logs
    }

    /// The paths of all its files: its logs, and its description of itself.
    pub fn paths(&self) -> Vec<String> {
        self.logs().into_iter().map(|log| log.path).chain([self.address.description()]).collect()
    }

    /// The metadata as versioned, checksummed bytes, for a catalogue to keep.
    pub fn to_bytes(&self) -> Vec<u8> {
        envelope::seal(envelope::SEGMENT, &SegmentMessage::new(self))
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        envelope::open::<SegmentMessage>(envelope::SEGMENT, bytes)?.into_info()
    }

    /// The timestamps of its rows, or of an L0 segment's deletes.
    pub(crate) fn times(&self) -> TimeRange {
        let rows = self.chunks.iter().map(|chunk| chunk.times).reduce(TimeRange::union);
        let deletes = || self.deltas.iter().map(|delta| delta.times).reduce(TimeRange::union);
        rows.or_else(deletes).unwrap_or_default()
    }

    /// The timestamp of its newest row or delete.
    pub(crate) fn last_write(&self) -> Timestamp {
        self.deltas.iter().map(|delta| delta.times.last).fold(self.times().last, Timestamp::max)
    }

    /// Whether this L0 segment may hold a delete that `target` has yet to take in.
    pub(crate) fn may_delete_from(&self, target: &Self) -> bool {
        let may_hit = |delta: &DeltaInfo, chunk: &ChunkInfo| {
            chunk.times.first < delta.times.last && chunk.keys.overlaps(&delta.keys)
        };
        self.covers(target)
            && self.deltas.iter().any(|d| target.chunks.iter().any(|chunk| may_hit(d, chunk)))
    }

    /// Whether `target` is within this L0 segment's scope, and has not absorbed it.
    pub(crate) fn covers(&self, target: &Self) -> bool {
        self.shard == target.shard
            && [ALL_PARTITIONS, target.partition_id()].contains(&self.partition_id())
            && !target.absorbed.contains(&self.id())
    }
}

impl ChunkInfo {
    pub fn column(&self, field: FieldId) -> Option<&ColumnInfo> {
        self.columns.iter().find(|column| column.field == field)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.columns.iter().map(|column| column.file.size).sum::<u64>() + self.stats.size
    }

    pub fn memory_bytes(&self) -> u64 {
        let held = self.columns.iter().filter(|column| column.field != ROW_ID_FIELD);
        held.map(|column| column.memory_bytes).sum()
    }
}

impl RowStats for ChunkInfo {
    fn rows(&self) -> usize {
        self.rows
    }

    fn times(&self) -> TimeRange {
        self.times
    }

    fn bounds(&self, field: &Field) -> Option<Bounds> {
        if let Some(column) = self.column(field.id()) {
            return Some(column.bounds.clone());
        }
        let one_row = Bounds::of(&field.absent_column(1).ok()?, field.data_type());
        Some(Bounds { nulls: one_row.nulls * self.rows, ..one_row })
    }
}

impl DeltaInfo {
    /// Whether a later job added it, rather than the one that wrote the segment.
    pub fn was_added_later(&self) -> bool {
        self.log_id >= LOGS_PER_JOB
    }
}
