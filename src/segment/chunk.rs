//! A run of rows, in memory or in binlogs: the unit that is read, cached and skipped.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use parking_lot::Mutex;

use super::columns::{column_bytes, timestamp_column, timestamps_of};
use super::deletes::{DeleteSet, Resolved};
use super::key_index::KeyIndex;
use super::keys::{KeyRange, KeyRef, Keys};
use super::logs::ChunkInfo;
use super::memory::{ChunkLimits, Columns};
use super::store::{CachedItem, Resident, Store};
use crate::binlog::{self, KeyStats};
use crate::error::{Error, Result};
use crate::schema::{Bounds, Field, ROW_ID_FIELD, TIMESTAMP_FIELD};
use crate::storage::layout::Address;
use crate::time::TimeRange;
use crate::visibility::{RowStats, Rows};

/// With more keys than this to look for, a false positive is all but certain.
const MAX_BLOOM_PROBES: usize = 1024;

/// An immutable run of at least one row.
pub(crate) struct Chunk {
    pub rows: usize,
    pub times: TimeRange,
    pub keys: KeyRange,
    pub is_sorted: bool,
    pub memory_bytes: u64,
    data: Data,
    pub(super) resolved: Mutex<Resolved>,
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
    bloom: OnceLock<Resident<KeyStats>>,
}

struct Memory {
    columns: Columns,
    is_in_write_order: bool,
    index: OnceLock<Arc<KeyIndex>>,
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
            data: Data::Sealed(Sealed { store, address, info, bloom: OnceLock::new() }),
            resolved: Mutex::default(),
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
            data: Data::Memory(Memory {
                is_in_write_order: columns.timestamps.is_sorted(),
                columns,
                index: OnceLock::new(),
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
            Data::Memory(memory) => memory.columns.get(field.id()).is_some(),
            Data::Sealed(sealed) => sealed.info.column(field.id()).is_some(),
        }
    }

    /// What those of `fields` that it lacks add to each row. The chunk was not sized for that, so
    /// their columns must not be made for all its rows at once.
    pub fn added_row_bytes(&self, fields: &[Field]) -> u64 {
        fields.iter().filter(|field| !self.has(field)).map(Field::absent_row_bytes).sum()
    }

    /// For how many rows at a time those columns may be made.
    pub fn rows_at_once(&self, fields: &[Field]) -> usize {
        let fitting = ChunkLimits::DEFAULT.bytes.checked_div(self.added_row_bytes(fields));
        fitting.map_or(self.rows, |rows| (rows as usize).clamp(1, self.rows))
    }

    /// A span of a column, without a copy.
    pub fn column_span(&self, field: &Field, span: Range<usize>) -> Result<ArrayRef> {
        let column = self.stored_column(field, true)?;
        column.map_or_else(
            || field.absent_column(span.len()),
            |column| Ok(column.slice(span.start, span.len())),
        )
    }

    /// As [`Rows::column`], for a single pass that should not fill the cache.
    pub fn column_once(&self, field: &Field) -> Result<ArrayRef> {
        self.stored_column(field, false)?.map_or_else(|| field.absent_column(self.rows), Ok)
    }

    /// `None` if the field was added after the rows were written.
    fn stored_column(&self, field: &Field, keep: bool) -> Result<Option<ArrayRef>> {
        match &self.data {
            Data::Memory(memory) => Ok(memory.columns.get(field.id())),
            Data::Sealed(sealed) => sealed.column(field, keep),
        }
    }

    /// Whether one timestamp stands for all its rows.
    pub fn is_one_write(&self) -> bool {
        self.times.first == self.times.last
    }

    /// The heap that all its columns take once a merge has loaded them.
    pub fn heap_bytes(&self, files_are_mapped: bool) -> u64 {
        let Data::Sealed(sealed) = &self.data else { return 0 };
        let free = sealed.info.columns.iter().filter(|column| match column.field {
            TIMESTAMP_FIELD if self.is_one_write() => true,
            field => field != ROW_ID_FIELD && column.borrowable && files_are_mapped,
        });
        self.memory_bytes.saturating_sub(free.map(|column| column.memory_bytes).sum())
    }

    /// The heap of a merge's cursor over it: a position for each row, and unless it is sorted, its
    /// keys once more with their order. String keys count once more in any case, since decoding and
    /// encoding them takes scratch space of their size.
    pub fn cursor_bytes(&self) -> u64 {
        let positions = (self.rows * size_of::<u32>()) as u64;
        let keys = self.as_sealed().and_then(|sealed| sealed.info.column(sealed.store.key.id()));
        let key_bytes = keys.map_or(0, |keys| keys.memory_bytes);
        match (self.is_sorted, self.keys.min.as_ref()) {
            (true, KeyRef::Int(_)) => positions,
            (true, KeyRef::Text(_)) => positions + key_bytes,
            (false, _) => positions + keys.map_or(0, |_| key_bytes + positions),
        }
    }

