//! Which rows of a chunk a query matches: those that are visible, and pass its filter.

use std::cell::OnceCell;
use std::ops::{Bound, Range};
use std::sync::Arc;

use arrow::array::BooleanBufferBuilder;

use super::{AnySegment, Located, Snapshot, View};
use crate::error::{Error, ErrorKind, Result};
use crate::filter::{Filter, Predicate};
use crate::schema::{Bounds, Field, Value};
use crate::segment::keys::{is_above, is_below};
use crate::segment::{Chunk, Key, KeyRef, Keys, Reader, Reuse, SegmentInfo};
use crate::storage::Lock;
use crate::time::{Moment, Timestamp};
use crate::visibility::{Mask, RowStats, Rows, Visibility};

/// Up to this many rows of a chunk are judged by their keys. That takes about as long as one pass
/// over a column, and unlike a pass it takes no longer after each write.
pub(crate) const FEW_ROWS: usize = 256;

/// A pass over fewer rows than this is not worth handing to other threads.
const PARALLEL_ROWS: usize = 1 << 16;

/// Past this many key ranges in a chunk, one pass over all that they span is quicker.
const MAX_SPANS: usize = 16;

type ValueRange = (Bound<Value>, Bound<Value>);

/// A query's conditions, bound to a view and a moment.
pub(crate) struct Selector {
    pub view: Arc<View>,
    at: Moment,
    predicate: Option<Predicate>,
    partitions: Option<Vec<i64>>,
    /// Ascending.
    segments: Option<Vec<i64>>,
    /// Of the columns that a pass over a whole chunk tests.
    pub reuse: Reuse,
    finds_expired_rows: bool,
    _pin: Option<Arc<Lock>>,
}

/// The matching rows of a chunk, and a reader that is right for them.
#[derive(Clone)]
pub(crate) struct Matching {
    pub reader: Reader,
    pub rows: Mask,
}

impl Matching {
    pub fn count(&self) -> usize {
        self.rows.count(self.reader.chunk.rows)
    }
}

impl Selector {
    pub fn new(snapshot: &Snapshot, filter: Option<&Filter>) -> Result<Self> {
        Ok(Self {
            view: snapshot.view.clone(),
            at: snapshot.moment(),
            predicate: filter
                .map(|filter| Predicate::bind(filter, snapshot.schema()))
                .transpose()?,
            partitions: None,
            segments: None,
            reuse: Reuse::Likely,
            finds_expired_rows: false,
            _pin: snapshot.pin.clone(),
        })
    }

    pub fn within(self, partitions: Option<&[String]>, segments: Option<&[i64]>) -> Result<Self> {
        if let Some(id) = segments.into_iter().flatten().find(|&&id| !self.view.has_segment(id)) {
            let message = format!("the snapshot has no segment {id}");
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        let ids =
            |names: &[String]| names.iter().map(|n| self.view.catalog().partition_id(n)).collect();
        Ok(Self {
            partitions: partitions.map(ids).transpose()?,
            segments: segments.map(Vec::from),
            ..self
        })
    }

    /// For lookups of the last row of a key, expired or not.
    pub fn with_expired_rows(self) -> Self {
        Self { finds_expired_rows: true, ..self }
    }

    pub fn visibility(&self) -> Visibility<'_> {
        let visibility = self.view.visibility(self.at);
        if self.finds_expired_rows { visibility.without_expiry() } else { visibility }
    }

    pub fn writes_through(&self) -> Timestamp {
        self.at.timestamp.min(self.view.last_write)
    }

    pub(super) fn predicate(&self) -> Option<&Predicate> {
        self.predicate.as_ref()
    }

    pub fn is_in_scope(&self, id: i64, partition: i64) -> bool {
        self.partitions.as_ref().is_none_or(|partitions| partitions.contains(&partition))
            && self.segments.as_ref().is_none_or(|segments| segments.binary_search(&id).is_ok())
    }

    /// The segments in scope whose summaries leave room for a match, in storage order.
    pub fn segments(&self) -> Vec<AnySegment> {
        let mut segments = match &self.segments {
            Some(ids) => self.view.segments_among(ids),
            None => self.view.segments().collect(),
        };
        let visibility = self.view.visibility(self.at);
        segments.retain(|segment| {
            self.is_in_scope(segment.id(), segment.partition())
                && self.verdict_on(segment) != Some(false)
                && !self.view.stats(segment).is_some_and(|rows| visibility.all_expired(&rows))
        });
        segments
    }

    /// Whether a segment's summary shows that all its rows pass the filter, or that none does.
    fn verdict_on(&self, segment: &AnySegment) -> Option<bool> {
        let Some(predicate) = &self.predicate else { return Some(true) };
        let rows = self.view.stats(segment)?;
        predicate.verdict(rows.rows(), &|id| self.view.schema().bounds_among(&rows, id))
    }

    /// Whether metadata alone shows that every row of a segment matches.
    pub fn matches_all(&self, segment: &AnySegment) -> bool {
        self.verdict_on(segment) == Some(true) && self.view.is_all_visible(segment, self.at)
    }

