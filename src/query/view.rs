//! Everything that a read can see, frozen at one write: a version, and the writes since.

use std::sync::Arc;

use super::AnySegment;
use crate::error::{Error, Result};
use crate::schema::Schema;
use crate::segment::{
    Chunk, ChunkLimits, Columns, DeleteSource, Growing, Level, Segment, same_timestamp,
};
use crate::time::{Moment, Timestamp};
use crate::versions::{Catalog, Version};
use crate::visibility::{Deleted, Visibility};
use crate::wal::{Entry, Record};

#[derive(Clone)]
pub(crate) struct View {
    pub version: Arc<Version>,
    /// Oldest first. All but the last are being flushed.
    pub growing: Vec<Growing>,
    /// The view holds every write up to this one, and no other.
    pub last_write: Timestamp,
}

impl View {
    /// The view of a version alone.
    pub fn of(version: impl Into<Arc<Version>>) -> Self {
        let version = version.into();
        Self { last_write: version.catalog.flushed, growing: vec![Growing::default()], version }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.version.catalog
    }

    pub fn schema(&self) -> &Schema {
        &self.catalog().schema
    }

    /// Adds a write to the newest growing segments.
    pub fn apply(&mut self, record: &Record, limits: ChunkLimits) -> Result<()> {
        let parts = record.entry.parts();
        let chunks = parts.iter().map(|part| self.chunks_of(part, record.timestamp, limits));
        let chunks = chunks.collect::<Result<Vec<_>>>()?;
        if let Some(growing) = self.growing.last_mut() {
            for (part, chunks) in parts.iter().zip(chunks) {
                match *part {
                    Entry::Insert { partition, .. } => growing.insert(partition, chunks, limits),
                    _ => growing.delete(chunks, limits),
                }
            }
        }
        self.last_write = record.timestamp;
        Ok(())
    }

    fn chunks_of(
        &self,
        part: &Entry,
        at: Timestamp,
        limits: ChunkLimits,
    ) -> Result<Vec<Arc<Chunk>>> {
        let timestamps = |rows| same_timestamp(at, rows);
        let columns = match part {
            Entry::Insert { partition, .. }
                if self.catalog().partition_name(*partition).is_none() =>
            {
                return Err(Error::corrupt(format!("there is no partition {partition}")));
            }
            Entry::Insert { rows, .. } => {
                Columns::of_rows(self.schema(), rows, timestamps(rows.num_rows()))?
            }
            Entry::Delete { keys } => {
                Columns::of_keys(self.schema(), keys.clone(), timestamps(keys.len()))?
            }
            Entry::Tick | Entry::Batch(_) => return Ok(Vec::new()),
        };
        Ok(columns.into_chunks(limits))
    }

    /// Moves on to the writer's next version, and lets go of the writes that it has flushed.
    pub fn advance_to(&mut self, version: Arc<Version>) {
        let flushed = version.catalog.flushed;
        let newest = self.growing.pop();
        self.growing.retain(|frozen| frozen.times().is_some_and(|times| flushed < times.last));
        self.growing.extend(newest);
        (self.version, self.last_write) = (version, self.last_write.max(flushed));
    }

    /// The highest timestamp in use. The present is never earlier, whatever the clock says.
    pub fn last_timestamp(&self) -> Timestamp {
        self.catalog().last_timestamp().max(self.last_write)
    }

    /// The present, given a clock reading.
    pub fn now(&self, micros: i64) -> Moment {
        let last = self.last_timestamp();
        Moment { timestamp: self.schema().timeline().plainest_now(last, micros).max(last), micros }
    }

    /// The horizon of a compaction that starts at `now`.
    pub fn horizon(&self, now: Moment) -> Moment {
        let (schema, retention) = (self.schema(), self.schema().retention());
        let mut horizon = now.minus(retention);
        if now.lead().is_some() && !retention.is_zero() && !schema.has_host_timestamps() {
            horizon.timestamp = schema.timeline().timestamps_at(horizon.micros, now.micros).first;
        }
        horizon.latest(Moment { timestamp: self.catalog().horizon.timestamp, micros: 0 })
    }

    pub fn visibility(&self, at: Moment) -> Visibility<'_> {
        Visibility::new(self.schema(), at, self.last_write).bound_by(&self.catalog().horizon)
    }

    /// The segments that hold rows: sealed ones by id, then growing ones.
    pub fn segments(&self) -> impl Iterator<Item = AnySegment> {
        self.version.sealed().cloned().map(AnySegment::Sealed).chain(self.growing_segments())
    }

    /// As [`segments`](Self::segments), but only those with these ascending ids.
    pub fn segments_among(&self, ids: &[i64]) -> Vec<AnySegment> {
        let sealed = ids.iter().filter_map(|&id| self.version.find(id));
        let sealed = sealed.filter(|segment| segment.info.level() == Level::L1);
        // Growing ids are negative, and so come first.
        let growing = self.growing_segments().take_while(|_| ids.first().is_some_and(|&id| id < 0));
        let growing = growing.filter(|segment| ids.binary_search(&segment.id()).is_ok());
        sealed.cloned().map(AnySegment::Sealed).chain(growing).collect()
    }

    pub fn has_segment(&self, id: i64) -> bool {
        self.version.find(id).is_some() || self.growing_segments().any(|segment| segment.id() == id)
    }

    fn growing_segments(&self) -> impl Iterator<Item = AnySegment> {
        let growing = self.growing.iter().flat_map(Growing::segments);
        growing.map(|(partition, rows)| AnySegment::Growing { partition, rows: rows.clone() })
    }

    /// Every delete that may hit a sealed segment, or with `None`, a growing one.
    pub fn delete_sources(&self, segment: Option<&Segment>) -> Vec<DeleteSource> {
        let mut sources =
            segment.map_or_else(Vec::new, |s| s.deletes_with(self.version.level_zero()));
        sources.extend(self.growing.iter().flat_map(Growing::delete_sources));
        sources
    }

    pub fn deleted(&self, segment: Option<&Segment>, chunk: &Chunk) -> Result<Arc<Deleted>> {
        chunk.deleted(self.last_write, || self.delete_sources(segment))
    }

    /// Whether metadata alone shows that a read at a moment sees every row of a segment.
    pub fn is_all_visible(&self, segment: &AnySegment, at: Moment) -> bool {
        let (visibility, deletes) = (self.visibility(at), self.delete_sources(segment.as_sealed()));
        let is_undeleted = |times, keys| !deletes.iter().any(|source| source.may_hit(times, keys));
        match segment {
            AnySegment::Sealed(sealed) => sealed.info.summary().is_some_and(|rows| {
                visibility.all_written_and_unexpired(rows) && is_undeleted(rows.times, &rows.keys)
            }),
            AnySegment::Growing { rows, .. } => rows.chunks.iter().all(|chunk| {
                visibility.all_written_and_unexpired(&**chunk)
                    && is_undeleted(chunk.times, &chunk.keys)
            }),
        }
    }

    /// Sources that between them hold every key which was inserted or deleted after a write.
    pub fn keys_written_after(&self, write: Timestamp) -> Result<Vec<DeleteSource>> {
        let mut sources: Vec<_> = self.growing.iter().flat_map(Growing::delete_sources).collect();
        for segment in self.version.sealed().chain(self.version.level_zero()) {
            if write < segment.info.last_write() {
                sources.extend(segment.delta_logs());
                sources.extend(segment.chunks()?.iter().cloned().map(DeleteSource::Chunk));
            }
        }
        Ok(sources)
    }
}
