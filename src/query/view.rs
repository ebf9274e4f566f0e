//! Everything that a read can see, frozen at one write: a version, and the writes since.

use std::sync::Arc;
use std::time::Duration;

use super::AnySegment;
use super::unflushed::{Unflushed, add_part};
use crate::error::{Error, Result};
use crate::schema::{Field, Schema};
use crate::segment::patches::{Span, Widened};
use crate::segment::{
    Chunk, ChunkLimits, ChunkList, Columns, DeleteSource, Growing, KeyRef, Level, Reader, Reuse,
    Segment, same_timestamp,
};
use crate::time::{Moment, Timestamp};
use crate::versions::{Catalog, Version};
use crate::visibility::{Deleted, Visibility};
use crate::wal::{Packed, Part, Record};

#[derive(Clone)]
pub(crate) struct View {
    pub version: Arc<Version>,
    unflushed: Unflushed,
    /// The view holds every write up to this one, and no other.
    pub last_write: Timestamp,
}

impl View {
    /// The view of a version alone.
    pub fn of(version: impl Into<Arc<Version>>) -> Self {
        let version = version.into();
        Self::new(version.catalog.flushed, vec![Growing::default()], version)
    }

    pub fn new(last_write: Timestamp, growing: Vec<Growing>, version: Arc<Version>) -> Self {
        Self { version, unflushed: Unflushed::new(growing), last_write }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.version.catalog
    }

    pub fn schema(&self) -> &Schema {
        &self.catalog().schema
    }

    /// The writes since the version, oldest first.
    pub fn growing(&self) -> &[Growing] {
        self.unflushed.growing(self.schema())
    }

    fn growing_mut(&mut self) -> &mut Vec<Growing> {
        self.unflushed.growing_mut(&self.version.catalog.schema)
    }

    /// What gains the new writes, to tell its size by. It may lack a few small ones.
    pub fn filling(&self) -> Option<&Growing> {
        self.unflushed.without_backlog().last()
    }

    /// Adds a write that this process has just logged.
    pub fn push(&mut self, write: Packed, limits: ChunkLimits) -> Result<()> {
        self.last_write = write.timestamp();
        self.unflushed.push(write, &self.version.catalog.schema, limits)
    }

    /// Adds a write that was read from the log: all of it, or if it does not fit the catalog, none.
    pub fn apply(&mut self, record: &Record, limits: ChunkLimits) -> Result<()> {
        let columns = record.parts.iter().map(|part| self.columns_of(part, record.timestamp));
        for (part, columns) in record.parts.iter().zip(columns.collect::<Result<Vec<_>>>()?) {
            add_part(self.growing_mut(), part, columns, limits);
        }
        self.last_write = record.timestamp;
        Ok(())
    }

    fn columns_of(&self, part: &Part, at: Timestamp) -> Result<Columns> {
        match part {
            Part::Insert { partition, .. }
                if self.catalog().partition_name(*partition).is_none() =>
            {
                Err(Error::corrupt(format!("there is no partition {partition}")))
            }
            _ => part.stamped(self.schema(), same_timestamp(at, part.len())),
        }
    }

    /// Has later writes start new growing segments, so that a flush can take the earlier ones.
    pub fn freeze(&mut self) {
        let growing = self.growing_mut();
        if growing.last().is_none_or(|newest| newest.times().is_some()) {
            growing.push(Growing::default());
        }
    }

    /// Whether its unflushed writes can stay as they are under a later version. A new epoch may
    /// disown some of them, a new schema may give their columns another meaning, and a flush that it
    /// was not frozen for takes half of a growing segment.
    pub fn carries_over_to(&self, later: &Version) -> bool {
        let Catalog { epoch, flushed, schema, .. } = &later.catalog;
        let mut times = self.growing().iter().filter_map(Growing::times);
        self.last_write <= *flushed
            || ((*epoch, schema.version()) == (self.catalog().epoch, self.schema().version())
                && !times.any(|times| times.first <= *flushed && *flushed < times.last))
    }

    /// Moves on to a version that it [carries over to](Self::carries_over_to), and lets go of the
    /// writes which that has flushed.
    pub fn advance_to(&mut self, version: Arc<Version>) {
        let flushed = version.catalog.flushed;
        self.growing_mut()
            .retain(|growing| growing.times().is_none_or(|times| flushed < times.last));
        if self.growing_mut().is_empty() {
            self.freeze();
        }
        (self.version, self.last_write) = (version, self.last_write.max(flushed));
    }

    /// The heap that its unflushed writes take.
    pub fn unflushed_bytes(&self) -> u64 {
        self.unflushed.heap_bytes()
    }

