//! New values for some fields, laid over stored rows.

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;

use crate::error::{Error, Result};
use crate::schema::conform::merge_members;
use crate::schema::{Field, Schema};
use crate::segment::Chunk;
use crate::segment::columns::span_bytes;

/// Up to this many rows of a chunk are read as a get would, and more in one pass past the cache.
const FEW_ROWS: usize = 64;

/// Rows of changes that fit a schema.
pub(crate) struct Patch {
    changes: RecordBatch,
    /// Otherwise `$meta` is a field like any other.
    merges_members: bool,
}

/// A row of a chunk, and the rows of a patch that are for it, in order. There is at least one.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub row: u32,
    pub changes: &'a [u32],
}

impl Target<'_> {
    fn last_change(&self) -> u32 {
        self.changes.last().copied().unwrap_or_default()
    }
}

impl Patch {
    /// Changes that each name their key. Returns the keys too.
    pub fn of_rows(schema: &Schema, changes: &RecordBatch) -> Result<(Self, ArrayRef)> {
        let (mut patch, name) = (Self::new(schema, changes)?, schema.key().name());
        let missing = |_| Error::invalid(format!("an update needs the key column {name:?}"));
        let position = patch.changes.schema_ref().index_of(name).map_err(missing)?;
        let keys = patch.changes.remove_column(position);
        Ok((patch, keys))
    }

    /// One row of values, for every row that is updated.
    pub fn of_values(schema: &Schema, values: &RecordBatch) -> Result<Self> {
        if values.num_rows() != 1 {
            let rows = values.num_rows();
            return Err(Error::invalid(format!("the values to set are one row, not {rows}")));
        }
        let (patch, name) = (Self::new(schema, values)?, schema.key().name());
        match patch.changes.column_by_name(name) {
            Some(_) => Err(Error::invalid(format!("the key {name:?} cannot be updated"))),
            None => Ok(patch),
        }
    }

    fn new(schema: &Schema, changes: &RecordBatch) -> Result<Self> {
        let changes = schema.check_update(changes)?;
        Ok(Self { changes, merges_members: true })
    }

    /// SQL assigns to `$meta` as a whole.
    #[cfg(feature = "datafusion")]
    pub fn replacing_members(self) -> Self {
        Self { merges_members: false, ..self }
    }

    /// Hands over some rows of a chunk as they are once changed, about `most_bytes` at a time.
    pub(super) fn apply(
        &self,
        schema: &Schema,
        chunk: &Chunk,
        mut targets: &[Target<'_>],
        most_bytes: u64,
        mut take_rows: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let rows = || targets.iter().map(|target| target.row);
        let Some((first, last)) = rows().min().zip(rows().max()) else { return Ok(()) };
        let (is_few, start) = (targets.len() <= FEW_ROWS, first as usize);
        let load = |field: &Field| match self.given(field) {
            Some(_) if !self.merges(field) => Ok(None),
            _ if !chunk.has(field) => Ok(None),
            _ if is_few => chunk.column_span(field, start..last as usize + 1).map(Some),
            _ => Ok(Some(chunk.column_once(field)?.slice(start, chunk.rows - start))),
        };
        let stored = schema.fields().iter().map(load).collect::<Result<Vec<_>>>()?;
        let stored_row_bytes =
            chunk.memory_bytes / chunk.rows as u64 + chunk.added_row_bytes(schema.fields());

        while !targets.is_empty() {
            let mut bytes = 0;
            let fitting = targets.iter().take_while(|target| {
                bytes += stored_row_bytes + self.row_bytes(target.last_change() as usize);
                bytes <= most_bytes
            });
            let (some, rest) = targets.split_at(fitting.count().max(1));
            let rows = UInt32Array::from_iter_values(some.iter().map(|target| target.row - first));
            let changes = UInt32Array::from_iter_values(some.iter().map(Target::last_change));
            let column = |(field, stored): (&Field, &Option<ArrayRef>)| {
                let old = || match stored {
                    Some(column) => Ok(take(column, &rows, None)?),
                    None => field.absent_column(some.len()),
                };
                match self.given(field) {
                    None => old(),
                    Some(given) if self.merges(field) => {
                        merge_members(field, &old()?, given, |row| some[row].changes)
                    }
                    Some(given) => Ok(take(given, &changes, None)?),
                }
            };
            let columns = schema.fields().iter().zip(&stored).map(column);
            take_rows(RecordBatch::try_new(schema.to_arrow(), columns.collect::<Result<_>>()?)?)?;
            targets = rest;
        }
        Ok(())
    }

    fn given(&self, field: &Field) -> Option<&ArrayRef> {
        self.changes.column_by_name(field.name())
    }

    fn merges(&self, field: &Field) -> bool {
        self.merges_members && field.is_dynamic()
    }

    fn row_bytes(&self, row: usize) -> u64 {
        self.changes.columns().iter().map(|column| span_bytes(column, row..row + 1) as u64).sum()
    }
}
