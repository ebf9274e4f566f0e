//! Which rows of a chunk a query matches: those that are visible, and pass its filter.

use std::ops::{Bound, Range};
use std::sync::Arc;

use arrow::array::BooleanBufferBuilder;

use super::{AnySegment, Snapshot, View};
use crate::error::{Error, ErrorKind, Result};
use crate::filter::{Filter, Predicate};
use crate::schema::Value;
use crate::segment::keys::{is_above, is_below};
use crate::segment::{Chunk, KeyRef, Segment};
use crate::storage::Lock;
use crate::time::Moment;
use crate::visibility::{Mask, RowStats};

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
    _pin: Option<Arc<Lock>>,
}

/// A chunk, and the segment that it is in.
#[derive(Clone)]
pub(crate) struct Located {
    pub part: Arc<AnySegment>,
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

    fn is_in_scope(&self, id: i64, partition: i64) -> bool {
        self.partitions.as_ref().is_none_or(|partitions| partitions.contains(&partition))
            && self.segments.as_ref().is_none_or(|segments| segments.binary_search(&id).is_ok())
    }

    /// The chunks in scope, in storage order.
    pub fn chunks(&self) -> Vec<Located> {
        let parts = match &self.segments {
            Some(ids) => self.view.parts_among(ids),
            None => self.view.parts().collect(),
        };
        let parts = parts.into_iter().filter(|part| self.is_in_scope(part.id(), part.partition()));
        let mut chunks = Vec::new();
        for part in parts.map(Arc::new) {
            let locate = |chunk: &Arc<Chunk>| Located { part: part.clone(), chunk: chunk.clone() };
            chunks.extend(part.chunks().iter().map(locate));
        }
        chunks
    }

    pub fn matching(&self, Located { part, chunk }: &Located) -> Result<Mask> {
        let segment = part.as_sealed();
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

    /// The matching row with a key. At most one row of a key is visible at any time.
    pub fn find(&self, key: KeyRef<'_>) -> Result<Option<(&Chunk, usize)>> {
        let growing = self.view.growing.iter().flat_map(|growing| &growing.segments);
        let growing = growing.filter(|(partition, rows)| self.is_in_scope(rows.id(), **partition));
        let growing = growing.flat_map(|(_, rows)| &rows.chunks).map(|chunk| (None, chunk));
        let sealed = self.view.version.sealed.iter();
        let sealed = sealed.filter(|s| self.is_in_scope(s.info.id(), s.info.partition_id()));
        let sealed =
            sealed.flat_map(|s| s.chunks_near(key).iter().map(move |chunk| (Some(s), chunk)));
        // Newest first, since a read of the present can stop there.
        for (segment, chunk) in sealed.chain(growing).rev() {
            if !chunk.keys.contains(key) || !chunk.may_contain([key].into_iter())? {
                continue;
            }
            let index = chunk.key_index()?;
            for row in index.sorted.span_of(key).rev().map(|at| index.row(at)) {
                if self.test(segment, chunk, row..row + 1, self.predicate.as_ref())?.contains(0) {
                    return Ok(Some((chunk, row)));
                }
            }
        }
        Ok(None)
    }

    fn test(
        &self,
        segment: Option<&Segment>,
        chunk: &Chunk,
        span: Range<usize>,
        predicate: Option<&Predicate>,
    ) -> Result<Mask> {
        let visibility = self.view.visibility(self.at);
        let visible =
            visibility.visible(chunk, span.clone(), || self.view.deleted(segment, chunk))?;
        let Some(predicate) = predicate else { return Ok(visible) };
        visible.and_then(|| {
            predicate
                .evaluate(span.len(), &|field| chunk.column_span(field, span.clone()))
                .map(Mask::Bits)
        })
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
    let index = chunk.key_index()?;
    let span = |low: &Bound<Value>, high: &Bound<Value>| {
        index.sorted.span(key_bound(low), key_bound(high))
    };
    let mut spans: Vec<_> = match ranges {
        [(low, _), .., (_, high)] if ranges.len() > MAX_SPANS => vec![span(low, high)],
        few => few.iter().map(|(low, high)| span(low, high)).collect(),
    };
    spans.retain(|span| !span.is_empty());
    Ok(Some(spans))
}

fn key_bound(bound: &Bound<Value>) -> Bound<KeyRef<'_>> {
    match bound {
        Bound::Included(value) => KeyRef::of(value).map_or(Bound::Unbounded, Bound::Included),
        Bound::Excluded(value) => KeyRef::of(value).map_or(Bound::Unbounded, Bound::Excluded),
        Bound::Unbounded => Bound::Unbounded,
    }
}
