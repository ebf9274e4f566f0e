//! Checked reads of sealed files, and the bounded cache of what they decode to.

use std::any::Any;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter, sync::DefaultLifecycle};

use super::logs::FileInfo;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{Field, FieldId};
use crate::storage::Storage;

/// An entry can hold a map, and Linux allows a process 65,530 of those.
const MAX_CACHE_ENTRIES: u64 = 16_384;

/// Resident values take this fraction of the bytes, and each at most so many.
const RESIDENT_SHARE: u64 = 32;
const MAX_RESIDENT_BYTES: u64 = 16 << 10;

/// What is cached of one log id of one segment.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) enum CachedItem {
    Column(FieldId),
    KeyIndex,
    Bloom,
    Rewrites,
    DeltaLog,
}

/// A segment id, a log id and an item. Ids are never reused, so no entry goes stale.
pub(super) type CacheKey = (i64, i64, CachedItem);

/// A random one would change what is evicted, and so the order of I/O, from run to run.
type FixedHasher = BuildHasherDefault<DefaultHasher>;

#[derive(Clone)]
struct Entry {
    value: Arc<dyn Any + Send + Sync>,
    weight: u64,
}

#[derive(Clone)]
struct ByWeight;

impl Weighter<CacheKey, Entry> for ByWeight {
    fn weight(&self, _: &CacheKey, entry: &Entry) -> u64 {
        entry.weight
    }
}

/// The sealed files of one collection.
pub(crate) struct Store {
    pub storage: Arc<dyn Storage>,
    pub key: Field,
    /// Empty, or a scratch folder with its slash.
    prefix: String,
    cache: Option<Cache<CacheKey, Entry, ByWeight, FixedHasher>>,
    least_weight: u64,
    /// The bytes that [`Resident`] values may still take.
    resident_room: Arc<AtomicU64>,
    /// How often the cache had a value, and how often one had to be made for it.
    pub hits: AtomicU64,
    pub misses: AtomicU64,
}

/// A small value that its user keeps beside the cache, within a share of the cache's bytes.
pub(super) struct Resident<T> {
    pub value: T,
    _room: Room,
}

pub(super) struct Room {
    bytes: u64,
    free: Arc<AtomicU64>,
}

impl Room {
    pub fn holding<T>(self, value: T) -> Resident<T> {
        Resident { value, _room: self }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.free.fetch_add(self.bytes, Relaxed);
    }
}

/// The checked content of a file.
pub(crate) struct Content {
    pub bytes: Bytes,
    pub is_mapped: bool,
}

impl Store {
    pub fn new(storage: Arc<dyn Storage>, key: &Field, cache_bytes: u64) -> Arc<Self> {
        let resident_bytes = cache_bytes / RESIDENT_SHARE;
        let cache_bytes = cache_bytes - resident_bytes;
        // One shard, because an entry heavier than its shard's share is never admitted.
        let mut options = OptionsBuilder::new();
        options.shards(1).estimated_items_capacity(1024).weight_capacity(cache_bytes);
        let cache = options.build().ok().map(|options| {
            let hasher = FixedHasher::default();
            Cache::with_options(options, ByWeight, hasher, DefaultLifecycle::default())
        });
        let least_weight = cache_bytes / MAX_CACHE_ENTRIES + 1;
        Arc::new(Self {
            storage,
            key: key.clone(),
            prefix: String::new(),
            cache,
            least_weight,
            resident_room: Arc::new(resident_bytes.into()),
            hits: AtomicU64::default(),
            misses: AtomicU64::default(),
        })
    }

    /// An uncached store for segments that live only as long as a job.
    pub fn scratch(&self, folder: &str) -> Arc<Self> {
        let (storage, key) = (self.storage.clone(), self.key.clone());
        Arc::new(Self {
            storage,
            key,
            prefix: format!("{folder}/"),
            cache: None,
            least_weight: 0,
            resident_room: Arc::default(),
            hits: AtomicU64::default(),
            misses: AtomicU64::default(),
        })
    }

