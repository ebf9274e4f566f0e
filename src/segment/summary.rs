//! A segment's rows in brief: all that the manifest holds of its list of binlogs.

use std::sync::Arc;

use super::keys::KeyRange;
use super::logs::{ChunkInfo, FileInfo, absent_bounds};
use crate::schema::{Bounds, Field, FieldId, Value};
use crate::time::TimeRange;
use crate::visibility::RowStats;

/// Enough to plan compactions, and to skip a segment in a read, without loading its description.
/// Its size does not depend on the rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SegmentSummary {
    pub rows: u64,
    pub memory_bytes: u64,
    /// Of the insert and stats logs.
    pub stored_bytes: u64,
    pub is_sorted: bool,
    pub times: TimeRange,
    pub key_field: FieldId,
    pub keys: KeyRange,
    /// Those that have insert logs, ascending.
    pub fields: Vec<FieldId>,
    /// Of each field that holds times or only NULLs, and so could be a TTL field.
    pub time_bounds: Vec<(FieldId, Bounds)>,
    /// Covers the id, size and checksum of every insert and stats log, and so vouches for the list.
    pub fingerprint: u32,
}

impl SegmentSummary {
    /// `None` if there are no chunks. All of them have the same fields.
    pub fn of(key_field: FieldId, chunks: &[Arc<ChunkInfo>]) -> Option<Self> {
        let fields: Vec<_> = chunks.first()?.columns.iter().map(|column| column.field).collect();
        let total = |of: fn(&ChunkInfo) -> u64| chunks.iter().map(|chunk| of(chunk)).sum();
        let min = chunks.iter().map(|chunk| &chunk.keys.min).min()?.clone();
        let max = chunks.iter().map(|chunk| &chunk.keys.max).max()?.clone();
        let bounds = |&field: &FieldId| Some((field, time_bounds(field, chunks)?));
        Some(Self {
            rows: total(|chunk| chunk.rows as u64),
            memory_bytes: total(ChunkInfo::memory_bytes),
            stored_bytes: total(ChunkInfo::stored_bytes),
            is_sorted: chunks.iter().all(|chunk| chunk.is_sorted)
                && chunks.is_sorted_by(|a, b| a.keys.max <= b.keys.min),
            times: chunks.iter().map(|chunk| chunk.times).reduce(TimeRange::union)?,
            key_field,
            keys: KeyRange { min, max },
            time_bounds: fields.iter().filter_map(bounds).collect(),
            fields,
            fingerprint: fingerprint(chunks),
        })
    }

    pub fn has(&self, field: &Field) -> bool {
        self.fields.contains(&field.id())
    }
}

fn time_bounds(field: FieldId, chunks: &[Arc<ChunkInfo>]) -> Option<Bounds> {
    let (mut nulls, mut range) = (0, None);
    for chunk in chunks {
        let bounds = &chunk.column(field)?.bounds;
        nulls += bounds.nulls;
        match bounds.range {
            Some((Value::Timestamptz(low), Value::Timestamptz(high))) => {
                let (least, greatest) = range.unwrap_or((low, high));
                range = Some((low.min(least), high.max(greatest)));
            }
            _ if bounds.nulls == chunk.rows => {}
            _ => return None,
        }
    }
    let range = range.map(|(low, high)| (Value::Timestamptz(low), Value::Timestamptz(high)));
    Some(Bounds { nulls, range })
}

fn fingerprint(chunks: &[Arc<ChunkInfo>]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    let mut add = |id: i64, FileInfo { size, crc32 }| {
        hasher.update(&id.to_le_bytes());
        hasher.update(&size.to_le_bytes());
        hasher.update(&crc32.to_le_bytes());
    };
    for chunk in chunks {
        add(chunk.log_id, chunk.stats);
        for column in &chunk.columns {
            add(column.field, column.file);
            if let Some(directory) = column.directory {
                let (size, crc32) = (directory.size.into(), directory.crc32);
                add(directory.offset.into(), FileInfo { size, crc32 });
            }
        }
    }
    hasher.finalize()
}

impl RowStats for SegmentSummary {
    fn rows(&self) -> usize {
        self.rows as usize
    }

    fn times(&self) -> TimeRange {
        self.times
    }

    fn bounds(&self, field: &Field) -> Option<Bounds> {
        if !self.has(field) {
            return absent_bounds(field, self.rows as usize);
        }
        if field.id() == self.key_field {
            return Some(Bounds { nulls: 0, range: Some(self.keys.to_values()) });
        }
        self.time_bounds.iter().find(|(id, _)| *id == field.id()).map(|(_, bounds)| bounds.clone())
    }
}
