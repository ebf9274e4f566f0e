//! Telling at a glance that a segment lacks a key.
//!
//! Keys are unique across partitions, so a get must rule out every segment. A bloom filter lies six
//! pointers away from its segment, and following those costs ten times the test. So a version keeps
//! what the test needs side by side in one list.

use std::sync::OnceLock;

use super::{KeyRange, KeyRef, Segment};
use crate::binlog::BlockedBloom;

pub(crate) struct KeyFilter {
    keys: KeyRange,
    /// That of its only chunk, once the chunk keeps it beside the cache.
    bloom: OnceLock<BlockedBloom>,
    pub segment: Segment,
}

impl KeyFilter {
    /// `None` if the segment has no rows.
    pub fn of(segment: &Segment) -> Option<Self> {
        let keys = segment.info.summary()?.keys.clone();
        Some(Self { keys, bloom: OnceLock::new(), segment: segment.clone() })
    }

    /// Those of some filters that may hold a key, in reverse order.
    pub fn passing<'a>(filters: &'a [Self], key: KeyRef<'_>) -> impl Iterator<Item = &'a Self> {
        let hash = key.with_bytes(BlockedBloom::hash);
        filters.iter().rev().filter(move |filter| {
            filter.keys.contains(key) && filter.bloom.get().is_none_or(|b| b.may_contain(hash))
        })
    }

    /// Takes over the bloom filter that a search of the segment may have loaded.
    pub fn learn(&self) {
        if let Some([chunk]) = self.segment.opened_chunks()
            && let Some(stats) = chunk.as_sealed().and_then(|sealed| sealed.bloom.get())
            && let Some(bloom) = stats.value.blocked_filter()
        {
            self.bloom.get_or_init(|| bloom.clone());
        }
    }
}
