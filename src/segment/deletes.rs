//! Deletes by key, and finding the rows that they hit.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::ScalarBuffer;
use arrow::compute::concat;

use super::cache::{CacheKey, CachedItem, Reuse};
use super::columns::{column_bytes, timestamps_of};
use super::join::{LazySieve, Sieve, join};
use super::keys::{Key, KeyRange, KeyRef, Keys};
use super::logs::DeltaInfo;
use super::store::Store;
use super::{Chunk, Columns};
use crate::binlog;
use crate::error::{Error, Result};
use crate::kernels::extremes;
use crate::schema::Field;
use crate::storage::layout::Address;
use crate::time::{TimeRange, Timestamp};
use crate::visibility::{Deleted, Mask, RowDelete, first_delete_after};

/// Deletes in order of key, then timestamp.
#[derive(Clone)]
pub(crate) struct DeleteSet {
    pub keys: Keys,
    pub timestamps: ScalarBuffer<u64>,
    is_one_write: bool,
    sieve: Arc<LazySieve>,
}

impl DeleteSet {
    /// Sorts deletes, given as two columns of equal length.
    pub fn new(keys: Keys, timestamps: ScalarBuffer<u64>) -> Self {
        let is_one_write = extremes(&timestamps).is_some_and(|(first, last)| first == last);
        let is_ordered = |&at: &usize| timestamps[at] <= timestamps[at + 1];
        if keys.is_sorted() && (is_one_write || keys.repeats().iter().all(is_ordered)) {
            return Self { keys, timestamps, is_one_write, sieve: Arc::default() };
        }
        let mut order = keys.sort_order();
        for same_key in order.chunk_by_mut(|&a, &b| keys.get(a as usize) == keys.get(b as usize)) {
            same_key.sort_by_key(|&at| timestamps[at as usize]);
        }
        let timestamps = order.iter().map(|&at| timestamps[at as usize]).collect();
        Self { keys: keys.take(order.into_iter()), timestamps, is_one_write, sieve: Arc::default() }
    }

    /// The deletes of some rows, by the keys that those rows have in a column.
    pub fn of_row_deletes(keys: &Keys, row_deletes: &[RowDelete]) -> Self {
        let timestamps = row_deletes.iter().map(|delete| delete.at.raw()).collect();
        Self::new(keys.take(row_deletes.iter().map(|delete| delete.row)), timestamps)
    }

    /// One set from at least one.
    pub fn union(sets: &[Self]) -> Result<Self> {
        let keys: Vec<_> = sets.iter().map(|set| set.keys.to_array()).collect();
        let keys = concat(&keys.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
        let timestamps: Vec<&[u64]> = sets.iter().map(|set| &*set.timestamps).collect();
        Ok(Self::new(Keys::new(&keys)?, timestamps.concat().into()))
    }

    pub fn len(&self) -> usize {
        self.timestamps.len()
    }

    pub fn bytes(&self) -> usize {
        column_bytes(&self.keys.to_array()) + self.len() * size_of::<u64>()
    }

    pub(super) fn weighed(self) -> (Self, usize) {
        let is_text = matches!(self.keys, Keys::Text(_));
        let bytes = self.bytes() + self.len() * Sieve::bytes_per_key(is_text);
        (self, bytes)
    }
}

impl DeltaInfo {
    /// About the heap that it takes as a [`DeleteSet`], if its keys are as long as its two bounds.
    pub fn loaded_bytes(&self) -> u64 {
        let (key_bytes, is_text) = match (self.keys.min.as_ref(), self.keys.max.as_ref()) {
            (KeyRef::Text(min), KeyRef::Text(max)) => {
                (min.len().midpoint(max.len()) + size_of::<i32>(), true)
            }
            _ => (size_of::<i64>(), false),
        };
        let entry_bytes = key_bytes + size_of::<u64>() + Sieve::bytes_per_key(is_text);
        (self.entries as u64).saturating_mul(entry_bytes as u64)
    }
}

/// Deletes that need loading only if their times and keys may hit a chunk.
#[derive(Clone)]
pub(crate) enum DeleteSource {
    Log(Arc<Store>, Address, Arc<DeltaInfo>),
    /// Each key of the chunk, at its timestamp. That is so for deleted keys, and for inserted rows
    /// too: a write replaces any older row with its key.
    Chunk(Arc<Chunk>),
}

impl DeleteSource {
    fn extent(&self) -> (TimeRange, &KeyRange) {
        match self {
            Self::Log(_, _, info) => (info.times, &info.keys),
            Self::Chunk(chunk) => (chunk.times, &chunk.keys),
        }
    }

    pub fn times(&self) -> TimeRange {
        self.extent().0
    }

    /// Whether it may hit rows that were written at these times, with these keys.
    pub fn may_hit(&self, written: TimeRange, keys: &KeyRange) -> bool {
        let (times, own_keys) = self.extent();
        written.first < times.last && own_keys.overlaps(keys)
    }

