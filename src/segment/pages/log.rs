//! The pages of one insert log: finding, fetching, checking and caching them.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;
use bytes::Bytes;

use super::take_from;
use crate::binlog::{DirectoryInfo, PageDictionary, PageDirectory};
use crate::error::{Error, Result};
use crate::parallel;
use crate::schema::Field;
use crate::segment::cache::{CacheKey, CachedItem, Purpose};
use crate::segment::chunk::Sealed;
use crate::segment::columns::column_bytes;
use crate::segment::store::check_size;
use crate::segment::{ColumnInfo, Pick, gather};

/// From so many pages on, decoding them is worth more than one thread.
const PARALLEL_PAGES: usize = 16;

/// An insert log whose directory has been checked.
struct OpenLog {
    path: String,
    directory: PageDirectory,
    /// Without one, the storage is asked for ranges.
    map: Option<Bytes>,
    borrowed: Option<Borrowed>,
    /// How many single pages lookups have had to load.
    loads: AtomicUsize,
    /// Whether it is opened for one read, of which nothing is kept.
    is_glance: bool,
}

/// Raw values in a map. A row may be used once its block has been checked.
struct Borrowed {
    values: ArrayRef,
    is_checked: Box<[AtomicBool]>,
}

/// A column of a chunk, read by pages.
pub(super) struct PagedColumn<'a> {
    chunk: &'a Sealed,
    field: &'a Field,
    log: Arc<OpenLog>,
    purpose: Purpose,
}

impl OpenLog {
    /// `None` if the storage reads only whole files.
    fn new(
        Sealed { store, address, info, .. }: &Sealed,
        field: &Field,
        column: &ColumnInfo,
        at: DirectoryInfo,
        is_glance: bool,
    ) -> Result<Option<Self>> {
        let path = store.locate(&address.insert_log(field.id(), info.log_id));
        let read = |bytes: &[u8]| PageDirectory::read(bytes, at, info.rows, column.file.size);
        let open = || {
            // An object store would fetch all of a file to map it.
            let map =
                if store.is_remote() || is_glance { None } else { store.storage.map(&path)? };
            let Some(map) = map else {
                let fetched = store.read_ranges(&path, &[at.range()])?;
                let directory = fetched.map(|fetched| read(&fetched[0])).transpose()?;
                return Ok(directory.map(|directory| (directory, None, None)));
            };
            check_size(&map, column.file)?;
            let directory = PageDirectory::read_in(&map, at, info.rows)?;
            let borrowed = directory.borrow_unchecked(&map, field)?.map(|values| Borrowed {
                values,
                is_checked: (0..directory.pages()).map(|_| AtomicBool::new(false)).collect(),
            });
            Ok(Some((directory, Some(map), borrowed)))
        };
        let opened = open().map_err(|error| store.blame(&path, error))?;
        let loads = AtomicUsize::new(0);
        Ok(opened.map(|(directory, map, borrowed)| Self {
            path,
            directory,
            map,
            borrowed,
            loads,
            is_glance,
        }))
    }
}

impl<'a> PagedColumn<'a> {
    /// `None` if the storage reads only whole files.
    pub fn open(
        chunk: &'a Sealed,
        field: &'a Field,
        column: &ColumnInfo,
        directory: DirectoryInfo,
        purpose: Purpose,
    ) -> Result<Option<Self>> {
        if let Some(open) = Self::if_open(chunk, field, purpose) {
            return Ok(Some(open));
        }
        Ok(OpenLog::new(chunk, field, column, directory, false)?.map(|log| {
            let key = chunk.cache_key(CachedItem::Directory(field.id()));
            let heap_bytes = log.directory.heap_bytes();
            Self { chunk, field, log: chunk.store.keep(key, log, heap_bytes, purpose), purpose }
        }))
    }

    /// For a lookup that takes a few rows from each of many chunks, and may never come back to this
    /// one. A map, and new memory for the cache, would cost more than the reading does. `None` once
    /// each column could have been read twice this way, and if the storage reads no ranges.
    pub fn glance(
        chunk: &'a Sealed,
        field: &'a Field,
        column: &ColumnInfo,
        directory: DirectoryInfo,
    ) -> Result<Option<Self>> {
        let one_more = |count| (count < 2 * chunk.info.columns.len()).then_some(count + 1);
        if chunk.store.is_remote()
            || chunk.store.contains(chunk.cache_key(CachedItem::Directory(field.id())))
            || chunk.glances.fetch_update(Relaxed, Relaxed, one_more).is_err()
        {
            return Ok(None);
        }
        let log = OpenLog::new(chunk, field, column, directory, true)?;
        Ok(log.map(|log| Self { chunk, field, log: Arc::new(log), purpose: Purpose::Lookup }))
    }