    /// Whether it is sealed, and keyed by this field.
    pub(super) fn has_stored_key(&self, field: &Field) -> bool {
        self.as_sealed().is_some_and(|sealed| sealed.store.key.id() == field.id())
    }

    pub fn key_index(&self) -> Result<Arc<KeyIndex>> {
        let sealed = match &self.data {
            Data::Sealed(sealed) => sealed,
            Data::Memory(memory) => {
                let index = || Arc::new(KeyIndex::new(memory.columns.keys.clone()));
                return Ok(memory.index.get_or_init(index).clone());
            }
        };
        sealed.store.cached(sealed.cache_key(CachedItem::KeyIndex), || {
            let column = self.column_once(&sealed.store.key)?;
            let index = KeyIndex::new(Keys::new(&column)?);
            let found = (index.sorted.get(0), index.sorted.get(self.rows - 1));
            if found != (self.keys.min.as_ref(), self.keys.max.as_ref())
                || index.order().is_some() == self.is_sorted
            {
                let path = sealed.address.insert_log(sealed.store.key.id(), sealed.info.log_id);
                let error = Error::corrupt("the keys' range or order is not the recorded one");
                return Err(error.in_file(sealed.store.storage.describe(&path)));
            }
            let order_bytes = index.order().map_or(0, size_of_val);
            Ok((index, column_bytes(&column) + order_bytes))
        })
    }

    /// False only if it has none of these keys. Spares reading the key column where it can.
    pub fn may_contain<'k>(
        &self,
        mut keys: impl ExactSizeIterator<Item = KeyRef<'k>>,
    ) -> Result<bool> {
        let Data::Sealed(sealed) = &self.data else { return Ok(true) };
        let (probes, store) = (keys.len(), &sealed.store);
        let mut passes = |bloom: &KeyStats| {
            keys.any(|key| key.with_bytes(|bytes| bloom.may_contain_bytes(bytes)))
        };
        if probes > MAX_BLOOM_PROBES {
            return Ok(true);
        }
        if let Some(bloom) = sealed.bloom.get() {
            return Ok(passes(&bloom.value));
        }
        let load = || {
            let stats = sealed.load_stats(|bytes| KeyStats::decode(&bytes))?;
            let heap_bytes = stats.heap_bytes();
            Ok((stats, heap_bytes))
        };
        if let Some(room) = store.room_for_resident(sealed.info.stats.size) {
            let bloom = room.holding(load()?.0);
            return Ok(passes(&sealed.bloom.get_or_init(|| bloom).value));
        }
        if store.peek::<KeyIndex>(sealed.cache_key(CachedItem::KeyIndex)).is_some() {
            return Ok(true);
        }
        Ok(passes(&*store.cached(sealed.cache_key(CachedItem::Bloom), load)?))
    }

    /// The deletes that its rows imply: each replaces any older row with its key.
    pub(super) fn rewrites(&self) -> Result<Arc<DeleteSet>> {
        let make = || -> Result<_> {
            let (index, timestamps) = (self.key_index()?, self.timestamps()?);
            let timestamps = match index.order() {
                Some(order) => order.iter().map(|&row| timestamps[row as usize]).collect(),
                None => timestamps,
            };
            Ok(DeleteSet::new(index.sorted.clone(), timestamps))
        };
        match &self.data {
            Data::Memory(memory) => match memory.rewrites.get() {
                Some(set) => Ok(set.clone()),
                None => make().map(|set| memory.rewrites.get_or_init(|| Arc::new(set)).clone()),
            },
            Data::Sealed(sealed) => sealed
                .store
                .cached(sealed.cache_key(CachedItem::Rewrites), || make().map(DeleteSet::weighed)),
        }
    }
}

impl Sealed {
    fn cache_key(&self, item: CachedItem) -> (i64, i64, CachedItem) {
        (self.address.segment, self.info.log_id, item)
    }

    fn column(&self, field: &Field, keep: bool) -> Result<Option<ArrayRef>> {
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
            store.load(&path, column.file, column.borrowable, |content| {
                let array = binlog::decode_insert(&content.bytes, field, info.rows)?;
                let heap_bytes = if content.is_mapped { 0 } else { column_bytes(&array) };
                Ok((array, heap_bytes))
            })
        };
        Ok(Some(match keep {
            true => ArrayRef::clone(&*store.cached(key, load)?),
            false => match store.peek::<ArrayRef>(key) {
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
        self.stored_column(field, true)?.map_or_else(|| field.absent_column(self.rows), Ok)
    }

    fn timestamps(&self) -> Result<ScalarBuffer<u64>> {
        match &self.data {
            Data::Memory(memory) => Ok(memory.columns.timestamps.clone()),
            Data::Sealed(_) => Ok(timestamps_of(&self.column(&Field::timestamp())?)),
        }
    }

    fn is_in_write_order(&self) -> bool {
        matches!(&self.data, Data::Memory(memory) if memory.is_in_write_order)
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
        self.0.is_in_write_order()
    }
}
