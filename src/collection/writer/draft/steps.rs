//! The steps of a draft. Each sees the collection as the steps before it have left it.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::filter;

use super::patch::{Patch, Target};
use super::search::Search;
use super::staged::{Found, Layers, Staged};
use crate::collection::Written;
use crate::collection::writer::Writer;
use crate::error::{Error, Result};
use crate::filter::Predicate;
use crate::parallel;
use crate::query::{Selector, Snapshot};
use crate::schema::Schema;
use crate::segment::{Chunk, Growing, Keys, keep_last_of_each_key};
use crate::visibility::Mask;

const KEYS_PER_TASK: usize = 256;
/// The rows of a patch of constants that apply to any key.
const ONLY_ROW: &[u32] = &[0];

/// One write in the making. Expiry is judged once, and only of the rows from before it.
pub(crate) struct Draft<'a> {
    writer: &'a Writer,
    snapshot: Snapshot,
    pub(super) staged: Staged<'a>,
    pub(super) has_updates: bool,
    written: Written,
}

impl<'a> Draft<'a> {
    pub(super) fn new(writer: &'a Writer, snapshot: Snapshot, staged: Staged<'a>) -> Self {
        Self { writer, snapshot, staged, has_updates: false, written: Written::default() }
    }

    pub(super) fn into_written(self) -> Written {
        self.written
    }

    /// It cannot change before the draft is stored.
    pub fn schema(&self) -> &Schema {
        self.snapshot.schema()
    }

    pub fn insert(&mut self, partition: &str, rows: &RecordBatch) -> Result<()> {
        let partition = self.snapshot.view.catalog().partition_id(partition)?;
        let (rows, generated) = self.writer.keys.complete(self.schema(), rows)?;
        self.written.rows += rows.num_rows() as u64;
        self.written.generated_keys.extend(generated);
        let rows = keep_last_of_each_key(self.schema(), rows)?;
        self.staged.next_step();
        self.staged.add_rows(partition, &rows)
    }

    pub fn delete(&mut self, keys: &dyn Array) -> Result<()> {
        let keys = Keys::new(&self.schema().conform_keys(keys)?)?;
        self.written.rows += keys.len() as u64;
        let order = keys.sort_order();
        let distinct = same_keys(&keys, &order).map(|same| same[0]);
        self.staged.next_step();
        self.staged.add_deletes(keys.take(distinct).to_array())
    }

    pub fn update(&mut self, changes: &RecordBatch) -> Result<()> {
        let (patch, keys) = Patch::of_rows(self.schema(), changes)?;
        self.update_rows(&keys, &patch)
    }

    /// Changes the row of each key as the same row of the patch says.
    pub fn update_rows(&mut self, keys: &ArrayRef, patch: &Patch) -> Result<()> {
        self.update_each(keys, patch, |same_key| same_key)
    }

    pub fn update_keys(&mut self, keys: &dyn Array, values: &RecordBatch) -> Result<()> {
        let patch = Patch::of_values(self.schema(), values)?;
        let (keys, at_once) = (self.schema().conform_keys(keys)?, self.limits().rows);
        (0..keys.len()).step_by(at_once).try_for_each(|start| {
            self.update_each(&keys.slice(start, at_once.min(keys.len() - start)), &patch, |_| {
                ONLY_ROW
            })
        })
    }

    pub fn update_where(&mut self, search: &Search, values: &RecordBatch) -> Result<()> {
        let patch = Patch::of_values(self.schema(), values)?;
        self.for_each_match(search, |draft, partition, chunk, rows| {
            let rows = rows.into_bits(chunk.rows);
            let targets = rows.set_indices_u32().map(|row| Target { row, changes: ONLY_ROW });
            draft.stage_changed(partition, chunk, &targets.collect::<Vec<_>>(), &patch)
        })
    }

    pub fn delete_where(&mut self, search: &Search) -> Result<()> {
        self.for_each_match(search, |draft, _, chunk, rows| {
            let keys = chunk.column_once(draft.schema().key())?;
            draft.staged.add_deletes(filter(&keys, &rows.into_bits(chunk.rows).into())?)
        })
    }

