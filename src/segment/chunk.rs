//! A run of rows, in memory or in binlogs: the unit that is read, cached and skipped.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow::array::ArrayRef;
use parking_lot::Mutex;

use super::cache::{CacheKey, CachedItem, Purpose};
use super::columns::{column_bytes, timestamp_column};
use super::deletes::{DeleteSet, Resolved};
use super::hash_index::HashIndex;
use super::key_index::KeyIndex;
use super::keys::{KeyRange, KeyRef, Keys};
use super::logs::ChunkInfo;
use super::memory::{ChunkLimits, Columns};
use super::store::{Resident, Store};
use crate::binlog::{self, KeyStats};
use crate::error::{Error, Result};
use crate::schema::{Field, TIMESTAMP_FIELD};
use crate::storage::layout::Address;
use crate::time::{TimeRange, Timestamp};
use crate::visibility::Rows;

/// An immutable run of at least one row.
pub(crate) struct Chunk {
    pub rows: usize,
    pub times: TimeRange,
    pub keys: KeyRange,
    pub is_sorted: bool,
    pub memory_bytes: u64,
    /// Whether it is in memory, with timestamps that ascend.
    pub(super) is_in_write_order: bool,
    data: Data,
    pub(super) resolved: Mutex<Resolved>,
    /// How often lookups have searched a delta log for one of its keys, for want of `resolved`.
    pub(super) delete_searches: AtomicUsize,
}

enum Data {
    Sealed(Sealed),
    Memory(Memory),
}

pub(super) struct Sealed {
    pub store: Arc<Store>,
    pub address: Address,
    pub info: Arc<ChunkInfo>,
    /// A small bloom filter is kept here. A get tests one for each segment whose keys overlap, and
    /// finding it in the cache would cost ten times the test.
    pub bloom: OnceLock<Resident<KeyStats>>,
    /// How many keys have been looked for in vain, until that is reason to load the filter.
    pub misses: AtomicU32,
    /// How many of its columns have been read without the cache, until that is reason to cache.
    pub glances: AtomicUsize,
    has_had_pass: AtomicBool,
}

struct Memory {
    columns: Columns,
    index: OnceLock<Arc<KeyIndex>>,
    hashed: OnceLock<HashIndex>,
    rewrites: OnceLock<Arc<DeleteSet>>,
}

impl Chunk {
    pub fn sealed(store: Arc<Store>, address: Address, info: Arc<ChunkInfo>) -> Arc<Self> {
        Arc::new(Self {
            rows: info.rows,
            times: info.times,
            keys: info.keys.clone(),
            is_sorted: info.is_sorted,
            memory_bytes: info.memory_bytes(),
            is_in_write_order: false,
            data: Data::Sealed(Sealed {
                store,
                address,
                info,
                bloom: OnceLock::new(),
                misses: AtomicU32::default(),
                glances: AtomicUsize::default(),
                has_had_pass: AtomicBool::default(),
            }),
            resolved: Mutex::default(),
            delete_searches: AtomicUsize::default(),
        })
    }

    /// `None` if there are no rows.
    pub(super) fn in_memory(columns: Columns) -> Option<Arc<Self>> {
        let (keys, is_sorted) = columns.keys.survey()?;
        Some(Arc::new(Self {
            rows: columns.len(),
            times: TimeRange::of(&columns.timestamps),
            keys,
            is_sorted,
            memory_bytes: columns.bytes(0..columns.len()) as u64,
            is_in_write_order: columns.timestamps.is_sorted(),
            delete_searches: AtomicUsize::default(),
            data: Data::Memory(Memory {
                columns,
                index: OnceLock::new(),
                hashed: OnceLock::new(),
                rewrites: OnceLock::new(),
            }),
            resolved: Mutex::default(),
        }))
    }

    pub(super) fn as_sealed(&self) -> Option<&Sealed> {
        match &self.data {
            Data::Sealed(sealed) => Some(sealed),
            Data::Memory(_) => None,
        }
    }

    pub(super) fn as_memory(&self) -> Option<&Columns> {
        match &self.data {
            Data::Sealed(_) => None,
            Data::Memory(memory) => Some(&memory.columns),
        }
    }

    /// Only a sealed chunk knows it.
    pub fn partition(&self) -> Option<i64> {
        self.as_sealed().map(|sealed| sealed.address.partition)
    }