    /// Reads at once the descriptions of some segments that are not yet known.
    pub fn preload(&self, segments: &[AnySegment]) {
        let infos = segments.iter().filter_map(AnySegment::as_sealed).map(|segment| &segment.info);
        let unread: Vec<_> = infos.filter(|info| info.known_chunks().is_none()).cloned().collect();
        SegmentInfo::preload(&*self.view.version.store.storage, &unread);
    }

    /// The chunks of some segments, in the same order.
    pub fn chunks_of(&self, segments: Vec<AnySegment>) -> Result<Vec<Located>> {
        self.preload(&segments);
        let mut chunks = Vec::new();
        for segment in segments.into_iter().map(Arc::new) {
            let locate =
                |chunk: &Arc<Chunk>| Located { segment: segment.clone(), chunk: chunk.clone() };
            chunks.extend(segment.chunks()?.iter().map(locate));
        }
        Ok(chunks)
    }

    /// The chunks that may hold a match, in storage order.
    pub fn chunks(&self) -> Result<Vec<Located>> {
        self.chunks_of(self.segments())
    }

    /// Whether a pass over some chunks is worth several threads.
    pub fn is_large(chunks: &[Located]) -> bool {
        chunks.iter().map(|located| located.chunk.rows).sum::<usize>() >= PARALLEL_ROWS
    }

    /// The bounds of the keys that the filter allows.
    pub(super) fn key_hull(&self) -> (Bound<Key>, Bound<Key>) {
        let owned = |bound| key_bound(bound).map(KeyRef::to_key);
        match self.key_ranges().and_then(|ranges| ranges.first().zip(ranges.last())) {
            Some(((low, _), (_, high))) => (owned(low), owned(high)),
            None => (Bound::Unbounded, Bound::Unbounded),
        }
    }

    /// Whether the filter allows several ranges of keys, or none.
    pub(super) fn has_gaps_in_keys(&self) -> bool {
        self.key_ranges().is_some_and(|ranges| ranges.len() != 1)
    }

    fn key_ranges(&self) -> Option<&[ValueRange]> {
        self.predicate.as_ref()?.key_ranges()
    }

    /// The bounds of a field in a chunk, unless unflushed patches may have changed them.
    pub(super) fn bounds(&self, located: &Located, field: &Field) -> Result<Option<Bounds>> {
        Ok(self
            .flushed_reader(located, Reuse::Likely)?
            .bounds(field)
            .filter(|_| !self.view.patches(field)))
    }

    /// Whether a chunk's bounds show that no row passes the filter.
    pub(super) fn rules_out(&self, located: &Located) -> Result<bool> {
        Ok(self.predicate.is_some()
            && self.verdict(&self.flushed_reader(located, Reuse::Likely)?) == Some(false))
    }

    fn flushed_reader(&self, Located { segment, chunk }: &Located, reuse: Reuse) -> Result<Reader> {
        self.view.flushed_reader(segment.as_sealed(), chunk, self.writes_through(), reuse)
    }

    fn verdict(&self, flushed: &Reader) -> Option<bool> {
        let (view, schema) = (&self.view, self.view.schema());
        let is_patched = |id| match schema.field_by_id(id) {
            Some(field) => view.patches(field),
            None => view.patches(&Field::timestamp()),
        };
        let bounds = |id| schema.bounds_among(flushed, id).filter(|_| !is_patched(id));
        self.predicate.as_ref().map_or(Some(true), |own| own.verdict(flushed.rows(), &bounds))
    }

    /// The filter is tested first. Deletes and unflushed patches are then resolved for the whole
    /// chunk only if many rows pass.
    pub fn matching(&self, located: &Located) -> Result<Matching> {
        let (segment, chunk) = (located.segment.as_sealed(), &*located.chunk);
        let mut flushed = self.flushed_reader(located, self.reuse)?;
        let verdict = self.verdict(&flushed);
        let has_expired = self.view.growing().iter().all(|growing| growing.last_patch().is_none())
            && self.visibility().all_expired(&flushed);
        if verdict == Some(false) || has_expired {
            return Ok(Matching { reader: flushed, rows: Mask::None });
        }
        let ranges = self.key_ranges().filter(|_| verdict.is_none());
        let spans = ranges.map(|ranges| key_spans(chunk, ranges)).transpose()?.flatten();
        // A few rows found by key are no pass over the chunk, and may well be asked for again.
        if spans
            .as_ref()
            .is_some_and(|spans| spans.iter().map(Range::len).sum::<usize>() < chunk.rows / 2)
        {
            flushed = flushed.reusing(Reuse::Likely);
        }
        let spans = spans.unwrap_or_else(|| Vec::from_iter(Some(0..chunk.rows)));

        let patched = OnceCell::new();
        let patched = || {
            let reader =
                || self.view.with_unflushed_patches(flushed.clone(), self.writes_through());
            patched.get_or_init(reader).as_ref().map_err(Error::clone)
        };
        let passing = over_spans(chunk, &spans, |span| {
            let Some(predicate) = self.predicate.as_ref().filter(|_| verdict.is_none()) else {
                return Ok(Mask::All);
            };
            let column = |field: &Field| {
                if self.view.patches(field) { patched()? } else { &flushed }
                    .span(field, span.clone())
            };
            predicate.evaluate(span.len(), &column).map(Mask::Bits)
        })?;
        let count = passing.count(chunk.rows);
        if count == 0 {
            return Ok(Matching { reader: flushed, rows: Mask::None });
        }
        if count <= FEW_ROWS && self.view.has_unflushed_writes() {
            let rows: Vec<_> = passing.into_bits(chunk.rows).set_indices_u32().collect();
            let keys = Keys::new(&flushed.take(self.view.schema().key(), &rows)?)?;
            let visible =
                self.visible_among(segment, flushed.clone(), &rows, &Vec::from_iter(keys.iter()))?;
            return Ok(Matching {
                rows: Mask::only(chunk.rows, &visible.rows.select(rows)),
                ..visible
            });
        }
        let (reader, deleted) = (patched()?.clone(), || self.view.deleted(segment, chunk));
        let visible =
            over_spans(chunk, &spans, |span| self.visibility().visible(&reader, span, deleted))?;
        Ok(Matching { reader, rows: passing.and(visible) })
    }

