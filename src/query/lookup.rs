//! Finding the matching rows of keys. At most one row of a key is visible at any time.
//!
//! A scan resolves every delete and patch of a chunk to its row. A lookup asks only about its own
//! keys, so it does not pay for the writes since the last read.

use std::ops::Range;
use std::sync::Arc;

use super::selector::{Matching, Selector};
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::patches::{Hits, Overlay};
use crate::segment::{
    Chunk, Growing, KeyRange, KeyRef, Reader, Reuse, Segment, SegmentInfo, SomeRows, unless_damaged,
};
use crate::time::Timestamp;
use crate::visibility::{Mask, Rows};

/// Fewer keys than this are not worth handing to other threads.
const PARALLEL_KEYS: usize = 256;
const MAX_KEYS_PER_TASK: usize = 8192;

/// If a key may be in more chunks than this, only their keys are fetched before it is found.
const MAX_CHUNKS_FETCHED_AHEAD: usize = 2;

/// Matching rows of one chunk, each with the position of its key among those looked for.
pub(crate) struct Found {
    /// It is right only for these rows.
    pub reader: Reader,
    pub partition: i64,
    pub rows: Vec<(u32, u32)>,
}

/// A chunk in which to look for some of the keys.
struct Place<'a> {
    segment: Option<&'a Segment>,
    partition: i64,
    chunk: &'a Arc<Chunk>,
}