    /// False if the field was added after the rows were written.
    pub fn has(&self, field: &Field) -> bool {
        match &self.data {
            Data::Memory(memory) => memory.columns.has(field.id()),
            Data::Sealed(sealed) => sealed.info.column(field.id()).is_some(),
        }
    }

    /// What those of `fields` that it lacks add to each row. The chunk was not sized for that, so
    /// their columns must not be made for all its rows at once.
    pub fn added_row_bytes(&self, fields: &[Field]) -> u64 {
        fields.iter().filter(|field| !self.has(field)).map(Field::absent_row_bytes).sum()
    }

    /// The bytes that loading some of its columns takes.
    pub fn memory_bytes_of(&self, fields: &[Field]) -> u64 {
        let stored = fields.iter().filter_map(|field| self.as_sealed()?.info.column(field.id()));
        stored.map(|column| column.memory_bytes).sum()
    }

    /// For how many rows at a time those columns may be made.
    pub fn rows_at_once(&self, fields: &[Field]) -> usize {
        let fitting = ChunkLimits::DEFAULT.bytes.checked_div(self.added_row_bytes(fields));
        fitting.map_or(self.rows, |rows| (rows as usize).clamp(1, self.rows))
    }

    /// A whole column, which the cache then keeps.
    pub(super) fn column_for(&self, field: &Field, purpose: Purpose) -> Result<ArrayRef> {
        self.whole_column(field, Some(purpose))
    }

    /// As [`Rows::column`], for a single pass that should not fill the cache.
    pub fn column_once(&self, field: &Field) -> Result<ArrayRef> {
        self.whole_column(field, None)
    }

    fn whole_column(&self, field: &Field, kept_for: Option<Purpose>) -> Result<ArrayRef> {
        let stored = match &self.data {
            Data::Memory(memory) => memory.columns.get(field.id()),
            Data::Sealed(sealed) => sealed.column(field, kept_for)?,
        };
        stored.map_or_else(|| field.absent_column(self.rows), Ok)
    }

    /// True the first time that it is asked of a large chunk on a local disk.
    pub fn starts_first_long_pass(&self) -> bool {
        const LEAST_BYTES: u64 = 1 << 20;
        let local = self.as_sealed().filter(|sealed| !sealed.store.is_remote());
        self.memory_bytes >= LEAST_BYTES
            && local.is_some_and(|sealed| !sealed.has_had_pass.swap(true, Relaxed))
    }

    /// Whether one timestamp stands for all its rows.
    pub fn is_one_write(&self) -> bool {
        self.times.first == self.times.last
    }

    /// Whether it is sealed, and keyed by this field.
    pub(super) fn has_stored_key(&self, field: &Field) -> bool {
        self.as_sealed().is_some_and(|sealed| sealed.store.key.id() == field.id())
    }

    /// Drops from the cache what joining its keys has put there, so that the memory is used again.
    pub fn leave_cache(&self) {
        use CachedItem::{Column, KeyIndex, Rewrites};
        if let Data::Sealed(sealed) = &self.data {
            for item in [KeyIndex, Rewrites, Column(TIMESTAMP_FIELD)] {
                sealed.store.forget(sealed.cache_key(item));
            }
        }
    }

    pub fn key_index(&self) -> Result<Arc<KeyIndex>> {
        self.key_index_for(Purpose::Scan)
    }

    pub(super) fn key_index_for(&self, purpose: Purpose) -> Result<Arc<KeyIndex>> {
        let sealed = match &self.data {
            Data::Sealed(sealed) => sealed,
            Data::Memory(memory) => {
                let index = || Arc::new(KeyIndex::new(memory.columns.keys.clone()));
                return Ok(memory.index.get_or_init(index).clone());
            }
        };
        sealed.store.cached(sealed.cache_key(CachedItem::KeyIndex), purpose, || {
            let column = self.column_once(&sealed.store.key)?;
            let index = KeyIndex::new(Keys::new(&column)?);
            let found = (index.sorted.get(0), index.sorted.get(self.rows - 1));
            if found != (self.keys.min.as_ref(), self.keys.max.as_ref())
                || index.order().is_some() == self.is_sorted
            {
                return Err(self.misplaced_keys());
            }
            let order_bytes = index.order().map_or(0, size_of_val);
            Ok((index, column_bytes(&column) + order_bytes))
        })
    }