    pub fn is_loaded(&self) -> bool {
        match self {
            Self::Log(store, address, info) => store.contains(delta_key(address, info)),
            Self::Chunk(chunk) => chunk.as_memory().is_some(),
        }
    }

    /// Drops it from the cache if a pass in order of key has left it behind, at this key.
    pub fn forget_if_before(&self, key: &Key) {
        if let Self::Log(store, address, info) = self
            && info.keys.max < *key
        {
            store.forget(delta_key(address, info));
        }
    }

    pub fn load(&self) -> Result<Arc<DeleteSet>> {
        let (store, address, info) = match self {
            Self::Chunk(chunk) => return chunk.rewrites(),
            Self::Log(store, address, info) => (store, address, info),
        };
        store.cached(delta_key(address, info), || {
            store.load(&address.delta_log(info.log_id), info.file, false, |content| {
                let (keys, timestamps) = binlog::decode_delta(&content.bytes)?;
                if *keys.data_type() != store.key.data_type().to_arrow()
                    || [keys.len(), timestamps.len()] != [info.entries; 2]
                {
                    return Err(Error::corrupt("the deletes are not the recorded ones"));
                }
                Ok(DeleteSet::new(Keys::new(&keys)?, timestamps).weighed())
            })
        })
    }
}

fn delta_key(address: &Address, info: &DeltaInfo) -> CacheKey {
    (address.segment, info.log_id, CachedItem::DeltaLog)
}

/// A chunk's deletes as far as they have been resolved, shared by all snapshots.
///
/// Sharing is sound because deletes only accrue, in timestamp order: what is resolved through a
/// later write serves an earlier snapshot, which ignores the deletes after its own last write.
#[derive(Default)]
pub(super) struct Resolved {
    through: Timestamp,
    deleted: Option<Arc<Deleted>>,
}

impl Chunk {
    /// Its deleted rows. `sources` must hold every delete up to `through`, and is consulted only
    /// for those that came since the last call.
    pub fn deleted(
        &self,
        through: Timestamp,
        sources: impl FnOnce() -> Vec<DeleteSource>,
    ) -> Result<Arc<Deleted>> {
        let mut guard = self.resolved.lock();
        let resolved = &mut *guard;
        let deleted = resolved.deleted.get_or_insert_with(|| Arc::new(Deleted::none(self.rows)));
        if resolved.through < through {
            let mut sources = sources();
            sources.retain(|source| resolved.through < source.extent().0.last);
            let row_deletes = self.find_row_deletes(&sources)?;
            if !row_deletes.is_empty() {
                Arc::make_mut(deleted).extend(row_deletes);
            }
            resolved.through = through;
        }
        Ok(deleted.clone())
    }

    /// Whether a delete up to `at` hides a row, if those resolved so far reach `newest` and tell. It never waits.
    pub(super) fn is_known_deleted(
        &self,
        row: usize,
        newest: Timestamp,
        at: Timestamp,
    ) -> Option<bool> {
        let resolved = self.resolved.try_lock().filter(|resolved| newest <= resolved.through)?;
        resolved.deleted.as_ref()?.hides(row, at)
    }

    /// The first delete of each row that the sources hit, in order of row.
    pub fn find_row_deletes(&self, sources: &[DeleteSource]) -> Result<Vec<RowDelete>> {
        let mut row_deletes = Vec::new();
        let (mut index, mut timestamps) = (None, None);
        for source in sources.iter().filter(|source| source.may_hit(self.times, &self.keys)) {
            let (times, _) = source.extent();
            let set = source.load()?;
            // Where one timestamp can stand for every row's, the column stays unread.
            let varies = times.first <= self.times.last && !self.is_one_write();
            let near = set.keys.span_within(&self.keys);
            if near.is_empty() {
                continue;
            }
            if index.is_none() && self.is_worth_probing(near.len()) {
                row_deletes.extend(self.probe(&set, near, varies)?);
                continue;
            }
            if index.is_none() && !self.may_contain(near.map(|at| set.keys.get(at)))? {
                continue;
            }
            let index = match &index {
                Some(index) => index,
                None => index.insert(self.key_index()?),
            };
            if varies && timestamps.is_none() {
                timestamps = Some(self.timestamps()?);
            }
            let written = |row| timestamps.as_ref().map_or(self.times.first.raw(), |all| all[row]);
            join(&index.sorted, &set.keys, &set.sieve, |positions, deletes| {
                // Deletes of one write all have the same timestamp. Reading the first in the place
                // of a row's own spares a miss in the processor's cache.
                let deletes = &set.timestamps[if set.is_one_write { 0..1 } else { deletes }];
                row_deletes.extend(positions.map(|at| index.row(at)).filter_map(|row| {
                    let at = first_delete_after(written(row), deletes)?;
                    Some(RowDelete { row: row as u32, at })
                }));
            });
        }
        row_deletes.sort();
        row_deletes.dedup_by_key(|delete| delete.row);
        Ok(row_deletes)
    }