    /// As [`matching`](Self::matching), given the rows that matched in a view whose last write was `since`.
    pub fn matching_again(
        &self,
        located: &Located,
        earlier: &Mask,
        since: Timestamp,
    ) -> Result<Matching> {
        let (segment, chunk) = (located.segment.as_sealed(), &located.chunk);
        let reader = self.view.reader(segment, chunk, self.writes_through(), self.reuse)?;
        let (patched, mut rows) = (reader.rows_patched_after(since), earlier.clone());
        if !patched.is_empty() {
            let passing = |own: &Predicate| {
                own.evaluate(patched.len(), &|field| reader.take(field, &patched)).map(Mask::Bits)
            };
            let passing = self
                .predicate
                .as_ref()
                .map_or(Ok(Mask::All), passing)?
                .select(patched.iter().copied());
            rows =
                rows.without(chunk.rows, patched).or(Mask::only(chunk.rows, &passing)).simplified();
        }
        let visible = || {
            self.visibility().visible(&reader, 0..chunk.rows, || self.view.deleted(segment, chunk))
        };
        Ok(Matching { rows: rows.and_then(visible)?, reader })
    }
}

/// The rows of a chunk that pass a test, which is made of each of some ascending spans.
fn over_spans(
    chunk: &Chunk,
    spans: &[Range<usize>],
    test: impl Fn(Range<usize>) -> Result<Mask>,
) -> Result<Mask> {
    match spans {
        [] => return Ok(Mask::None),
        [all] if all.len() == chunk.rows => return test(all.clone()),
        _ => {}
    }
    let mut bits = BooleanBufferBuilder::new(chunk.rows);
    for span in spans {
        bits.append_n(span.start - bits.len(), false);
        test(span.clone())?.append_to(&mut bits, span.len());
    }
    bits.append_n(chunk.rows - bits.len(), false);
    Ok(Mask::Bits(bits.finish()))
}

/// The ascending spans of rows outside which no key is in any range, or `None` for the whole chunk.
fn key_spans(chunk: &Chunk, ranges: &[ValueRange]) -> Result<Option<Vec<Range<usize>>>> {
    let (min, max) = (chunk.keys.min.as_ref(), chunk.keys.max.as_ref());
    let ranges = &ranges[ranges.partition_point(|(_, high)| is_above(min, key_bound(high)))..];
    let ranges = &ranges[..ranges.partition_point(|(low, _)| !is_below(max, key_bound(low)))];
    let single_key = |(low, high): &'_ ValueRange| matches!(low, Bound::Included(_)) && low == high;
    let keys =
        ranges.iter().filter(|range| single_key(range)).filter_map(|(low, _)| {
            match key_bound(low) {
                Bound::Included(key) => Some(key),
                _ => None,
            }
        });
    let keys: Vec<_> = keys.collect();
    if keys.len() == ranges.len() && (keys.is_empty() || !chunk.may_contain(keys.into_iter())?) {
        return Ok(Some(Vec::new()));
    }
    if !chunk.is_sorted {
        return Ok(None);
    }
    let span = |low, high| chunk.span_between(key_bound(low), key_bound(high));
    let mut spans: Vec<_> = match ranges {
        [(low, _), .., (_, high)] if ranges.len() > MAX_SPANS => vec![span(low, high)?],
        few => few.iter().map(|(low, high)| span(low, high)).collect::<Result<_>>()?,
    };
    spans.retain(|span| !span.is_empty());
    if !spans.is_sorted_by(|a, b| a.end <= b.start) {
        return Err(Error::corrupt("the keys of a chunk are not in the recorded order"));
    }
    Ok(Some(spans))
}

fn key_bound(bound: &Bound<Value>) -> Bound<KeyRef<'_>> {
    match bound {
        Bound::Included(value) => KeyRef::of(value).map_or(Bound::Unbounded, Bound::Included),
        Bound::Excluded(value) => KeyRef::of(value).map_or(Bound::Unbounded, Bound::Excluded),
        Bound::Unbounded => Bound::Unbounded,
    }
}
