//! One page of deltas that can be read in parts.
//!
//! Milvus 2.3 drops the first value of every page of deltas but the first, so a column may have only
//! one. Its directory then lists runs of whole blocks, each with the value that it starts from.

use arrow::buffer::Buffer;

use super::Encoding;
use super::directory::Entry;
use super::encoding::{Word, delta};
use super::page_writer::data_page_header;
use super::paging::Cut;
use super::stored::{Physical, StoredColumn, Values, typed};
use crate::binlog::limits::Budget;
use crate::error::Result;

pub(super) struct DeltaRuns {
    pub page_header: Vec<u8>,
    pub body: Vec<u8>,
    /// As a directory has them.
    pub entries: Vec<Entry>,
    pub first_values: Vec<i64>,
}

impl DeltaRuns {
    /// Every run but the last is of whole blocks, and that has at least two values.
    pub fn write(physical: Physical, values: &Buffer, runs: &[Cut]) -> Self {
        match physical {
            Physical::Int32 => Self::of(&typed::<i32>(values), runs),
            _ => Self::of(&typed::<i64>(values), runs),
        }
    }

    fn of<T: Word>(values: &[T], runs: &[Cut]) -> Self {
        let (mut body, mut entries) = (Vec::new(), vec![Entry::default()]);
        delta::put_header(values, &mut body);
        let base = body.len();
        for Cut { rows, .. } in runs {
            debug_assert!(rows.start.is_multiple_of(delta::block_size::<T>()));
            let start = body.len();
            // Its last delta leads to the first value of the next run.
            delta::put_blocks(&values[rows.start..values.len().min(rows.end + 1)], &mut body);
            let (end_row, end_byte) = (rows.end as u32, (body.len() - base) as u32);
            entries.push(Entry { end_row, end_byte, crc32: crc32fast::hash(&body[start..]) });
        }
        let (mut page_header, sizes) = (Vec::new(), (body.len(), body.len()));
        data_page_header(values.len(), Encoding::DELTA_BINARY_PACKED, sizes, &mut page_header);
        let first_values = runs.iter().map(|run| values[run.rows.start].sign_extend()).collect();
        Self { page_header, body, entries, first_values }
    }
}

/// Whole blocks of deltas, and the value that they start from.
pub(super) struct Run<'a> {
    pub bytes: &'a [u8],
    pub first: i64,
    pub rows: usize,
}

/// The values of runs that have so many `rows` between them.
pub(super) fn read_runs<'a>(
    physical: Physical,
    runs: impl Iterator<Item = Run<'a>>,
    rows: usize,
    budget: &mut Budget,
) -> Result<StoredColumn> {
    fn decode<'a, T: Word>(runs: impl Iterator<Item = Run<'a>>, rows: usize) -> Result<Buffer> {
        let mut values = Vec::<T>::with_capacity(rows);
        for run in runs {
            delta::decode_blocks(run.bytes, run.first, run.rows, &mut values)?;
        }
        Ok(Buffer::from_vec(values))
    }
    budget.spend_rows(rows)?;
    budget.spend(rows, physical.row_cost())?;
    let values = match physical {
        Physical::Int32 => decode::<i32>(runs, rows)?,
        _ => decode::<i64>(runs, rows)?,
    };
    Ok(StoredColumn { physical, rows, nulls: None, values: Values::Fixed(values) })
}
