//! Which rows of a chunk a query matches: those that are visible, and pass its filter.

use std::ops::{Bound, Range};
use std::sync::Arc;

use arrow::array::BooleanBufferBuilder;

use super::{AnySegment, Snapshot, View};
use crate::error::{Error, ErrorKind, Result};
use crate::filter::{Filter, Predicate};
use crate::schema::{Field, Value};
use crate::segment::keys::{is_above, is_below};
use crate::segment::{Chunk, ChunkSpan, KeyRef, ReadOnce, Segment, SegmentInfo};
use crate::storage::Lock;
use crate::time::Moment;
use crate::visibility::{Mask, RowStats, Visibility};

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
    pub keeps_columns: Keeping,
    _pin: Option<Arc<Lock>>,
}

/// Whether the columns that a selector tests are kept for other reads.
#[derive(Clone, Copy)]
pub(crate) enum Keeping {
    Always,
    /// Keeping a column takes memory that has never been touched, which costs as much as decoding
    /// it. That is wasted on a process that asks one question.
    FromSecondPass,
    Never,
}

/// A chunk, and the segment that it is in.
#[derive(Clone)]
pub(crate) struct Located {
    pub segment: Arc<AnySegment>,
    pub chunk: Arc<Chunk>,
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
            keeps_columns: Keeping::Always,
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

    pub(super) fn visibility(&self) -> Visibility<'_> {
        self.view.visibility(self.at)
    }

    pub(super) fn predicate(&self) -> Option<&Predicate> {
        self.predicate.as_ref()
    }

    pub(super) fn is_in_scope(&self, id: i64, partition: i64) -> bool {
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
                && !segment.summary().is_some_and(|rows| visibility.all_expired(rows))
        });
        segments
    }

    /// Whether a segment's summary shows that all its rows pass the filter, or that none does.
    fn verdict_on(&self, segment: &AnySegment) -> Option<bool> {
        let Some(predicate) = &self.predicate else { return Some(true) };
        let rows = segment.summary()?;
        predicate.verdict(rows.rows(), &|id| rows.bounds(self.view.schema().field_by_id(id)?))
    }

    /// Whether metadata alone shows that every row of a segment matches.
    pub fn matches_all(&self, segment: &AnySegment) -> bool {
        self.verdict_on(segment) == Some(true) && self.view.is_all_visible(segment, self.at)
    }

    /// The chunks of some segments, in the same order.
    pub fn chunks_of(&self, segments: Vec<AnySegment>) -> Result<Vec<Located>> {
        let sealed = segments.iter().filter_map(AnySegment::as_sealed);
        let infos: Vec<_> = sealed.map(|segment| segment.info.clone()).collect();
        SegmentInfo::preload(&*self.view.version.store.storage, &infos);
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

    pub fn matching(&self, Located { segment, chunk }: &Located) -> Result<Mask> {
        let segment = segment.as_sealed();
        let bounds = |id| chunk.bounds(self.view.schema().field_by_id(id)?);
        let predicate = match self.predicate.as_ref().map(|p| (p, p.verdict(chunk.rows, &bounds))) {
            Some((_, Some(false))) => return Ok(Mask::None),
            Some((predicate, None)) => predicate,
            _ => return self.test(segment, chunk, 0..chunk.rows, None),
        };
        let spans = match predicate.key_ranges() {
            Some(ranges) => key_spans(chunk, ranges)?,
            None => None,
        };
        let Some(spans) = spans else {
            return self.test(segment, chunk, 0..chunk.rows, Some(predicate));
        };
        if spans.is_empty() {
            return Ok(Mask::None);
        }
        let mut bits = BooleanBufferBuilder::new(chunk.rows);
        for span in spans {
            bits.append_n(span.start - bits.len(), false);
            self.test(segment, chunk, span.clone(), Some(predicate))?
                .append_to(&mut bits, span.len());
        }
        bits.append_n(chunk.rows - bits.len(), false);
        Ok(Mask::Bits(bits.finish()))
    }

    fn test(
        &self,
        segment: Option<&Segment>,
        chunk: &Chunk,
        span: Range<usize>,
        predicate: Option<&Predicate>,
    ) -> Result<Mask> {
        let visibility = self.view.visibility(self.at);
        let deleted = || self.view.deleted(segment, chunk);
        // A few rows found by key are no pass over the chunk, and may well be asked for again.
        let is_read_once = span.len() == chunk.rows
            && match self.keeps_columns {
                Keeping::Always => false,
                Keeping::FromSecondPass => chunk.starts_first_long_pass(),
                Keeping::Never => true,
            };
        let visible = match is_read_once {
            true => visibility.visible(&ReadOnce(chunk), span.clone(), deleted)?,
            false if span.len() == chunk.rows => {
                visibility.visible(chunk, span.clone(), deleted)?
            }
            false => {
                let (part, all) = (ChunkSpan { chunk, span: span.clone() }, 0..span.len());
                (visibility.written(&part, all.clone())?)
                    .and_then(|| visibility.unexpired(&part, all))?
                    .and_then(|| Ok(visibility.undeleted(&*deleted()?, span.clone())))?
            }
        };
        let Some(predicate) = predicate else { return Ok(visible) };
        let column = |field: &Field| match is_read_once {
            true => chunk.column_once(field),
            false => chunk.column_span(field, span.clone()),
        };
        visible.and_then(|| predicate.evaluate(span.len(), &column).map(Mask::Bits))
    }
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