    /// The error for keys that belie its metadata.
    pub(super) fn misplaced_keys(&self) -> Error {
        let error = Error::corrupt("the keys' range or order is not the recorded one");
        let Some(Sealed { store, address, info, .. }) = self.as_sealed() else { return error };
        store.blame(&store.locate(&address.insert_log(store.key.id(), info.log_id)), error)
    }

    /// Of unflushed rows: the last with a key that was written by a time, and when it was.
    #[inline]
    pub fn last_row_with(&self, key: KeyRef<'_>, through: Timestamp) -> Option<(usize, Timestamp)> {
        let Data::Memory(memory) = &self.data else { return None };
        if through < self.times.first || !self.keys.contains(key) {
            return None;
        }
        let Columns { keys, timestamps, .. } = &memory.columns;
        let rows = memory.hash_index().rows_with(keys, key);
        rows.map(|row| (row, Timestamp(timestamps[row]))).find(|&(_, at)| at <= through)
    }

    /// Indexes its keys now if lookups are using `other`, so that none of them has to.
    pub(super) fn index_like(&self, other: &Self) {
        if let (Data::Memory(own), Data::Memory(other)) = (&self.data, &other.data)
            && other.hashed.get().is_some()
        {
            own.hash_index();
        }
    }

    /// The deletes that its rows imply: each replaces any older row with its key.
    pub(super) fn rewrites(&self) -> Result<Arc<DeleteSet>> {
        let make = || -> Result<_> {
            let (index, timestamps) = (self.key_index()?, self.timestamps()?);
            let timestamps = match index.order() {
                Some(order) if !self.is_one_write() => {
                    order.iter().map(|&row| timestamps[row as usize]).collect()
                }
                _ => timestamps,
            };
            Ok(DeleteSet::new(index.sorted.clone(), timestamps))
        };
        match &self.data {
            Data::Memory(memory) => match memory.rewrites.get() {
                Some(set) => Ok(set.clone()),
                None => make().map(|set| memory.rewrites.get_or_init(|| Arc::new(set)).clone()),
            },
            Data::Sealed(sealed) => {
                sealed.store.cached(sealed.cache_key(CachedItem::Rewrites), Purpose::Scan, || {
                    make().map(DeleteSet::weighed)
                })
            }
        }
    }
}

impl Memory {
    #[inline]
    fn hash_index(&self) -> &HashIndex {
        self.hashed.get_or_init(|| HashIndex::new(&self.columns.keys))
    }
}

impl Sealed {
    pub fn cache_key(&self, item: CachedItem) -> CacheKey {
        (self.address.segment, self.info.log_id, item)
    }

    /// `None` if the field was added after the rows were written.
    pub fn column(&self, field: &Field, kept_for: Option<Purpose>) -> Result<Option<ArrayRef>> {
        let Self { store, address, info, .. } = self;
        let key = self.cache_key(CachedItem::Column(field.id()));
        if field.id() == store.key.id()
            && info.is_sorted
            && let Some(index) = store.peek::<KeyIndex>(self.cache_key(CachedItem::KeyIndex))
        {
            return Ok(Some(index.sorted.to_array()));
        }
        let Some(column) = info.column(field.id()) else { return Ok(None) };
        let load = || {
            if field.id() == TIMESTAMP_FIELD && info.times.first == info.times.last {
                let same = timestamp_column(vec![info.times.first.raw(); info.rows].into());
                return Ok((same, info.rows * size_of::<u64>()));
            }
            let path = address.insert_log(field.id(), info.log_id);
            let _share = store.is_remote().then(|| store.loading.take(column.memory_bytes));
            store.load(&path, column.file, column.borrowable, |content| {
                let array = binlog::decode_insert(&content.bytes, field, info.rows)?;
                let heap_bytes = if content.is_mapped { 0 } else { column_bytes(&array) };
                Ok((array, heap_bytes))
            })
        };
        Ok(Some(match kept_for {
            Some(purpose) => ArrayRef::clone(&*store.cached(key, purpose, load)?),
            None => match store.peek::<ArrayRef>(key) {
                Some(array) => ArrayRef::clone(&array),
                None => load()?.0,
            },
        }))
    }

    pub fn load_stats<T>(&self, decode: impl FnOnce(bytes::Bytes) -> Result<T>) -> Result<T> {
        let path = self.address.stats_log(self.store.key.id(), self.info.log_id);
        self.store.load(&path, self.info.stats, false, |content| decode(content.bytes))
    }
}
