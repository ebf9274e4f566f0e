//! Dealing rows out to their shards.

use std::sync::Arc;

use crate::error::Result;
use crate::parallel;
use crate::schema::Schema;
use crate::segment::{Chunk, Keys, Selection};
use crate::visibility::{Mask, RowDelete};

/// The rows of some chunks by shard, found with one hash of each key.
pub(super) struct Shards<'a> {
    chunks: &'a [Arc<Chunk>],
    count: u32,
    /// For each chunk, the rows of each shard. Empty if there is only one shard.
    rows: Vec<Vec<Vec<u32>>>,
}

impl<'a> Shards<'a> {
    pub fn of(schema: &Schema, chunks: &'a [Arc<Chunk>]) -> Result<Self> {
        let count = schema.shards();
        let deal =
            |chunk: &Arc<Chunk>| Ok(Keys::new(&chunk.column_once(schema.key())?)?.by_shard(count));
        let rows = if count > 1 { parallel::try_map_isolated(chunks, deal)? } else { Vec::new() };
        Ok(Self { chunks, count, rows })
    }

    /// The shards that have any row.
    pub fn occupied(&self) -> impl Iterator<Item = u32> {
        (0..self.count).filter(|&shard| match self.count {
            1 => !self.chunks.is_empty(),
            _ => self.rows.iter().any(|of_chunk| !of_chunk[shard as usize].is_empty()),
        })
    }

    /// A shard's rows in the chunk at a position, with those of the chunk's deletes that are theirs.
    pub fn select(&self, shard: u32, at: usize, deletes: &[RowDelete]) -> Selection {
        let Some(own) = self.rows.get(at).map(|of_chunk| &of_chunk[shard as usize]) else {
            return Selection { row_deletes: deletes.to_vec(), ..Mask::All.into() };
        };
        let delete_of =
            |row: &u32| Some(deletes[deletes.binary_search_by_key(row, |delete| delete.row).ok()?]);
        let row_deletes = own.iter().filter_map(delete_of).collect();
        Selection { row_deletes, ..Mask::only(self.chunks[at].rows, own).into() }
    }
}
