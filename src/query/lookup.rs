//! Finding the matching rows of keys. At most one row of a key is visible at any time.
//!
//! A scan resolves every delete of a chunk to its row. A lookup asks only about its own key, so it
//! does not pay for the writes since the last read.

use std::sync::Arc;

use super::selector::Selector;
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::{
    Chunk, ChunkSpan, Growing, KeyFilter, KeyRange, KeyRef, Purpose, Segment, SegmentInfo,
    unless_damaged,
};
use crate::time::Timestamp;

/// Fewer keys than this are not worth handing to other threads.
const PARALLEL_KEYS: usize = 16;
const MAX_KEYS_PER_TASK: usize = 8192;
/// If a key may be in more chunks than this, only their keys are fetched before it is found.
const MAX_CHUNKS_FETCHED_AHEAD: usize = 2;

/// A row of a chunk.
pub(crate) type Found<'a> = (&'a Chunk, usize);

/// What the unflushed writes say of a key.
enum Unflushed<'a> {
    Row(Found<'a>),
    /// None of their rows matches. This is the last of them that has the key, if any has.
    Write(Option<Timestamp>),
}

/// Keys that the unflushed writes have not settled, in ascending order.
#[derive(Default)]
struct Sought<'k> {
    keys: Vec<KeyRef<'k>>,
    /// For each: its position among all the keys, and its last unflushed write.
    details: Vec<(usize, Option<Timestamp>)>,
}