    pub fn has_unflushed_writes(&self) -> bool {
        self.growing().iter().any(|growing| growing.times().is_some())
    }

    /// The timestamp of the last unflushed insert or delete of a key, up to a time.
    pub fn last_unflushed_write(&self, key: KeyRef<'_>, through: Timestamp) -> Option<Timestamp> {
        let last_in = |list: &ChunkList| Some(list.last_row_with(key, through)?.2);
        let last = |growing: &Growing| {
            growing.inserted_keys().and_then(|keys| last_in(keys)).max(last_in(growing.deletes()))
        };
        self.growing().iter().filter_map(last).max()
    }

    /// The earliest expiry that an unflushed patch puts off.
    pub fn reprieve(&self) -> i64 {
        self.growing().iter().map(Growing::reprieve).min().unwrap_or(i64::MAX)
    }

    /// Whether any unflushed patch sets a field.
    pub fn patches(&self, field: &Field) -> bool {
        self.growing().iter().any(|growing| growing.patches_field(field))
    }

    /// A chunk of a sealed segment, or with `None` of a growing one, with its patches up to a time.
    pub fn reader(
        &self,
        segment: Option<&Segment>,
        chunk: &Arc<Chunk>,
        through: Timestamp,
        reuse: Reuse,
    ) -> Result<Reader> {
        self.with_unflushed_patches(self.flushed_reader(segment, chunk, through, reuse)?, through)
    }

    /// As [`reader`](Self::reader), without the unflushed patches.
    pub fn flushed_reader(
        &self,
        segment: Option<&Segment>,
        chunk: &Arc<Chunk>,
        through: Timestamp,
        reuse: Reuse,
    ) -> Result<Reader> {
        segment.map_or_else(
            || Ok(Reader::new(chunk.clone(), reuse)),
            |own| own.reader(chunk, through, reuse),
        )
    }

    pub fn with_unflushed_patches(&self, flushed: Reader, through: Timestamp) -> Result<Reader> {
        let overlay = flushed
            .chunk
            .unflushed_overlay(self.growing(), Span(self.catalog().flushed, through))?;
        Ok(flushed.under(overlay))
    }

    /// A sealed segment's summary, with room for what its patches have made of its rows.
    pub fn stats<'a>(&'a self, segment: &'a AnySegment) -> Option<Widened<'a>> {
        segment.as_sealed()?.info.stats(self.growing())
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
        let limits = self.catalog().holds.iter().filter_map(|hold| hold.limit(self.catalog(), now));
        limits.fold(self.unheld_horizon(now), Moment::earliest)
    }

    pub fn is_held(&self, now: Moment) -> bool {
        self.horizon(now) != self.unheld_horizon(now)
    }

    /// What the horizon would be without holds.
    pub fn unheld_horizon(&self, now: Moment) -> Moment {
        let by_retention = Self::earlier_by(self.schema(), now, self.schema().retention());
        by_retention.latest(Moment { timestamp: self.catalog().horizon.timestamp, micros: 0 })
    }

    pub fn earlier_by(schema: &Schema, now: Moment, span: Duration) -> Moment {
        let mut earlier = now.minus(span);
        if now.lead().is_some() && !span.is_zero() && !schema.has_host_timestamps() {
            earlier.timestamp = schema.timeline().timestamps_at(earlier.micros, now.micros).first;
        }
        earlier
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
        let growing = self.growing().iter().flat_map(Growing::segments);
        growing.map(|(partition, rows)| AnySegment::Growing { partition, rows: rows.clone() })
    }

    /// Every delete that may hit a sealed segment, or with `None`, a growing one.
    pub fn delete_sources(&self, segment: Option<&Segment>) -> Vec<DeleteSource> {
        let mut sources =
            segment.map_or_else(Vec::new, |s| s.deletes_with(self.version.level_zero()));
        sources.extend(self.growing().iter().flat_map(Growing::delete_sources));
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
            AnySegment::Sealed(sealed) => {
                self.stats(segment).is_some_and(|rows| visibility.all_written_and_unexpired(&rows))
                    && sealed
                        .info
                        .summary()
                        .is_some_and(|rows| is_undeleted(rows.times, &rows.keys))
            }
            AnySegment::Growing { rows, .. } => rows.chunks.iter().all(|chunk| {
                self.reader(None, chunk, visibility.writes_through(), Reuse::Likely)
                    .is_ok_and(|rows| visibility.all_written_and_unexpired(&rows))
                    && is_undeleted(chunk.times, &chunk.keys)
            }),
        }
    }
}
