//! A chunk as the rule of visibility reads it: whole, in a single pass, or a span of it.

use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;

use super::columns::timestamps_of;
use super::{Chunk, Purpose};
use crate::error::Result;
use crate::schema::{Bounds, Field};
use crate::time::TimeRange;
use crate::visibility::{RowStats, Rows};

impl RowStats for Chunk {
    fn rows(&self) -> usize {
        self.rows
    }

    fn times(&self) -> TimeRange {
        self.times
    }

    fn bounds(&self, field: &Field) -> Option<Bounds> {
        self.as_sealed()?.info.bounds(field)
    }
}

impl Rows for Chunk {
    fn column(&self, field: &Field) -> Result<ArrayRef> {
        self.column_for(field, Purpose::Scan)
    }

    fn timestamps(&self) -> Result<ScalarBuffer<u64>> {
        match self.as_memory() {
            Some(columns) => Ok(columns.timestamps.clone()),
            None => Ok(timestamps_of(&self.column(&Field::timestamp())?)),
        }
    }

    fn is_in_write_order(&self) -> bool {
        self.is_in_write_order
    }
}

/// A chunk as a single pass reads it: from the cache if it is there, and without filling that.
pub(crate) struct ReadOnce<'a>(pub &'a Chunk);

impl RowStats for ReadOnce<'_> {
    fn rows(&self) -> usize {
        self.0.rows
    }

    fn times(&self) -> TimeRange {
        self.0.times
    }

    fn bounds(&self, field: &Field) -> Option<Bounds> {
        self.0.bounds(field)
    }
}

impl Rows for ReadOnce<'_> {
    fn column(&self, field: &Field) -> Result<ArrayRef> {
        self.0.column_once(field)
    }

    fn timestamps(&self) -> Result<ScalarBuffer<u64>> {
        Ok(timestamps_of(&self.column(&Field::timestamp())?))
    }

    fn is_in_write_order(&self) -> bool {
        self.0.is_in_write_order
    }
}

/// Some rows of a chunk, counted from 0. The statistics are those of the whole chunk.
pub(crate) struct ChunkSpan<'a> {
    pub chunk: &'a Chunk,
    pub span: Range<usize>,
}

impl RowStats for ChunkSpan<'_> {
    fn rows(&self) -> usize {
        self.chunk.rows
    }

    fn times(&self) -> TimeRange {
        self.chunk.times
    }

    fn bounds(&self, field: &Field) -> Option<Bounds> {
        self.chunk.bounds(field)
    }
}

impl Rows for ChunkSpan<'_> {
    fn column(&self, field: &Field) -> Result<ArrayRef> {
        self.chunk.column_span(field, self.span.clone())
    }

    fn timestamps(&self) -> Result<ScalarBuffer<u64>> {
        match self.chunk.as_memory() {
            Some(columns) => Ok(columns.timestamps.slice(self.span.start, self.span.len())),
            None => Ok(timestamps_of(&self.column(&Field::timestamp())?)),
        }
    }

    fn is_in_write_order(&self) -> bool {
        self.chunk.is_in_write_order
    }
}
