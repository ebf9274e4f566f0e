//! Writing one segment for an engine that keeps its own catalogue.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch};

use super::{Output, RowWriter};
use crate::error::{Error, Result};
use crate::schema::Schema;
use crate::segment::{
    ChunkLimits, Columns, SegmentInfo, Store, keep_last_of_each_key, same_timestamp,
};
use crate::storage::Storage;
use crate::storage::layout::{Address, MAX_ID};
use crate::time::Timestamp;

/// The ids that place a new segment's files.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct SegmentAddress {
    address: (i64, i64, i64),
    shard: u32,
}

impl SegmentAddress {
    /// A segment of shard 0. Its id must be unused, and from 1 to 9 × 10¹². An L0 segment of
    /// partition -1 applies to every partition.
    pub fn new(collection: i64, partition: i64, segment: i64) -> Self {
        Self { address: (collection, partition, segment), shard: 0 }
    }

    /// The same segment in another shard.
    #[must_use]
    pub fn in_shard(self, shard: u32) -> Self {
        Self { shard, ..self }
    }
}

/// Writes one sealed segment, with rows in the order given. With deletes alone, it is an L0
/// segment.
///
/// It does not look for existing keys. To replace a row, delete its key at the new row's
/// timestamp. The deletes of a segment with rows reach only those rows; to reach other segments of
/// the shard, write the deletes alone.
pub struct SegmentWriter {
    output: Arc<Output>,
    rows: RowWriter<'static>,
    /// Set while a write is under way, and so for good if one fails part-way.
    is_broken: bool,
}

impl SegmentWriter {
    /// Starts a segment. `now` only labels its files.
    pub fn new(
        storage: Arc<dyn Storage>,
        schema: &Schema,
        address: SegmentAddress,
        now: Timestamp,
    ) -> Result<Self> {
        let SegmentAddress { address: (collection, partition, segment), shard } = address;
        if !(1..=MAX_ID).contains(&segment) || shard >= schema.shards() {
            return Err(Error::invalid(format!("no segment can have the address {address:?}")));
        }
        let store = Store::new(storage, schema.key(), 0);
        let output = Output::new(store, schema, ChunkLimits::DEFAULT, now);
        let rows = RowWriter::new(&output, Address { collection, partition, segment }, shard);
        Ok(Self { output, rows, is_broken: false })
    }

    /// Appends rows written at a timestamp. Of two in the batch with one key, the last wins. Give a
    /// key only once at each timestamp, since no delete could tell two such rows apart.
    pub fn insert(&mut self, batch: &RecordBatch, timestamp: Timestamp) -> Result<()> {
        let schema = &self.output.schema;
        let batch = keep_last_of_each_key(schema, schema.conform(batch)?)?;
        let columns =
            Columns::of_rows(schema, &batch, same_timestamp(timestamp, batch.num_rows()))?;
        self.guarded(|rows| rows.append(columns, &[]))
    }

    /// Records that the rows with these keys, if written before the timestamp, were deleted at it.
    pub fn delete(&mut self, keys: &dyn Array, timestamp: Timestamp) -> Result<()> {
        let schema = &self.output.schema;
        let timestamps = same_timestamp(timestamp, keys.len());
        let columns = Columns::of_keys(schema, schema.conform_keys(keys)?, timestamps)?;
        let chunks = columns.into_chunks(ChunkLimits::DEFAULT);
        self.guarded(|rows| {
            chunks.iter().try_for_each(|chunk| rows.delete(Arc::unwrap_or_clone(chunk.rewrites()?)))
        })
    }

    /// Makes the files durable, and returns the metadata to keep.
    pub fn finish(mut self) -> Result<SegmentInfo> {
        self.guarded(|_| Ok(()))?;
        let empty = || Error::invalid("a segment needs at least one row or delete");
        let info = self.rows.finish()?.pop().ok_or_else(empty)?;
        self.output.finish(std::iter::once(&info))?;
        Ok(info)
    }

    fn guarded(&mut self, write: impl FnOnce(&mut RowWriter<'static>) -> Result<()>) -> Result<()> {
        if std::mem::replace(&mut self.is_broken, true) {
            return Err(Error::invalid("an earlier write failed; start again under a new id"));
        }
        write(&mut self.rows)?;
        self.is_broken = false;
        Ok(())
    }
}

impl fmt::Debug for SegmentWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SegmentWriter").finish_non_exhaustive()
    }
}
