//! Dealing segments out to partitions, and what can be said of their rows before a scan.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use arrow::datatypes::DataType;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Statistics};

use super::pushdown::Request;
use crate::SegmentView;

/// A guess at the bytes of a string, a list or a sparse vector.
const VARIABLE_WIDTH: usize = 32;

/// The rows of a segment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub rows: u64,
    /// Otherwise some may be dead.
    pub is_exact: bool,
}

impl Size {
    pub fn of(segment: &SegmentView) -> Self {
        Self { rows: segment.num_of_rows(), is_exact: segment.is_all_visible() }
    }

    pub fn total(sizes: impl IntoIterator<Item = Self>) -> Self {
        sizes.into_iter().fold(Self { rows: 0, is_exact: true }, |total, size| Self {
            rows: total.rows.saturating_add(size.rows),
            is_exact: total.is_exact && size.is_exact,
        })
    }

    /// DataFusion answers `count(*)` from an exact row count, without a scan.
    pub fn statistics(self, request: &Request) -> Statistics {
        let rows = usize::try_from(self.rows).unwrap_or(usize::MAX);
        let is_cut = request.filter.is_some() || request.limit.is_some_and(|limit| limit < rows);
        let fields = request.columns.fields();
        let column = |field: &arrow::datatypes::FieldRef| ColumnStatistics {
            null_count: if field.is_nullable() { Precision::Absent } else { Precision::Exact(0) },
            ..ColumnStatistics::new_unknown()
        };
        let row_bytes: usize = fields.iter().map(|field| width(field.data_type())).sum();
        Statistics {
            num_rows: match self.is_exact && !is_cut {
                true => Precision::Exact(rows),
                false => Precision::Inexact(rows),
            },
            total_byte_size: Precision::Inexact(rows.saturating_mul(row_bytes)),
            column_statistics: fields.iter().map(column).collect(),
        }
    }
}

fn width(data_type: &DataType) -> usize {
    match data_type {
        DataType::Boolean => 1,
        DataType::FixedSizeBinary(bytes) => *bytes as usize,
        DataType::FixedSizeList(element, count) => *count as usize * width(element.data_type()),
        other => other.primitive_width().unwrap_or(VARIABLE_WIDTH),
    }
}

/// A share for each segment, or if that makes more than `most`, that many of about equal rows.
/// There is always one.
pub(crate) fn deal<T>(mut segments: Vec<(Size, T)>, most: usize) -> Vec<Vec<(Size, T)>> {
    let count = segments.len().min(most).max(1);
    let mut shares: Vec<_> = (0..count).map(|_| Vec::new()).collect();
    let mut lightest: BinaryHeap<_> = (0..count).map(|at| Reverse((0_u64, at))).collect();
    segments.sort_by_key(|(size, _)| Reverse(size.rows));
    for segment in segments {
        if let Some(mut top) = lightest.peek_mut() {
            let Reverse((rows, at)) = &mut *top;
            *rows = rows.saturating_add(segment.0.rows);
            shares[*at].push(segment);
        }
    }
    shares
}
