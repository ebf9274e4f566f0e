//! Choosing which small segments to merge.

use std::sync::Arc;

use crate::segment::SegmentInfo;

pub(super) fn is_small(bytes: u64, max_bytes: u64) -> bool {
    bytes < max_bytes.div_ceil(2)
}

/// Groups of two or more small segments whose merging leaves at most `allowed` small ones.
pub(super) fn group_small(
    segments: Vec<Arc<SegmentInfo>>,
    max_bytes: u64,
    allowed: usize,
) -> Vec<Vec<Arc<SegmentInfo>>> {
    let mut small: Vec<_> = segments.into_iter().map(|info| (info.memory_bytes(), info)).collect();
    small.retain(|(bytes, _)| is_small(*bytes, max_bytes));
    small.sort_by_key(|(bytes, _)| *bytes);

    let (mut groups, mut small_outputs, mut rest) = (Vec::new(), 0, &small[..]);
    while rest.len() + small_outputs > allowed {
        let Some((count, bytes)) = most_alike(rest.iter().map(|(bytes, _)| *bytes), max_bytes)
        else {
            break;
        };
        groups.push(rest[..count].iter().map(|(_, info)| info.clone()).collect());
        small_outputs += usize::from(is_small(bytes, max_bytes));
        rest = &rest[count..];
    }
    groups
}

/// Of ascending sizes, how many to merge from the start, and their total: the run in which the
/// largest member has the least share. Rows are then rewritten only when their segment grows by as
/// large a factor as can be had, which keeps write amplification logarithmic.
fn most_alike(sizes: impl Iterator<Item = u64>, max_bytes: u64) -> Option<(usize, u64)> {
    let runs = sizes.zip(1..).scan(0, |total, (largest, count)| {
        *total += largest;
        (*total <= max_bytes).then_some((largest as f64 / *total as f64, count, *total))
    });
    runs.skip(1).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, count, total)| (count, total))
}