impl Selector {
    /// The matching row with a key. `fields` are those that will be read of it.
    pub fn find(&self, key: KeyRef<'_>, fields: &[Field]) -> Result<Option<(Reader, i64, u32)>> {
        let test = |Place { segment, partition, chunk }, row: usize| -> Result<_> {
            let Matching { reader, rows } =
                self.matching_among(segment, chunk, &[row as u32], &[key])?;
            Ok(rows.contains(0).then_some((reader, partition, row as u32)))
        };
        if let Some((place, row)) = self.unflushed_row(key)
            && let Some(found) = test(place, row)?
        {
            return Ok(Some(found));
        }
        let rewritten = self.view.last_unflushed_write(key, self.writes_through());
        let is_remote = self.view.version.store.is_remote();
        if is_remote {
            self.fetch_keys_ahead(key, fields)?;
        }
        for filter in self.view.version.key_filters().passing(key) {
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
                    if let Some(found) = test(Place::sealed(segment, chunk), row)? {
                        return Ok(Some(found));
                    }
                }
            }
            filter.learn();
        }
        Ok(None)
    }

    /// The matching rows of some ascending keys.
    pub fn find_each(&self, keys: &[KeyRef<'_>]) -> Result<Vec<Found>> {
        if let [key] = *keys {
            let found = self.find(key, &[])?.into_iter();
            return Ok(found
                .map(|(reader, partition, row)| Found { reader, partition, rows: vec![(row, 0)] })
                .collect());
        }
        let mut unflushed: Vec<_> = (keys.iter().zip(0..))
            .filter_map(|(&key, at)| {
                self.unflushed_row(key).map(|(place, row)| (place, row as u32, at))
            })
            .collect();
        unflushed.sort_by_key(|(place, ..)| {
            (place.partition, place.chunk.times.first, Arc::as_ptr(place.chunk))
        });
        let mut found = Vec::new();
        for same in unflushed.chunk_by(|a, b| Arc::ptr_eq(a.0.chunk, b.0.chunk)) {
            found.extend(self.test(
                &same[0].0,
                same.iter().map(|&(_, row, at)| (row, at)).collect(),
                keys,
            )?);
        }

        let within = |range: &KeyRange| {
            let start = keys.partition_point(|&key| key < range.min.as_ref());
            start..keys.partition_point(|&key| key <= range.max.as_ref())
        };
        let mut tasks = Vec::new();
        for segment in self.segments_with(|range| !within(range).is_empty()) {
            for chunk in segment.chunks()? {
                let span = within(&chunk.keys);
                let starts = span.clone().step_by(MAX_KEYS_PER_TASK);
                let parts = starts.map(|start| start..span.end.min(start + MAX_KEYS_PER_TASK));
                tasks.extend(parts.map(|part| (segment, chunk, part)));
            }
        }
        let store = &self.view.version.store;
        let find_in = |(segment, chunk, span): (_, &Arc<Chunk>, Range<usize>)| {
            let candidates = chunk.rows_with_each(&keys[span.clone()], Reuse::Likely, false)?;
            let rows: Vec<_> = candidates
                .iter()
                .map(|&(at, row)| (row as u32, (span.start + at) as u32))
                .collect();
            if store.is_remote() && !rows.is_empty() {
                self.fetch_ahead(
                    segment,
                    chunk,
                    &Vec::from_iter(rows.iter().map(|row| row.0)),
                    &[],
                )?;
            }
            self.test(&Place::sealed(segment, chunk), rows, keys)
        };
        let sealed = store
            .overlapping(|| parallel::try_map_if(keys.len() >= PARALLEL_KEYS, tasks, find_in))?;
        found.extend(sealed.into_iter().flatten());
        Ok(found)
    }

    /// Keeps those of some rows that match. Each comes with the position of its key.
    fn test(
        &self,
        place: &Place<'_>,
        rows: Vec<(u32, u32)>,
        keys: &[KeyRef<'_>],
    ) -> Result<Option<Found>> {
        if rows.is_empty() {
            return Ok(None);
        }
        let (offsets, keys): (Vec<_>, Vec<_>) =
            rows.iter().map(|&(row, at)| (row, keys[at as usize])).unzip();
        let Matching { reader, rows: matching } =
            self.matching_among(place.segment, place.chunk, &offsets, &keys)?;
        let rows = matching.select(rows);
        Ok((!rows.is_empty()).then_some(Found { reader, partition: place.partition, rows }))
    }

    /// Which of a few rows match, counted from 0. Each is judged by its key.
    pub fn matching_among(
        &self,
        segment: Option<&Segment>,
        chunk: &Arc<Chunk>,
        rows: &[u32],
        keys: &[KeyRef<'_>],
    ) -> Result<Matching> {
        let flushed =
            self.view.flushed_reader(segment, chunk, self.writes_through(), Reuse::Likely)?;
        let Matching { reader, rows: visible } =
            self.visible_among(segment, flushed, rows, keys)?;
        let some = SomeRows(&reader, rows);
        let passing = |predicate: &crate::filter::Predicate| {
            predicate.evaluate(rows.len(), &|field| some.span(field, 0..rows.len())).map(Mask::Bits)
        };
        let rows = visible.and_then(|| self.predicate().map_or(Ok(Mask::All), passing))?;
        Ok(Matching { reader, rows })
    }

    /// As [`matching_among`](Self::matching_among), without the filter.
    pub(super) fn visible_among(
        &self,
        segment: Option<&Segment>,
        flushed: Reader,
        rows: &[u32],
        keys: &[KeyRef<'_>],
    ) -> Result<Matching> {
        let (view, through, chunk) = (&self.view, self.writes_through(), &*flushed.chunk);
        let written = |row: u32| Ok(Timestamp(chunk.timestamps_at(&[row])?[0]));
        let mut deleted = Vec::new();
        for (at, (&row, &key)) in rows.iter().zip(keys).enumerate() {
            let in_logs = |segment: &Segment| {
                let (version, place) = (&view.version, (chunk, row as usize));
                segment.last_delete(
                    || version.level_zero(),
                    version.catalog.flushed,
                    place,
                    key,
                    through,
                )
            };
            let last = segment
                .map(in_logs)
                .transpose()?
                .flatten()
                .max(view.last_unflushed_write(key, through));
            if let Some(last) = last.filter(|&last| chunk.times.first < last)
                && (chunk.times.last < last || written(row)? < last)
            {
                deleted.push(at as u32);
            }
        }
        if deleted.len() == rows.len() {
            return Ok(Matching { reader: flushed, rows: Mask::None });
        }
        let undeleted = Mask::All.without(rows.len(), deleted);
        let hits = Hits::of_keys(view.growing(), rows, keys, through, written, chunk.times.last)?;
        let reader = flushed.under(Overlay::of_some_rows(&hits)?);
        let (visibility, some) = (self.visibility(), SomeRows(&reader, rows));
        let rows = (undeleted.and_then(|| visibility.written(&some, 0..rows.len()))?)
            .and_then(|| visibility.unexpired(&some, 0..rows.len()))?;
        Ok(Matching { reader, rows })
    }

    /// The last unflushed row of a key, if that is in scope.
    fn unflushed_row(&self, key: KeyRef<'_>) -> Option<(Place<'_>, usize)> {
        let through = self.writes_through();
        let inserted_in =
            |growing: &Growing| Some(growing.inserted_keys()?.last_row_with(key, through)?.2);
        let (growing, inserted) = self
            .view
            .growing()
            .iter()
            .filter_map(|own| Some((own, inserted_in(own)?)))
            .max_by_key(|own| own.1)?;
        growing.segments().find_map(|(partition, rows)| {
            let (position, row, at) = rows.last_row_with(key, through)?;
            let is_wanted = at == inserted && self.is_in_scope(rows.id(partition), partition);
            is_wanted
                .then(|| (Place { segment: None, partition, chunk: &rows.chunks[position] }, row))
        })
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
            cold.extend(chunks.map(|chunk| (segment, chunk)));
        }
        if cold.is_empty() {
            return Ok(());
        }
        let fetch = |&(segment, chunk): &(&Segment, &Arc<Chunk>)| {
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
        chunk: &Arc<Chunk>,
        rows: &[u32],
        fields: &[Field],
    ) -> Result<()> {
        let (schema, version) = (self.view.schema(), &self.view.version);
        let mut deletes = segment.deletes_with(version.level_zero());
        deletes.retain(|source| source.may_hit(chunk.times, &chunk.keys));
        let is_settled =
            self.visibility().all_written_and_unexpired(&Reader::new(chunk.clone(), Reuse::Likely));
        let timestamp = (!is_settled || !deletes.is_empty()).then(Field::timestamp);
        let ttl = schema.ttl_field().filter(|ttl| !is_settled && !fields.contains(ttl));
        // The keys are fetched by looking for them.
        let wanted = fields.iter().filter(|field| field.id() != schema.key().id());
        let wanted: Vec<_> = wanted.chain(ttl).chain(&timestamp).collect();
        deletes.retain(|source| !source.is_loaded());
        if deletes.is_empty() {
            return chunk.fetch_ahead(&wanted, rows);
        }
        let load = || parallel::try_map(&deletes, |d| unless_damaged(d.load()));
        let (columns, deletes) =
            version.store.overlapping(|| parallel::join(|| chunk.fetch_ahead(&wanted, rows), load));
        columns.and(deletes.map(drop))
    }
}

impl<'a> Place<'a> {
    fn sealed(segment: &'a Segment, chunk: &'a Arc<Chunk>) -> Self {
        Self { segment: Some(segment), partition: segment.info.partition_id(), chunk }
    }
}
