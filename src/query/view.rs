//! Everything that a read can see, frozen at one write.

use std::sync::Arc;

use crate::error::Result;
use crate::manifest::{Catalog, Manifest};
use crate::schema::Schema;
use crate::segment::{Chunk, ChunkList, DeleteSource, Growing, Level, Segment, Store};
use crate::time::{Moment, Timestamp};
use crate::visibility::{Deleted, Visibility};

/// A manifest, with its segments ready to read.
pub(crate) struct Version {
    pub manifest: Manifest,
    #[cfg(feature = "ballista")]
    pub store: Arc<Store>,
    /// The L1 segments, in order of id.
    pub sealed: Vec<Segment>,
    pub level_zero: Vec<Segment>,
}

impl Version {
    /// Segments that `previous` has too keep the deletes resolved so far.
    pub fn open(store: &Arc<Store>, manifest: Manifest, previous: Option<&Self>) -> Arc<Self> {
        let previous = previous.filter(|old| old.catalog().epoch == manifest.catalog.epoch);
        let segments = manifest.segments.iter().map(|info| {
            match previous.and_then(|previous| previous.find(info.id())) {
                Some(known) => known.updated(info.clone()),
                None => Segment::open(store, info.clone()),
            }
        });
        let (sealed, level_zero) = segments.partition(|segment| segment.info.level() == Level::L1);
        Arc::new(Self {
            manifest,
            #[cfg(feature = "ballista")]
            store: store.clone(),
            sealed,
            level_zero,
        })
    }

    pub fn catalog(&self) -> &Catalog {
        &self.manifest.catalog
    }

    pub fn find(&self, id: i64) -> Option<&Segment> {
        [&self.sealed, &self.level_zero].into_iter().find_map(|segments| {
            segments
                .binary_search_by_key(&id, |segment| segment.info.id())
                .ok()
                .map(|at| &segments[at])
        })
    }
}

#[derive(Clone)]
pub(crate) struct View {
    pub version: Arc<Version>,
    /// Oldest first. All but the last are being flushed.
    pub growing: Vec<Growing>,
    /// The view holds every write up to this one, and no other.
    pub last_write: Timestamp,
}

/// One L1 segment of a view, sealed or growing.
#[derive(Clone)]
pub(crate) enum AnySegment {
    Sealed(Segment),
    Growing { partition: i64, rows: Arc<ChunkList> },
}

impl AnySegment {
    pub fn id(&self) -> i64 {
        match self {
            Self::Sealed(segment) => segment.info.id(),
            Self::Growing { rows, .. } => rows.id(),
        }
    }

    pub fn partition(&self) -> i64 {
        match self {
            Self::Sealed(segment) => segment.info.partition_id(),
            Self::Growing { partition, .. } => *partition,
        }
    }

    pub fn chunks(&self) -> &[Arc<Chunk>] {
        match self {
            Self::Sealed(segment) => &segment.chunks,
            Self::Growing { rows, .. } => &rows.chunks,
        }
    }

    pub fn as_sealed(&self) -> Option<&Segment> {
        match self {
            Self::Sealed(segment) => Some(segment),
            Self::Growing { .. } => None,
        }
    }
}

impl View {
    /// The view of a manifest alone.
    pub fn of(version: Arc<Version>) -> Self {
        Self { last_write: version.catalog().flushed, growing: vec![Growing::default()], version }
    }

    pub fn catalog(&self) -> &Catalog {
        self.version.catalog()
    }

    pub fn schema(&self) -> &Schema {
        &self.catalog().schema
    }

    /// The present, given a clock reading.
    pub fn now(&self, clock_micros: i64) -> Moment {
        let floor = self.catalog().floor().latest(Moment { timestamp: self.last_write, micros: 0 });
        Moment::now(clock_micros, floor)
    }

    /// The horizon of a compaction that starts at `now`.
    pub fn horizon(&self, now: Moment) -> Moment {
        now.minus(self.schema().retention()).latest(self.catalog().horizon)
    }

    pub fn visibility(&self, at: Moment) -> Visibility<'_> {
        Visibility::new(self.schema(), at, self.last_write)
    }

    /// Sealed segments by id, then growing ones.
    pub fn parts(&self) -> impl Iterator<Item = AnySegment> {
        self.version.sealed.iter().cloned().map(AnySegment::Sealed).chain(self.growing_parts())
    }

    /// As [`parts`](Self::parts), but only those with these ascending ids.
    pub fn parts_among(&self, ids: &[i64]) -> Vec<AnySegment> {
        let sealed = ids.iter().filter_map(|&id| self.version.find(id));
        let sealed = sealed.filter(|segment| segment.info.level() == Level::L1);
        let growing = self.growing_parts().filter(|part| ids.binary_search(&part.id()).is_ok());
        sealed.cloned().map(AnySegment::Sealed).chain(growing).collect()
    }

    pub fn has_segment(&self, id: i64) -> bool {
        self.version.find(id).is_some() || self.growing_parts().any(|part| part.id() == id)
    }

    fn growing_parts(&self) -> impl Iterator<Item = AnySegment> {
        let growing = self.growing.iter().flat_map(|growing| &growing.segments);
        growing.map(|(&partition, rows)| AnySegment::Growing { partition, rows: rows.clone() })
    }

    /// Every delete that may hit a sealed segment, or with `None`, a growing one.
    pub fn delete_sources(&self, segment: Option<&Segment>) -> Vec<DeleteSource> {
        let mut sources =
            segment.map_or_else(Vec::new, |s| s.deletes_with(&self.version.level_zero));
        sources.extend(self.growing.iter().flat_map(Growing::delete_sources));
        sources
    }

    pub fn deleted(&self, segment: Option<&Segment>, chunk: &Chunk) -> Result<Arc<Deleted>> {
        chunk.deleted(self.last_write, || self.delete_sources(segment))
    }
}