impl Selector {
    /// The matching row with a key. `fields` are those that will be read of it.
    pub fn find(&self, key: KeyRef<'_>, fields: &[Field]) -> Result<Option<Found<'_>>> {
        let rewritten = match self.find_unflushed(key)? {
            Unflushed::Row(found) => return Ok(Some(found)),
            Unflushed::Write(at) => at,
        };
        let is_remote = self.view.version.store.is_remote();
        if is_remote {
            self.fetch_keys_ahead(key, fields)?;
        }
        // Newest first, since a read of the present can stop there.
        for filter in KeyFilter::passing(self.view.version.key_filters(), key) {
            let segment = &filter.segment;
            if !self.has_in_scope(segment) {
                continue;
            }
            for chunk in segment.chunks_near(key)?.iter().rev() {
                if !chunk.keys.contains(key) || rewritten > Some(chunk.times.last) {
                    continue;
                }
                for row in chunk.rows_with(key)?.into_iter().rev() {
                    if is_remote {
                        self.fetch_ahead(segment, chunk, &[row as u32], fields)?;
                    }
                    if self.matches(Some(segment), (chunk, row), key, rewritten)? {
                        return Ok(Some((chunk, row)));
                    }
                }
            }
            filter.learn();
        }
        Ok(None)
    }

    /// The matching rows of some ascending keys, each with the position of its key, in any order.
    pub fn find_each(&self, keys: &[KeyRef<'_>]) -> Result<Vec<(usize, Found<'_>)>> {
        let store = &self.view.version.store;
        let (mut found, mut sought) = (Vec::new(), Sought::default());
        for (position, &key) in keys.iter().enumerate() {
            match self.find_unflushed(key)? {
                Unflushed::Row(row) => found.push((position, row)),
                Unflushed::Write(at) => {
                    sought.keys.push(key);
                    sought.details.push((position, at));
                }
            }
        }
        let within = |range: &KeyRange| {
            let start = sought.keys.partition_point(|&key| key < range.min.as_ref());
            start..sought.keys.partition_point(|&key| key <= range.max.as_ref())
        };
        let segments = self.segments_with(|range| !within(range).is_empty());
        let mut tasks = Vec::new();
        for segment in segments {
            for chunk in segment.chunks()? {
                let span = within(&chunk.keys);
                let starts = span.clone().step_by(MAX_KEYS_PER_TASK);
                let parts = starts.map(|start| start..span.end.min(start + MAX_KEYS_PER_TASK));
                tasks.extend(parts.map(|part| (segment, &**chunk, part)));
            }
        }
        let run = |(segment, chunk, span): (_, _, std::ops::Range<usize>)| {
            self.find_in(segment, chunk, &sought.keys[span.clone()], &sought.details[span])
        };
        let in_chunks: Vec<_> = match store.is_remote() || keys.len() >= PARALLEL_KEYS {
            true => store.overlapping(|| parallel::try_map(tasks, run))?,
            false => tasks.into_iter().map(run).collect::<Result<_>>()?,
        };
        found.extend(in_chunks.into_iter().flatten());
        Ok(found)
    }

    fn find_in<'a>(
        &self,
        segment: &Segment,
        chunk: &'a Chunk,
        keys: &[KeyRef<'_>],
        details: &[(usize, Option<Timestamp>)],
    ) -> Result<Vec<(usize, Found<'a>)>> {
        let candidates = chunk.rows_with_each(keys, Purpose::Lookup)?;
        if self.view.version.store.is_remote() && !candidates.is_empty() {
            let rows: Vec<_> = candidates.iter().map(|&(_, row)| row as u32).collect();
            self.fetch_ahead(segment, chunk, &rows, &[])?;
        }
        let mut found = Vec::new();
        for (at, row) in candidates {
            let (position, rewritten) = details[at];
            if self.matches(Some(segment), (chunk, row), keys[at], rewritten)? {
                found.push((position, (chunk, row)));
            }
        }
        Ok(found)
    }

    fn find_unflushed(&self, key: KeyRef<'_>) -> Result<Unflushed<'_>> {
        let through = self.visibility().writes_through();
        let last_in = |chunks: &[Arc<Chunk>]| {
            chunks.iter().rev().find_map(|chunk| Some(chunk.last_row_with(key, through)?.1))
        };
        let newest_first = || self.view.growing.iter().rev();
        let deleted = newest_first().find_map(|growing| last_in(&growing.deletes().chunks));
        let inserted = newest_first().find_map(|growing| last_in(growing.inserted_keys()));
        let rewritten = inserted.max(deleted);
        let Some(inserted) = inserted else { return Ok(Unflushed::Write(rewritten)) };

        let segments = self.view.growing.iter().flat_map(Growing::segments);
        let in_scope =
            segments.filter(|(partition, rows)| self.is_in_scope(rows.id(*partition), *partition));
        for chunk in in_scope.flat_map(|(_, rows)| &rows.chunks).rev() {
            if (chunk.times.first..=chunk.times.last).contains(&inserted)
                && let Some((row, _)) = chunk.last_row_with(key, through)
                && self.matches(None, (chunk, row), key, rewritten)?
            {
                return Ok(Unflushed::Row((chunk, row)));
            }
        }
        Ok(Unflushed::Write(rewritten))
    }

    /// Whether a row is visible and passes the filter, given its key's last unflushed write.
    fn matches(
        &self,
        segment: Option<&Segment>,
        (chunk, row): Found<'_>,
        key: KeyRef<'_>,
        rewritten: Option<Timestamp>,
    ) -> Result<bool> {
        let (visibility, one) = (self.visibility(), ChunkSpan { chunk, span: row..row + 1 });
        let last_delete = |segment: &Segment| {
            let (version, through) = (&self.view.version, visibility.writes_through());
            let flushed = version.catalog.flushed;
            segment.last_delete(|| version.level_zero(), flushed, (chunk, row), key, through)
        };
        let is_visible = visibility.is_visible(&one, || {
            Ok(segment.map(last_delete).transpose()?.flatten().max(rewritten))
        })?;
        let Some(predicate) = self.predicate().filter(|_| is_visible) else {
            return Ok(is_visible);
        };
        Ok(predicate.evaluate(1, &|field| chunk.column_span(field, row..row + 1))?.value(0))
    }

    fn has_in_scope(&self, segment: &Segment) -> bool {
        self.is_in_scope(segment.info.id(), segment.info.partition_id())
    }

    /// The sealed segments whose range of keys passes a test, with their descriptions read at once.
    fn segments_with(&self, is_wanted: impl Fn(&KeyRange) -> bool) -> Vec<&Segment> {
        let is_wanted = |s: &&Segment| s.info.summary().is_some_and(|rows| is_wanted(&rows.keys));
        let segments: Vec<_> =
            self.view.version.sealed().filter(|s| self.has_in_scope(s)).filter(is_wanted).collect();
        let unread = segments.iter().filter(|segment| segment.info.known_chunks().is_none());
        let unread: Vec<_> = unread.map(|segment| segment.info.clone()).collect();
        SegmentInfo::preload(&*self.view.version.store.storage, &unread);
        segments
    }

    /// Looks for a key in all the chunks of an object store that may have it, at once.
    fn fetch_keys_ahead(&self, key: KeyRef<'_>, fields: &[Field]) -> Result<()> {
        let mut cold = Vec::new();
        for segment in self.segments_with(|range| range.contains(key)) {
            let chunks = segment.chunks_near(key).unwrap_or_default().iter();
            let chunks = chunks.filter(|c| c.keys.contains(key) && !c.has_key_at_hand(key));
            cold.extend(chunks.map(|chunk| (segment, &**chunk)));
        }
        if cold.is_empty() {
            return Ok(());
        }
        let fetch = |&(segment, chunk): &(&Segment, &Chunk)| {
            let others = || match cold.len() <= MAX_CHUNKS_FETCHED_AHEAD {
                true => self.fetch_ahead(segment, chunk, &[], fields),
                false => Ok(()),
            };
            let (rows, others) = parallel::join(|| chunk.rows_with(key), others);
            unless_damaged(rows).and(others)
        };
        self.view.version.store.overlapping(|| parallel::try_map(&cold, fetch)).map(drop)
    }

    /// Fetches at once what it takes to tell whether some rows are visible, and to read `fields`.
    fn fetch_ahead(
        &self,
        segment: &Segment,
        chunk: &Chunk,
        rows: &[u32],
        fields: &[Field],
    ) -> Result<()> {
        let (schema, version) = (self.view.schema(), &self.view.version);
        let mut deletes = segment.deletes_with(version.level_zero());
        deletes.retain(|source| source.may_hit(chunk.times, &chunk.keys));
        let is_settled = self.visibility().all_written_and_unexpired(chunk);
        let timestamp = (!is_settled || !deletes.is_empty()).then(Field::timestamp);
        let ttl = schema.ttl_field().filter(|ttl| !is_settled && !fields.contains(ttl));
        // The keys are fetched by looking for them.
        let wanted = fields.iter().filter(|field| field.id() != schema.key().id());
        let wanted: Vec<_> = wanted.chain(ttl).chain(&timestamp).collect();
        deletes.retain(|source| !source.is_loaded());
        if deletes.is_empty() {
            return chunk.fetch_ahead(&wanted, rows);
        }
        let load = || parallel::try_map(&deletes, |d| unless_damaged(d.load_for(Purpose::Lookup)));
        let (columns, deletes) =
            version.store.overlapping(|| parallel::join(|| chunk.fetch_ahead(&wanted, rows), load));
        columns.and(deletes.map(drop))
    }
}
