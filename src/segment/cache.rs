//! The bounded cache of what files decode to.
//!
//! It has two tiers. Reads of single rows fill one, and passes over many rows the other, which has
//! whatever the first leaves free. So no scan pushes out a page that gets are using.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{OptionsBuilder, Weighter};

use crate::binlog::PAGE_BYTES;
use crate::schema::FieldId;

/// Of entries that can hold a map, since Linux allows a process 65,530 of those.
const MAX_MAPPED_ENTRIES: u64 = 16_384;
/// What a page takes beyond its values, roughly.
const PAGE_OVERHEAD_BYTES: u64 = 384;
/// The tier of scans keeps this fraction of the bytes, whatever lookups ask for.
const LEAST_SCAN_SHARE: u64 = 4;
/// An entry of more than this fraction of the bytes counts as a scan's.
const HEAVY_SHARE: u64 = 16;
/// The tiers trade bytes in this fraction of them.
const STEPS: u64 = 64;

/// What is cached of one log id of one segment.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) enum CachedItem {
    Column(FieldId),
    Directory(FieldId),
    Dictionary(FieldId),
    Page(FieldId, u32),
    KeyIndex,
    Bloom,
    Rewrites,
    DeltaLog,
}

/// A segment id, a log id and an item. Ids are never reused, so no entry goes stale.
pub(super) type CacheKey = (i64, i64, CachedItem);

/// Why something is read, which decides the tier that keeps it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Purpose {
    /// Rows asked for by key or by offset.
    Lookup,
    /// Any pass over rows.
    Scan,
}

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

type Tier = quick_cache::sync::Cache<CacheKey, Entry, ByWeight, RandomState>;

pub(super) struct Cache {
    lookups: Tier,
    scans: Tier,
    bytes: u64,
    scan_capacity: AtomicU64,
}

impl Cache {
    /// `None` if it could hold nothing.
    pub fn new(bytes: u64) -> Option<Self> {
        let for_lookups = bytes - bytes / LEAST_SCAN_SHARE;
        let pages = (for_lookups / PAGE_BYTES as u64).clamp(1024, 1 << 20) as usize;
        let (lookups, scans) = (tier(for_lookups, pages)?, tier(bytes, 1024)?);
        (bytes > 0).then(|| Self { lookups, scans, bytes, scan_capacity: bytes.into() })
    }

    pub fn get<T: Any + Send + Sync>(&self, key: CacheKey) -> Option<Arc<T>> {
        self.lookups.get(&key).or_else(|| self.scans.get(&key))?.value.downcast().ok()
    }

    /// Whether lookups could keep so many more bytes without pushing anything out.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        let taken = self.lookups.weight() + self.scans.weight();
        bytes <= self.bytes / HEAVY_SHARE && taken + bytes <= self.lookups.capacity()
    }

    pub fn contains(&self, key: CacheKey) -> bool {
        self.lookups.contains_key(&key) || self.scans.contains_key(&key)
    }

    pub fn insert(
        &self,
        key: CacheKey,
        value: Arc<dyn Any + Send + Sync>,
        heap_bytes: usize,
        purpose: Purpose,
    ) {
        let weight = match key.2 {
            CachedItem::Page(..) | CachedItem::Dictionary(_) => {
                heap_bytes as u64 + PAGE_OVERHEAD_BYTES
            }
            _ => (heap_bytes as u64).max(self.bytes / MAX_MAPPED_ENTRIES + 1),
        };
        if purpose == Purpose::Lookup && weight <= self.bytes / HEAVY_SHARE {
            self.lookups.insert(key, Entry { value, weight });
            self.resize_scans();
        } else {
            self.scans.insert(key, Entry { value, weight });
        }
    }

    pub fn remove(&self, key: CacheKey) {
        self.lookups.remove(&key).or_else(|| self.scans.remove(&key));
    }

    pub fn retain_segments(&self, is_live: impl Fn(i64) -> bool) {
        for tier in [&self.lookups, &self.scans] {
            tier.retain(|&(segment, ..), _| is_live(segment));
        }
        self.resize_scans();
    }

    fn step(&self) -> u64 {
        self.bytes.div_ceil(STEPS)
    }

    fn resize_scans(&self) {
        let taken = self.lookups.weight().div_ceil(self.step()).saturating_mul(self.step());
        let left = self.bytes.saturating_sub(taken).max(self.bytes / LEAST_SCAN_SHARE);
        if self.scan_capacity.swap(left, Relaxed) != left {
            self.scans.set_capacity(left);
        }
    }
}

fn tier(bytes: u64, likely_entries: usize) -> Option<Tier> {
    // One shard, because an entry heavier than its shard's share is never admitted.
    let mut options = OptionsBuilder::new();
    options.shards(1).estimated_items_capacity(likely_entries).weight_capacity(bytes);
    // Random seeds would change what is evicted, and so the order of I/O, from run to run.
    let hasher = RandomState::with_seeds(1, 2, 3, 4);
    Some(Tier::with_options(options.build().ok()?, ByWeight, hasher, DefaultLifecycle::default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: u64 = 1 << 20;

    fn fill(cache: &Cache, segment: i64, pages: u32, purpose: Purpose) {
        for page in 0..pages {
            let key = (segment, 0, CachedItem::Page(0, page));
            cache.insert(key, Arc::new(()), 4096, purpose);
            cache.get::<()>(key);
        }
    }

    #[test]
    fn the_tiers_share_the_bytes_and_scans_push_out_only_their_own() {
        let cache = Cache::new(BYTES).unwrap();
        fill(&cache, 1, 1000, Purpose::Scan);
        assert!(cache.scans.weight() > BYTES * 9 / 10);
        fill(&cache, 2, 100, Purpose::Lookup);
        fill(&cache, 3, 1000, Purpose::Scan);
        assert_eq!(cache.lookups.len(), 100);
        assert!(cache.lookups.weight() + cache.scans.weight() <= BYTES);

        fill(&cache, 4, 1000, Purpose::Lookup);
        assert!(cache.scans.weight() > BYTES / 5);
        assert!(cache.lookups.weight() + cache.scans.weight() <= BYTES);
        cache.retain_segments(|segment| segment == 3);
        assert_eq!(cache.scans.capacity(), BYTES);
    }
}
