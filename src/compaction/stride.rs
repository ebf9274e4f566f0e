//! How a sort or a mix can read the deletes in its L0 segments only once.
//!
//! It goes through all its inputs in order of key, and the logs of an L0 segment follow each other
//! in that order too. So each is read once, if the cache holds those that one step meets.

use std::sync::Arc;

use super::Plan;
use crate::segment::{ChunkLimits, SPAN_ROWS, SegmentInfo};

/// How many keys of an input are joined with the deletes in one step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stride {
    Chunk,
    Span,
}

impl Stride {
    /// The longest at which a plan's deletes are read once, if they are at any.
    pub fn of(plan: &Plan, memory_budget: u64) -> Option<Self> {
        [Self::Chunk, Self::Span].into_iter().find(|stride| stride.suits(plan, memory_budget))
    }

    /// Keys are taken to be spread evenly. A wrong guess costs only time.
    pub fn suits(self, plan: &Plan, memory_budget: u64) -> bool {
        let logs = || plan.level_zero.iter().flat_map(|l0| &l0.deltas);
        let rows = match self {
            Self::Chunk => ChunkLimits::DEFAULT.rows,
            // A span can drop rows, but not carry later deletes along.
            Self::Span if logs().any(|log| plan.horizon() < log.times.last) => return false,
            Self::Span => SPAN_ROWS,
        };
        let steps = |input: &Arc<SegmentInfo>| match input.is_sorted() {
            true => input.num_of_rows().div_ceil(rows as u64).max(1),
            false => 1,
        };
        let all = loaded_bytes(&plan.level_zero);
        let within_step = all / plan.inputs.iter().map(steps).min().unwrap_or(1);
        let largest = |l0: &Arc<SegmentInfo>| l0.deltas.iter().map(|log| log.loaded_bytes()).max();
        let met = plan.level_zero.iter().filter_map(largest).fold(within_step, u64::saturating_add);
        // The rest of the cache is for the keys of the chunks that are being loaded.
        met.min(all) <= rewrite_cache_bytes(memory_budget) / 3 * 2
    }
}

/// The cache of a sort or a mix.
pub(super) fn rewrite_cache_bytes(memory_budget: u64) -> u64 {
    memory_budget / 8
}

/// About the heap that the deletes of some segments take.
pub(super) fn loaded_bytes(segments: &[Arc<SegmentInfo>]) -> u64 {
    let logs = segments.iter().flat_map(|info| &info.deltas);
    logs.map(|log| log.loaded_bytes()).fold(0, u64::saturating_add)
}