    /// `None` unless its directory is in the cache.
    pub fn if_open(chunk: &'a Sealed, field: &'a Field, purpose: Purpose) -> Option<Self> {
        let log = chunk.store.peek(chunk.cache_key(CachedItem::Directory(field.id())))?;
        Some(Self { chunk, field, log, purpose })
    }

    pub fn directory(&self) -> &PageDirectory {
        &self.log.directory
    }

    pub fn span(&self, span: Range<usize>) -> Result<ArrayRef> {
        if span.is_empty() {
            return Ok(self.page(0)?.slice(0, 0));
        }
        let first = self.directory().page_of(span.start);
        let last = if span.len() == 1 { first } else { self.directory().page_of(span.end - 1) };
        if let Some(values) = self.borrowed(first..=last)? {
            return Ok(values.slice(span.start, span.len()));
        }
        let start = span.start - self.directory().rows_of(first).start;
        if first == last {
            return Ok(self.page(first)?.slice(start, span.len()));
        }
        let pages = self.pages(&Vec::from_iter(first..=last))?;
        Ok(concat(&as_arrays(&pages))?.slice(start, span.len()))
    }

    pub fn take(&self, rows: &[u32]) -> Result<ArrayRef> {
        let directory = self.directory();
        let page_of_each: Vec<_> =
            rows.iter().map(|&row| directory.page_of(row as usize)).collect();
        let numbers = distinct(page_of_each.clone());
        if let Some(values) = self.borrowed(numbers.iter().copied())? {
            return take_from(values, rows);
        }
        if let Some(whole) = self.whole_if_most(&numbers)? {
            return take_from(&whole, rows);
        }
        let pick = |(&row, page): (&u32, usize)| {
            let source = numbers.partition_point(|&number| number < page);
            Pick::new(source, row as usize - directory.rows_of(page).start)
        };
        let picks: Vec<_> = rows.iter().zip(page_of_each).map(pick).collect();
        gather(&as_arrays(&self.pages(&numbers)?), &picks)
    }

    /// The whole column, if these pages are most of it. It is then quicker to read.
    pub fn whole_if_most(&self, numbers: &[usize]) -> Result<Option<ArrayRef>> {
        match 2 * numbers.len() > self.directory().pages() + 1 {
            true => self.chunk.column(self.field, Some(Purpose::Scan)),
            false => Ok(None),
        }
    }

    pub fn is_cached(&self, number: usize) -> bool {
        self.cached(number).is_some()
    }

    pub fn page(&self, number: usize) -> Result<Arc<ArrayRef>> {
        if let Some(page) = self.cached(number) {
            return Ok(page);
        }
        self.keep_whole_if_busy();
        Ok(self.pages(&[number])?.remove(0))
    }

    /// A row is found in half the time in a whole column, whose metadata stays in the processor's
    /// cache. So one that lookups have loaded half of is loaded whole, if there is room to spare.
    fn keep_whole_if_busy(&self) {
        const LEAST_LOADS: usize = 16;
        let Self { chunk, field, log, purpose } = self;
        let is_due =
            || log.loads.fetch_add(1, Relaxed) == LEAST_LOADS.max(log.directory.pages() / 2);
        let has_room = |column: &ColumnInfo| chunk.store.has_room_for(column.memory_bytes);
        if *purpose == Purpose::Lookup
            && log.borrowed.is_none()
            && is_due()
            && chunk.info.column(field.id()).is_some_and(has_room)
        {
            // Damage elsewhere in the file is for those who read that part to report.
            _ = chunk.column(field, Some(Purpose::Lookup));
        }
    }

    /// The pages with these ascending numbers. Those not in the cache are fetched together.
    pub fn pages(&self, numbers: &[usize]) -> Result<Vec<Arc<ArrayRef>>> {
        if let Some(values) = self.borrowed(numbers.iter().copied())? {
            let spans = numbers.iter().map(|&number| self.directory().rows_of(number));
            return Ok(spans.map(|rows| Arc::new(values.slice(rows.start, rows.len()))).collect());
        }
        let cached: Vec<_> = numbers.iter().map(|&number| self.cached(number)).collect();
        let missing = numbers.iter().zip(&cached).filter(|(_, page)| page.is_none());
        let missing: Vec<_> = missing.map(|(&number, _)| number).collect();
        let mut loaded = self.load(&missing).map_err(|error| self.blame(error))?.into_iter();
        Ok(cached.into_iter().filter_map(|page| page.or_else(|| loaded.next())).collect())
    }

