//! Cutting a column into pages.

use std::ops::Range;

use super::stored::{StoredColumn, Values};

/// A page ends once its rows take this much decoded. Reading one row costs a page, and below this
/// size zstd finds too little to share between rows.
pub(crate) const PAGE_BYTES: usize = 16 << 10;
/// A page of dictionary indices is far smaller than its values, so it takes more of them.
const INDEXED_PAGE_BYTES: usize = 4 * PAGE_BYTES;
const MAX_PAGE_ROWS: usize = 4096;
/// Fewer numbers than this at the end of a column join the page before them.
const MIN_PAGE_NUMBERS: usize = 64;

/// How a column is laid out.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Paging {
    /// One page, for a column that is only ever read whole.
    Whole,
    /// Small pages, and a directory that finds them by row.
    ByRow,
    /// The same for sorted keys, whose pages the directory also finds by key.
    ByKey,
}

/// The rows of a page, and the positions of those that are not NULL among the column's values.
pub(super) struct Cut {
    pub rows: Range<usize>,
    pub values: Range<usize>,
}

impl Cut {
    pub fn whole(column: &StoredColumn) -> Self {
        let nulls = column.nulls.as_ref().map_or(0, |nulls| nulls.null_count());
        Self { rows: 0..column.rows, values: 0..column.rows - nulls }
    }

    /// Small pages that between them have every row.
    pub fn small(column: &StoredColumn, has_dictionary: bool) -> Vec<Self> {
        let page_bytes = if has_dictionary { INDEXED_PAGE_BYTES } else { PAGE_BYTES };
        let row_cost = column.physical.row_cost();
        let most_rows = (page_bytes / row_cost).clamp(1, MAX_PAGE_ROWS);
        let (mut cuts, mut row, mut value) = (Vec::new(), 0, 0);
        while row < column.rows {
            let left = column.rows - row;
            let rows = match &column.values {
                Values::Cells(cells) => {
                    let lengths = cells.value_offsets()[value..].windows(2);
                    let mut lengths = lengths.map(|ends| (ends[1] - ends[0]) as usize);
                    let mut bytes = 0;
                    let fitting = (row..row + left.min(most_rows)).take_while(|&row| {
                        let has_room = bytes < page_bytes;
                        let is_valid = column.nulls.as_ref().is_none_or(|n| n.is_valid(row));
                        bytes += row_cost + if is_valid { lengths.next().unwrap_or(0) } else { 0 };
                        has_room
                    });
                    fitting.count()
                }
                _ if row_cost <= size_of::<u64>() && left < most_rows + MIN_PAGE_NUMBERS => left,
                _ => left.min(most_rows),
            };
            let nulls = column.nulls.as_ref().map_or(0, |n| n.slice(row, rows).null_count());
            cuts.push(Self { rows: row..row + rows, values: value..value + rows - nulls });
            (row, value) = (row + rows, value + rows - nulls);
        }
        cuts
    }
}
