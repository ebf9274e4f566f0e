//! Reading one column group of a segment in Storage V2 or V3, a row group at a time.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::slice;

use arrow::array::ArrayRef;

use super::files::LogFile;
use super::packed::PackedFile;
use crate::error::{Error, Result};
use crate::schema::{Field, FieldId};
use crate::storage::Storage;

/// Columns of equal length.
pub(super) type Columns = BTreeMap<FieldId, ArrayRef>;

pub(super) struct GroupReader<'a> {
    files: slice::Iter<'a, LogFile>,
    /// Those to read, where a file has them.
    fields: Vec<&'a Field>,
    open: Option<(&'a LogFile, PackedFile)>,
    /// Those still to read of the open file, each with the rows that are wanted of it.
    row_groups: VecDeque<(usize, Range<usize>)>,
    ready: Columns,
    /// How many are ready.
    pub rows: usize,
}

impl<'a> GroupReader<'a> {
    pub fn new(files: &'a [LogFile], fields: Vec<&'a Field>) -> Self {
        let (row_groups, ready) = Default::default();
        Self { files: files.iter(), fields, open: None, row_groups, ready, rows: 0 }
    }

    /// Leaves some rows ready, unless there are no more.
    pub fn refill(&mut self, storage: &dyn Storage) -> Result<()> {
        while self.rows == 0 {
            if let Some((file, packed)) = &self.open
                && let Some((row_group, rows)) = self.row_groups.pop_front()
            {
                let wanted = |(id, position, _)| {
                    Some((position, *self.fields.iter().find(|f| f.id() == id)?))
                };
                let columns = packed.read(row_group, packed.fields().filter_map(wanted));
                let columns =
                    columns.map_err(|error| error.in_file(storage.describe(&file.path)))?;
                let cut = |(field, column): (&Field, ArrayRef)| {
                    (field.id(), column.slice(rows.start, rows.len()))
                };
                self.ready = columns.into_iter().map(cut).collect();
                self.rows = rows.len();
            } else if let Some(file) = self.files.next() {
                // One file is held at a time.
                self.open = None;
                let open = |bytes| {
                    let packed = PackedFile::open(bytes)?;
                    Ok((self.wanted_rows(file, &packed)?, packed))
                };
                let (row_groups, packed) = file.decode(storage, open)?;
                (self.row_groups, self.open) = (row_groups, Some((file, packed)));
            } else {
                break;
            }
        }
        Ok(())
    }

    fn wanted_rows(
        &self,
        file: &LogFile,
        packed: &PackedFile,
    ) -> Result<VecDeque<(usize, Range<usize>)>> {
        let rows = packed.parquet.rows();
        file.require_listed_rows(rows)?;
        let span = file.span.clone().unwrap_or(0..rows);
        if span.end > rows {
            let cause = format!("the file has {rows} rows, but {} are listed", span.end);
            return Err(Error::corrupt(cause));
        }
        // Only a manifest gives spans, and it names each group's fields too.
        let is_lost = |field: &&&Field| packed.fields().all(|(id, ..)| id != field.id());
        if let Some(field) = self.fields.iter().find(is_lost).filter(|_| file.span.is_some()) {
            return Err(Error::corrupt(format!("the file lacks its listed field {}", field.id())));
        }
        let mut next = 0_usize;
        let overlap = |(number, rows): (usize, usize)| {
            let start = next;
            next = next.saturating_add(rows);
            let within = |row: usize| row.saturating_sub(start).min(rows);
            Some((number, within(span.start)..within(span.end)))
                .filter(|(_, rows)| !rows.is_empty())
        };
        Ok(packed.parquet.row_groups().enumerate().filter_map(overlap).collect())
    }

    /// The next of the ready rows.
    pub fn take(&mut self, rows: usize) -> Columns {
        self.rows -= rows;
        let split = |(id, column): (&FieldId, &mut ArrayRef)| {
            let head = column.slice(0, rows);
            *column = column.slice(rows, self.rows);
            (*id, head)
        };
        self.ready.iter_mut().map(split).collect()
    }
}