    /// As [`scratch`](Self::scratch), for files that are read more than once.
    pub fn cached_scratch(&self, folder: &str, cache_bytes: u64) -> Arc<Self> {
        let mut store = Self::new(self.storage.clone(), &self.key, cache_bytes);
        Arc::get_mut(&mut store).into_iter().for_each(|new| new.prefix = format!("{folder}/"));
        store
    }

    pub fn is_scratch(&self) -> bool {
        !self.prefix.is_empty()
    }

    /// The path in the storage of a path in the layout.
    pub fn locate(&self, path: &str) -> String {
        format!("{}{path}", self.prefix)
    }

    /// Checks a file against its metadata and decodes it. Any error names the file.
    pub fn load<T>(
        &self,
        path: &str,
        expected: FileInfo,
        map: bool,
        decode: impl FnOnce(Content) -> Result<T>,
    ) -> Result<T> {
        let path = self.locate(path);
        let load = || {
            // An object store maps a local copy. That saves fetching any file again, and if the
            // copy is damaged, the original may not be.
            let is_copy = self.storage.is_object_store();
            if (map || is_copy)
                && let Some(bytes) = self.storage.map(&path)?
            {
                match check(&bytes, expected) {
                    Err(_) if is_copy => {}
                    checked => {
                        return checked.and_then(|()| decode(Content { bytes, is_mapped: map }));
                    }
                }
            }
            let bytes = self.storage.read(&path)?;
            check(&bytes, expected)?;
            decode(Content { bytes, is_mapped: false })
        };
        load().map_err(|error| {
            let error = match error.kind() {
                ErrorKind::NotFound => Error::corrupt("the file is missing"),
                ErrorKind::InvalidInput => error.with_kind(ErrorKind::Corrupt),
                _ => error,
            };
            error.in_file(self.storage.describe(&path))
        })
    }

    /// `None` if the value belongs in the cache instead.
    pub(super) fn room_for_resident(&self, bytes: u64) -> Option<Room> {
        let take = |free: u64| free.checked_sub(bytes).filter(|_| bytes <= MAX_RESIDENT_BYTES);
        self.resident_room.fetch_update(Relaxed, Relaxed, take).ok()?;
        Some(Room { bytes, free: self.resident_room.clone() })
    }

    pub(super) fn peek<T: Any + Send + Sync>(&self, key: CacheKey) -> Option<Arc<T>> {
        let entry = self.cache.as_ref()?.get(&key)?;
        self.hits.fetch_add(1, Relaxed);
        entry.value.downcast().ok()
    }

    /// The cached value, or the one that `make` returns along with its bytes of heap.
    pub(super) fn cached<T: Any + Send + Sync>(
        &self,
        key: CacheKey,
        make: impl FnOnce() -> Result<(T, usize)>,
    ) -> Result<Arc<T>> {
        if let Some(value) = self.peek(key) {
            return Ok(value);
        }
        self.misses.fetch_add(1, Relaxed);
        let (value, heap_bytes) = make()?;
        let value = Arc::new(value);
        if let Some(cache) = &self.cache {
            let weight = self.least_weight.max(heap_bytes as u64);
            cache.insert(key, Entry { value: value.clone(), weight });
        }
        Ok(value)
    }

    /// Drops what is cached of segments that are gone. A map would keep their disk space in use.
    pub fn retain_segments(&self, is_live: impl Fn(i64) -> bool) {
        if let Some(cache) = &self.cache {
            cache.retain(|&(segment, ..), _| is_live(segment));
        }
    }
}

fn check(bytes: &[u8], expected: FileInfo) -> Result<()> {
    if bytes.len() as u64 != expected.size {
        let message = format!("the file has {} bytes, but had {}", bytes.len(), expected.size);
        return Err(Error::corrupt(message).at_offset(bytes.len().min(expected.size as usize)));
    }
    match crc32fast::hash(bytes) {
        crc32 if crc32 == expected.crc32 => Ok(()),
        crc32 => Err(Error::corrupt(format!(
            "the file fails its checksum: its CRC-32 is {crc32:08x}, but was {:08x}",
            expected.crc32
        ))
        .at_offset(0)),
    }
}
