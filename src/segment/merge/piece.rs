//! The output of a merge: which rows make up each chunk, with the columns still to be gathered.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};

use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::columns::column_bytes;
use crate::segment::{Chunk, Pick, gather};
use crate::visibility::RowDelete;

/// The loaded columns of one chunk, in the order of the merge's fields.
pub(super) struct LoadedChunk {
    /// A column of one row stands for every row.
    pub columns: Vec<ArrayRef>,
    /// In order of row.
    pub row_deletes: Vec<RowDelete>,
    pub heap_bytes: u64,
    /// The mean, rounded up.
    pub row_bytes: u64,
}

impl LoadedChunk {
    pub fn new(
        columns: Vec<ArrayRef>,
        row_deletes: Vec<RowDelete>,
        heap_bytes: Option<u64>,
    ) -> Self {
        let sizes = || columns.iter().map(|column| (column_bytes(column), column.len()));
        let row_bytes =
            sizes().map(|(bytes, rows)| bytes.div_ceil(rows) as u64).sum::<u64>().max(1);
        let heap_bytes = heap_bytes.unwrap_or_else(|| sizes().map(|(bytes, _)| bytes as u64).sum());
        Self { columns, row_deletes, heap_bytes, row_bytes }
    }
}

/// One chunk's worth of merged rows; never empty.
pub(crate) struct Piece {
    pub rows: usize,
    pub memory_bytes: u64,
    form: Form,
}

enum Form {
    Whole(Arc<Chunk>, Vec<RowDelete>),
    Picked(Arc<[Arc<LoadedChunk>]>, Vec<Pick>),
}

impl Piece {
    /// A chunk as it is, with the deletes to record beside it.
    pub fn whole(chunk: Arc<Chunk>, row_deletes: Vec<RowDelete>) -> Self {
        Self {
            rows: chunk.rows,
            memory_bytes: chunk.memory_bytes,
            form: Form::Whole(chunk, row_deletes),
        }
    }

    pub(super) fn picked(
        sources: Arc<[Arc<LoadedChunk>]>,
        picks: Vec<Pick>,
        memory_bytes: u64,
    ) -> Self {
        Self { rows: picks.len(), memory_bytes, form: Form::Picked(sources, picks) }
    }

    /// The input that this piece is all of, unchanged.
    pub fn unchanged(&self) -> Option<&Chunk> {
        match &self.form {
            Form::Whole(chunk, _) => Some(chunk),
            Form::Picked(..) => None,
        }
    }

    /// The column of the field that is at `position` among the merge's fields.
    pub fn column(&self, position: usize, field: &Field) -> Result<ArrayRef> {
        match &self.form {
            Form::Whole(chunk, _) => chunk.column_once(field),
            Form::Picked(sources, picks) => {
                let columns: Vec<&dyn Array> =
                    sources.iter().map(|s| &*s.columns[position]).collect();
                gather(&columns, picks)
            }
        }
    }

    pub fn columns(&self, fields: &[Field]) -> Result<Vec<ArrayRef>> {
        parallel::try_map(fields.iter().enumerate(), |(at, field)| self.column(at, field))
    }

    /// The deletes that its rows carry, in order of row.
    pub fn row_deletes(&self) -> Vec<RowDelete> {
        let (sources, picks) = match &self.form {
            Form::Whole(_, row_deletes) => return row_deletes.clone(),
            Form::Picked(sources, _) if sources.iter().all(|s| s.row_deletes.is_empty()) => {
                return vec![];
            }
            Form::Picked(sources, picks) => (sources, picks),
        };
        let carried = |(pick, row): (&Pick, u32)| {
            let row_deletes = &sources[pick.source()].row_deletes;
            let at =
                row_deletes.binary_search_by_key(&pick.row(), |delete| delete.row as usize).ok()?;
            Some(RowDelete { row, at: row_deletes[at].at })
        };
        picks.iter().zip(0..).filter_map(carried).collect()
    }
}
