//! What a segment's percentiles tell of the life that it has left.

use std::sync::Arc;

use super::triggers::expiry_times;
use crate::schema::Schema;
use crate::segment::windows::{NEVER, TOLERATED_WAIT, written_at};
use crate::segment::{Percentiles, SegmentInfo};

/// A segment is about to be dropped once it is within the last so-manyth of its life.
const LAST_PART: i64 = 8;

/// When the first of a segment's rows expires, and each fifth of them. Between two of these times,
/// rows are taken to expire evenly.
#[derive(Clone, Copy)]
pub(super) struct Lifespan([i64; 6]);

impl Lifespan {
    /// Without percentiles for the present rule, nothing is known to expire.
    pub fn of(schema: &Schema, info: &SegmentInfo) -> Self {
        let times =
            |Percentiles { earliest, fifths: [a, b, c, d, e], .. }| [earliest, a, b, c, d, e];
        Self(expiry_times(schema, info).map_or([NEVER; 6], times))
    }

    pub fn first(self) -> i64 {
        self.0[0]
    }

    pub fn last(self) -> i64 {
        self.0[5]
    }

    /// Whether too few rows expire for that ever to make it due.
    pub fn is_lasting(self) -> bool {
        self.0[1] == NEVER
    }

    /// Whether its rows die so close together that they could be one window.
    pub fn is_narrow(self, horizon: i64) -> bool {
        let middles = self.0.windows(2).map(|fifth| (fifth[0] as f64 + fifth[1] as f64) / 2.0);
        let mean = middles.sum::<f64>() / 5.0;
        self.last() < NEVER && self.last() as f64 - mean <= TOLERATED_WAIT * (mean - horizon as f64)
    }

    pub fn expired_share(self, horizon: i64) -> f64 {
        let passed = |fifth: &[i64]| match (fifth[0], fifth[1]) {
            (_, end) if end <= horizon => 1.0,
            (start, _) if horizon <= start => 0.0,
            (start, end) => horizon.abs_diff(start) as f64 / end.abs_diff(start) as f64,
        };
        self.0.windows(2).map(passed).sum::<f64>() / 5.0
    }
}

pub(super) fn is_about_to_be_dropped(schema: &Schema, info: &SegmentInfo, horizon: i64) -> bool {
    let last = Lifespan::of(schema, info).last();
    let whole_life = last.saturating_sub(written_at(schema, info.times().last));
    last < NEVER && last.saturating_sub(horizon) <= whole_life / LAST_PART
}

/// The size of those segments that expiry will remove or rewrite.
pub(crate) fn expiring_bytes<'a>(
    schema: &Schema,
    segments: impl IntoIterator<Item = &'a Arc<SegmentInfo>>,
) -> u64 {
    let expiring = segments.into_iter().filter(|info| !Lifespan::of(schema, info).is_lasting());
    expiring.map(|info| info.memory_bytes()).sum()
}