    /// `changes_of` turns the positions of one key among `keys` into its rows of the patch.
    fn update_each(
        &mut self,
        keys: &ArrayRef,
        patch: &Patch,
        changes_of: fn(&[u32]) -> &[u32],
    ) -> Result<()> {
        let (layers, selector) = (self.staged.layers()?, Selector::new(&self.snapshot, None)?);
        let untouched = layers.untouched(keys.clone())?;
        let (keys, partitions) = (Keys::new(keys)?, growing_partitions(&self.snapshot));
        let find = |same: &&[u32]| -> Result<Option<Found<'_>>> {
            let key = keys.get(same[0] as usize);
            if !untouched.contains(same[0] as usize) {
                return layers.find(key);
            }
            let Some((chunk, row)) = selector.find(key, self.snapshot.schema().fields())? else {
                return Ok(None);
            };
            let partition = chunk.partition().or_else(|| partitions.get(&address(chunk)).copied());
            let partition = partition.ok_or_else(|| Error::corrupt("a row has no partition"))?;
            Ok(Some((partition, chunk, row)))
        };
        // In order of key, so that each chunk is loaded once however small the cache.
        let order = keys.sort_order();
        let distinct: Vec<_> = same_keys(&keys, &order).collect();
        let find_each = |some: &[&[u32]]| some.iter().map(&find).collect::<Result<Vec<_>>>();
        let found = parallel::try_map_isolated(distinct.chunks(KEYS_PER_TASK), find_each)?;

        let (mut groups, mut group_of) = (Vec::new(), HashMap::new());
        for (same, found) in distinct.iter().zip(found.into_iter().flatten()) {
            let Some((partition, chunk, row)) = found else {
                self.written.missing += same.len() as u64;
                continue;
            };
            self.written.rows += same.len() as u64;
            let group = *group_of.entry(address(chunk)).or_insert_with(|| {
                groups.push((partition, chunk, Vec::new()));
                groups.len() - 1
            });
            groups[group].2.push(Target { row: row as u32, changes: changes_of(same) });
        }
        self.staged.next_step();
        groups.into_iter().try_for_each(|(partition, chunk, targets)| {
            self.stage_changed(partition, chunk, &targets, patch)
        })
    }

    /// Starts a step, and hands it the matching rows: those staged before it, and the stored ones
    /// whose keys no step has written.
    fn for_each_match(
        &mut self,
        search: &Search,
        mut stage: impl FnMut(&mut Self, i64, &Chunk, Mask) -> Result<()>,
    ) -> Result<()> {
        let (layers, snapshot): (Layers, _) = (self.staged.layers()?, self.snapshot.clone());
        self.staged.next_step();
        let mut take = |partition, chunk: &Chunk, rows: Mask| match rows.count(chunk.rows) {
            0 => Ok(()),
            count => {
                self.written.rows += count as u64;
                stage(self, partition, chunk, rows)
            }
        };
        search.for_each_chunk(&snapshot, |_, partition, chunk, rows| {
            let untouched = || match layers.is_empty() {
                true => Ok(Mask::All),
                false => layers.untouched(chunk.column_once(snapshot.schema().key())?),
            };
            take(partition, chunk, rows.and_then(untouched)?)
        })?;

        let predicate = Predicate::bind(&search.filter, snapshot.schema())?;
        let scope =
            search.partition.as_ref().map(|name| snapshot.view.catalog().partition_id(name));
        let scope = scope.transpose()?;
        for (partition, chunk) in layers.row_chunks() {
            if scope.is_none_or(|only| only == partition) {
                let matching = || predicate.evaluate(chunk.rows, &|field| chunk.column_once(field));
                let rows = layers.current(chunk)?.and_then(|| matching().map(Mask::Bits))?;
                take(partition, chunk, rows)?;
            }
        }
        Ok(())
    }

    fn stage_changed(
        &mut self,
        partition: i64,
        chunk: &Chunk,
        targets: &[Target<'_>],
        patch: &Patch,
    ) -> Result<()> {
        self.has_updates = true;
        let (schema, most_bytes) = (self.snapshot.schema(), self.limits().bytes);
        let stage = |rows| self.staged.add_rows(partition, &rows);
        patch.apply(schema, chunk, targets, most_bytes, stage)
    }

    fn limits(&self) -> crate::segment::ChunkLimits {
        self.writer.shared.options.chunk_limits()
    }
}

/// Cuts the positions of keys, in order of key, into a run for each key.
fn same_keys<'k>(keys: &'k Keys, order: &'k [u32]) -> impl Iterator<Item = &'k [u32]> {
    order.chunk_by(|&a, &b| keys.get(a as usize) == keys.get(b as usize))
}

/// The partition of each chunk in memory, which unlike a sealed one does not know it.
fn growing_partitions(snapshot: &Snapshot) -> HashMap<usize, i64> {
    let segments = snapshot.view.growing.iter().flat_map(Growing::segments);
    let chunks = segments.flat_map(|(id, rows)| rows.chunks.iter().map(move |chunk| (chunk, id)));
    chunks.map(|(chunk, partition)| (address(chunk), partition)).collect()
}

fn address(chunk: &Chunk) -> usize {
    std::ptr::from_ref(chunk).addr()
}
