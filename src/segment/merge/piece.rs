//! The output of a merge: which rows make up each chunk, with the columns still to be gathered.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};

use super::source::Source;
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::{Chunk, Pick, gather};
use crate::visibility::RowDelete;

/// One chunk's worth of merged rows; never empty.
pub(crate) struct Piece {
    pub rows: usize,
    pub memory_bytes: u64,
    form: Form,
}

enum Form {
    Whole(Arc<Chunk>, Vec<RowDelete>),
    /// Each pick is of a part, and counts among the rows of that.
    Picked(Vec<Part>, Vec<Pick>),
}

/// What a piece needs of one source.
struct Part {
    source: Arc<Source>,
    span: Range<usize>,
    /// The rows that are picked of the span, if they are so few that the others should not stay
    /// in memory once they have been decoded.
    few: Option<Vec<Pick>>,
}

impl Part {
    fn column(&self, position: usize) -> Result<ArrayRef> {
        let span = self.source.span(position, self.span.clone())?;
        self.few.as_ref().map_or_else(|| Ok(span.clone()), |few| gather(&[&span], few))
    }

    /// Where a row of its source is among its own.
    fn place(&mut self, row: usize) -> usize {
        let Some(few) = &mut self.few else { return row - self.span.start };
        few.push(Pick::new(0, row - self.span.start));
        few.len() - 1
    }

    fn row_at(&self, place: usize) -> usize {
        self.span.start + self.few.as_ref().map_or(place, |few| few[place].row())
    }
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

    pub(super) fn picked(sources: &[Arc<Source>], picks: &[Pick], memory_bytes: u64) -> Self {
        let mut extents = vec![(usize::MAX, 0, 0); sources.len()];
        for pick in picks {
            let (start, end, count) = &mut extents[pick.source()];
            (*start, *end) = (pick.row().min(*start), (pick.row() + 1).max(*end));
            *count += 1;
        }
        let (mut parts, mut part_of) = (Vec::new(), Vec::with_capacity(sources.len()));
        for (source, (start, end, count)) in sources.iter().zip(extents) {
            part_of.push(parts.len());
            if count > 0 {
                let is_sparse = 2 * count < end - start && source.has_encoded_columns();
                let few = is_sparse.then(|| Vec::with_capacity(count));
                parts.push(Part { source: source.clone(), span: start..end, few });
            }
        }
        let place = |pick: &Pick| {
            let part = part_of[pick.source()];
            Pick::new(part, parts[part].place(pick.row()))
        };
        let picks: Vec<_> = picks.iter().map(place).collect();
        Self { rows: picks.len(), memory_bytes, form: Form::Picked(parts, picks) }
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
            Form::Picked(parts, picks) => {
                let columns = parts.iter().map(|part| part.column(position));
                let columns = columns.collect::<Result<Vec<_>>>()?;
                gather(&columns.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>(), picks)
            }
        }
    }

    pub fn columns(&self, fields: &[Field]) -> Result<Vec<ArrayRef>> {
        parallel::try_map(fields.iter().enumerate(), |(at, field)| self.column(at, field))
    }

    /// The deletes that its rows carry, in order of row.
    pub fn row_deletes(&self) -> Vec<RowDelete> {
        let (parts, picks) = match &self.form {
            Form::Whole(_, row_deletes) => return row_deletes.clone(),
            Form::Picked(parts, _) if parts.iter().all(|p| p.source.row_deletes.is_empty()) => {
                return vec![];
            }
            Form::Picked(parts, picks) => (parts, picks),
        };
        let carried = |(pick, row): (&Pick, u32)| {
            let part = &parts[pick.source()];
            let (row_deletes, old_row) = (&part.source.row_deletes, part.row_at(pick.row()));
            let at = row_deletes.binary_search_by_key(&old_row, |d| d.row as usize).ok()?;
            Some(RowDelete { row, at: row_deletes[at].at })
        };
        picks.iter().zip(0..).filter_map(carried).collect()
    }
}