    /// The rows that a span of some deletes hits, found through the pages of its keys.
    fn probe(&self, set: &DeleteSet, near: Range<usize>, varies: bool) -> Result<Vec<RowDelete>> {
        let mut keys: Vec<_> = near.map(|at| set.keys.get(at)).collect();
        keys.dedup();
        let found = self.rows_with_each(&keys, Reuse::Likely, true)?;
        let rows: Vec<_> = found.iter().map(|&(_, row)| row as u32).collect();
        let timestamps = (varies && !rows.is_empty()).then(|| self.timestamps_at(&rows));
        let timestamps = timestamps.transpose()?;
        let hit = |(at, &(key, row)): (usize, &(usize, usize))| {
            let written = timestamps.as_ref().map_or(self.times.first.raw(), |all| all[at]);
            let at = first_delete_after(written, &set.timestamps[set.keys.span_of(keys[key])])?;
            Some(RowDelete { row: row as u32, at })
        };
        Ok(found.iter().enumerate().filter_map(hit).collect())
    }

    /// When some rows, at least one, were first written.
    pub fn timestamps_at(&self, rows: &[u32]) -> Result<ScalarBuffer<u64>> {
        match self.as_memory() {
            Some(columns) => Ok(rows.iter().map(|&row| columns.timestamps[row as usize]).collect()),
            None => Ok(timestamps_of(&self.take(&Field::timestamp(), rows, Reuse::Likely)?)),
        }
    }

    /// The keys of the rows that some deletes hit, of which there is at least one.
    pub(super) fn keys_of(&self, key: &Field, row_deletes: &[RowDelete]) -> Result<ArrayRef> {
        let rows: Vec<_> = row_deletes.iter().map(|delete| delete.row).collect();
        self.take(key, &rows, Reuse::Likely)
    }

    /// The rows that `new` deletes, unless `known` deletes them as early.
    pub fn find_new_row_deletes(
        &self,
        new: &[DeleteSource],
        known: &[DeleteSource],
    ) -> Result<Vec<RowDelete>> {
        let mut row_deletes = self.find_row_deletes(new)?;
        let known = self.find_row_deletes_among(
            &Vec::from_iter(row_deletes.iter().map(|delete| delete.row)),
            known,
        )?;
        row_deletes.retain(|delete| {
            let same_row = known.binary_search_by_key(&delete.row, |known| known.row);
            !same_row.is_ok_and(|at| known[at].at <= delete.at)
        });
        Ok(row_deletes)
    }

    /// As [`find_row_deletes`](Self::find_row_deletes), but only sure to cover some ascending rows.
    pub(super) fn find_row_deletes_among(
        &self,
        rows: &[u32],
        sources: &[DeleteSource],
    ) -> Result<Vec<RowDelete>> {
        if rows.is_empty() || !sources.iter().any(|source| source.may_hit(self.times, &self.keys)) {
            return Ok(Vec::new());
        }
        let Some(sealed) = self.as_sealed().filter(|_| self.is_worth_probing(rows.len())) else {
            return self.find_row_deletes(sources);
        };
        let key = &sealed.store.key;
        let keys = vec![(key.id(), self.take(key, rows, Reuse::Likely)?)];
        let few = Self::in_memory(Columns::new(keys, self.timestamps_at(rows)?)?);
        let found = few.map(|few| few.find_row_deletes(sources)).transpose()?.into_iter().flatten();
        Ok(found.map(|delete| RowDelete { row: rows[delete.row as usize], ..delete }).collect())
    }

    /// The rows whose key and timestamp recur neither further on in this chunk nor in a later one.
    ///
    /// No delete can tell two such duplicates apart, so all but the last must never be stored.
    pub fn without_duplicates(&self, later: &[Arc<Self>]) -> Result<Mask> {
        let index = self.key_index()?;
        let mut duplicates = Vec::new();
        let repeats = index.sorted.repeats();
        if !repeats.is_empty() {
            let timestamps = self.timestamps()?;
            for run in repeats.chunk_by(|a, b| a + 1 == *b) {
                let mut seen = HashSet::new();
                let rows = (run[0]..=run[0] + run.len()).rev().map(|at| index.row(at));
                duplicates.extend(rows.filter(|&row| !seen.insert(timestamps[row])));
            }
        }
        for other in later {
            let is_apart =
                other.times.last < self.times.first || self.times.last < other.times.first;
            if is_apart || !other.keys.overlaps(&self.keys) {
                continue;
            }
            let (set, timestamps) = (other.rewrites()?, self.timestamps()?);
            join(&index.sorted, &set.keys, &set.sieve, |positions, others| {
                let others = &set.timestamps[others];
                let rows = positions.map(|at| index.row(at));
                duplicates
                    .extend(rows.filter(|&row| others.binary_search(&timestamps[row]).is_ok()));
            });
        }
        Ok(Mask::All.without(self.rows, duplicates.into_iter().map(|row| row as u32)))
    }
}