    fn load(&self, numbers: &[usize]) -> Result<Vec<Arc<ArrayRef>>> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        let (store, directory) = (&self.chunk.store, self.directory());
        let dictionary_key = self.chunk.cache_key(CachedItem::Dictionary(self.field.id()));
        let dictionary_bytes = directory.dictionary_bytes();
        let mut dictionary: Option<Arc<PageDictionary>> =
            dictionary_bytes.as_ref().and_then(|_| store.peek(dictionary_key));
        let unread = dictionary_bytes.filter(|_| dictionary.is_none());
        let pages = numbers.iter().map(|&number| directory.bytes_of(number));
        let fetched = self.fetch(unread.clone().into_iter().chain(pages))?;
        let (first, pages) = fetched.split_at(usize::from(unread.is_some()));
        if let [bytes] = first {
            let read = directory.read_dictionary(bytes)?;
            let heap_bytes = read.heap_bytes;
            dictionary = Some(self.keep(dictionary_key, read, heap_bytes));
        }
        let decode = |(&number, bytes): (&usize, &Bytes)| {
            let page = directory.read_page(number, bytes, dictionary.as_deref(), self.field)?;
            let heap_bytes = column_bytes(&page) + page.nulls().map_or(0, |n| n.len() / 8);
            Ok(self.keep(self.page_key(number), page, heap_bytes))
        };
        // A scan is parallel across chunks already, and may hold a lock that other tasks wait for.
        match self.purpose == Purpose::Lookup && numbers.len() >= PARALLEL_PAGES {
            true => parallel::try_map(numbers.iter().zip(pages), decode),
            false => numbers.iter().zip(pages).map(decode).collect(),
        }
    }

    fn keep<T: Any + Send + Sync>(&self, key: CacheKey, value: T, heap_bytes: usize) -> Arc<T> {
        if self.log.is_glance {
            self.chunk.store.misses.fetch_add(1, Relaxed);
            return Arc::new(value);
        }
        self.chunk.store.keep(key, value, heap_bytes, self.purpose)
    }

    fn fetch(&self, ranges: impl Iterator<Item = Range<usize>>) -> Result<Vec<Bytes>> {
        if let Some(map) = &self.log.map {
            // The pages lie before the directory, which was found within the map.
            return Ok(ranges.map(|range| map.slice(range)).collect());
        }
        let ranges: Vec<_> = ranges.map(|range| range.start as u64..range.end as u64).collect();
        let fetched = self.chunk.store.read_ranges(&self.log.path, &ranges)?;
        fetched.ok_or_else(|| Error::unsupported("the storage has stopped reading ranges"))
    }

    /// The column as it lies in its map, if it does, once these blocks of it have been checked.
    fn borrowed(&self, blocks: impl Iterator<Item = usize>) -> Result<Option<&ArrayRef>> {
        let OpenLog { directory, map: Some(map), borrowed: Some(borrowed), .. } = &*self.log else {
            return Ok(None);
        };
        for block in blocks.filter(|&block| !borrowed.is_checked[block].load(Relaxed)) {
            let checked = directory.check_page(block, &map[directory.bytes_of(block)]);
            checked.map_err(|error| self.blame(error))?;
            borrowed.is_checked[block].store(true, Relaxed);
        }
        Ok(Some(&borrowed.values))
    }

    fn cached(&self, number: usize) -> Option<Arc<ArrayRef>> {
        self.chunk.store.peek(self.page_key(number))
    }

    fn page_key(&self, number: usize) -> CacheKey {
        self.chunk.cache_key(CachedItem::Page(self.field.id(), number as u32))
    }

    fn blame(&self, error: Error) -> Error {
        self.chunk.store.blame(&self.log.path, error)
    }
}

/// Page numbers in ascending order, each once.
pub(super) fn distinct(mut numbers: Vec<usize>) -> Vec<usize> {
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}

fn as_arrays(pages: &[Arc<ArrayRef>]) -> Vec<&dyn Array> {
    pages.iter().map(|page| &***page).collect()
}
