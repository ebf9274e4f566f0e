//! The rows that may differ between two reads, found at a cost that follows their number.
//!
//! Only four things change what a read sees of a row: its write, a patch, a delete, and its expiry.
//! Each has times or bounds in the metadata, which rule out most segments and chunks unread.

use std::sync::Arc;

use crate::error::Result;
use crate::query::{AnySegment, Located, Selector, View};
use crate::segment::patches::Span;
use crate::segment::{Chunk, Columns, DeleteSource, Growing, Reuse, Segment};
use crate::visibility::{Mask, RowStats};

/// What has happened between two reads of the same segments.
pub(super) struct Interval {
    pub before: Selector,
    pub after: Selector,
    /// The writes that only the second has.
    span: Span,
    /// Those of its deletes that are in no segment's own logs.
    loose_deletes: Vec<DeleteSource>,
}

/// Rows of one chunk. Each list ascends.
pub(super) struct Suspects {
    pub all: Vec<u32>,
    pub patched: Vec<u32>,
    /// Their keys have been deleted, or written again.
    pub hit: Vec<u32>,
}

impl Interval {
    pub fn new(before: Selector, after: Selector) -> Result<Self> {
        let (view, span) = (&after.view, Span(before.writes_through(), after.writes_through()));
        let in_level_zero = view.version.level_zero().flat_map(Segment::delta_logs);
        let unflushed = view.growing().iter().flat_map(Growing::delete_sources);
        let loose_deletes = deletes_within(view, span, in_level_zero.chain(unflushed))?;
        Ok(Self { before, after, span, loose_deletes })
    }

    /// False if metadata alone shows that the reads agree on a segment.
    pub fn may_concern(&self, segment: &AnySegment) -> bool {
        let view = &self.after.view;
        let (Some(sealed), Some(rows)) = (segment.as_sealed(), view.stats(segment)) else {
            return true;
        };
        self.span.meets(rows.times())
            || sealed.info.deltas.iter().any(|log| self.span.meets(log.times))
            || sealed.may_be_hit_by(&self.loose_deletes)
            || self.may_differ_in_expiry(&rows)
    }

    /// Its deletes that may hit a segment.
    pub fn deletes_for(&self, segment: &AnySegment) -> Result<Arc<[DeleteSource]>> {
        let own = segment.as_sealed().into_iter().flat_map(Segment::delta_logs);
        let own = deletes_within(&self.after.view, self.span, own)?;
        Ok(own.into_iter().chain(self.loose_deletes.iter().cloned()).collect())
    }

    pub fn suspects(&self, located: &Located, deletes: &[DeleteSource]) -> Result<Suspects> {
        let (Located { segment, chunk }, view) = (located, &self.after.view);
        let mut hits =
            chunk.hits_by(view.growing().iter().flat_map(Growing::patches), self.span)?;
        if let Some(sealed) = segment.as_sealed() {
            hits.extend(sealed.hits_on(chunk, self.span)?);
        }
        let patched =
            ascending(hits.iter().flat_map(|hits| &hits.pairs).map(|pair| pair.0).collect());
        let hit: Vec<_> =
            chunk.find_row_deletes(deletes)?.iter().map(|delete| delete.row).collect();
        let (written, expired) = (chunk.rows_written_within(self.span)?, self.expiring(located)?);
        Ok(Suspects {
            all: ascending([&written[..], &expired, &patched, &hit].concat()),
            patched,
            hit,
        })
    }

    fn may_differ_in_expiry(&self, rows: &impl RowStats) -> bool {
        let both = [self.before.visibility(), self.after.visibility()];
        !both.iter().all(|read| read.none_expired(rows))
            && !both.iter().all(|read| read.all_expired(rows))
    }

    /// Rows, among which are all that have expired for just one of the reads. That can be the first,
    /// if the clock has been put back.
    fn expiring(&self, Located { segment, chunk }: &Located) -> Result<Vec<u32>> {
        let view = &self.after.view;
        let both = [self.before.visibility(), self.after.visibility()];
        if both.iter().all(|read| !read.has_expiry()) {
            return Ok(Vec::new());
        }
        let rows = view.reader(segment.as_sealed(), chunk, self.span.1, Reuse::Likely)?;
        if !self.may_differ_in_expiry(&rows) {
            return Ok(Vec::new());
        }
        let listed = both[0].expiries_between(&both[1]).and_then(|spans| {
            let each =
                spans.into_iter().map(|(field, after, by)| rows.rows_expiring(field, after, by));
            each.collect::<Option<Vec<_>>>()
        });
        if let Some(listed) = listed {
            return Ok(listed.concat());
        }
        let [before, after] = both.map(|read| read.unexpired(&rows, 0..chunk.rows));
        let differing = &before?.into_bits(chunk.rows) ^ &after?.into_bits(chunk.rows);
        Ok(differing.set_indices_u32().collect())
    }
}

fn ascending(mut rows: Vec<u32>) -> Vec<u32> {
    // The stable sort merges the runs that it finds.
    rows.sort();
    rows.dedup();
    rows
}

/// Some deletes, less those outside a span of time, which would each be looked for to no purpose.
fn deletes_within(
    view: &View,
    span: Span,
    sources: impl Iterator<Item = DeleteSource>,
) -> Result<Vec<DeleteSource>> {
    let narrowed = |source: DeleteSource| {
        if span.covers(source.times()) {
            return Ok(Some(source));
        }
        let set = source.load()?;
        let all = Columns::of_keys(view.schema(), set.keys.to_array(), set.timestamps.clone())?;
        let within = all.filter(Mask::of_values(&set.timestamps, |at| span.contains(at)))?;
        Ok(Chunk::in_memory(within).map(DeleteSource::Chunk))
    };
    let recent = sources.filter(|source| span.meets(source.times()));
    recent.filter_map(|source| narrowed(source).transpose()).collect()
}
