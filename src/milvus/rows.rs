//! Reading the rows of one segment, a batch at a time.

use std::collections::{BTreeMap, VecDeque};
use std::slice;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::Int64Type;
use rayon::prelude::*;

use super::files::{LogFile, SegmentFiles};
use super::packed::PackedFile;
use super::source::LEAVE_OUT;
use crate::binlog::{Binlog, ParquetFile};
use crate::error::{Error, Result};
use crate::schema::{Field, FieldId, Schema, TIMESTAMP_FIELD, Value};
use crate::segment::columns::timestamps_of;
use crate::storage::Storage;

/// How much is filled in at once for fields that a batch lacks.
const FILL_BYTES: usize = 4 << 20;

/// Columns of equal length.
type Columns = BTreeMap<FieldId, ArrayRef>;

/// Whether a segment is in Storage V2. Its lowest folder has the smallest files.
pub(super) fn is_packed(storage: &dyn Storage, segment: &SegmentFiles) -> Result<bool> {
    let first = segment.inserts.values().flatten().next();
    first.map_or(Ok(false), |file| file.decode(storage, |bytes| Ok(ParquetFile::has_magic(&bytes))))
}

pub(super) struct SegmentReader<'a> {
    storage: &'a dyn Storage,
    schema: &'a Schema,
    /// The schema's, and the Timestamp.
    fields: Vec<Field>,
    segment: &'a SegmentFiles,
}

impl<'a> SegmentReader<'a> {
    pub fn new(storage: &'a dyn Storage, schema: &'a Schema, segment: &'a SegmentFiles) -> Self {
        let fields = schema.fields().iter().cloned().chain([Field::timestamp()]).collect();
        Self { storage, schema, fields, segment }
    }

    /// Hands over each batch with its rows' timestamps, in the order in which they are stored.
    pub fn read(
        &self,
        mut take: impl FnMut(RecordBatch, ScalarBuffer<u64>) -> Result<()>,
    ) -> Result<()> {
        let emit = |columns: Columns| self.complete(&columns, &mut take);
        match is_packed(self.storage, self.segment)? {
            true => self.read_packed(emit),
            false => self.read_enveloped(emit),
        }
    }

    /// The nth files of all fields hold the same rows. A field with fewer was added part-way.
    fn read_enveloped(&self, mut emit: impl FnMut(Columns) -> Result<()>) -> Result<()> {
        let inserts = &self.segment.inserts;
        let batches = inserts.values().map(Vec::len).max().unwrap_or(0);
        for field in self.fields.iter().filter(|field| filler(field).is_none()) {
            let files = inserts.get(&field.id()).map_or(0, Vec::len);
            if files < batches {
                let (name, id) = (field.name(), field.id());
                let cause = format!("has {files} of {batches} logs of field {id} ({name:?})");
                return Err(self.incomplete(cause));
            }
        }
        for from_end in (1..=batches).rev() {
            let file_of = |field: &Field| {
                let files = inserts.get(&field.id())?;
                files.get(files.len().checked_sub(from_end)?)
            };
            let present: Vec<_> =
                self.fields.iter().filter_map(|f| Some((f, file_of(f)?))).collect();
            let read = |(field, file): &(&Field, &LogFile)| {
                file.decode(self.storage, |bytes| Binlog::parse(bytes)?.read_column(field))
            };
            let columns = present.par_iter().map(read).collect::<Result<Vec<_>>>()?;
            let rows = columns.last().map_or(0, |timestamps| timestamps.len());
            if let Some((column, (_, file))) =
                columns.iter().zip(&present).find(|c| c.0.len() != rows)
            {
                let cause = format!("the file has {} rows, but its batch has {rows}", column.len());
                return Err(Error::corrupt(cause).in_file(self.storage.describe(&file.path)));
            }
            emit(present.iter().map(|(field, _)| field.id()).zip(columns).collect())?;
        }
        Ok(())
    }

    /// Each group cuts the rows into files and row groups of its own; they align by position.
    fn read_packed(&self, mut emit: impl FnMut(Columns) -> Result<()>) -> Result<()> {
        let mut groups: Vec<_> =
            self.segment.inserts.values().map(|files| Group::new(files)).collect();
        loop {
            groups.par_iter_mut().try_for_each(|group| group.refill(self.storage, &self.fields))?;
            let rows = groups.iter().map(|group| group.rows).min().unwrap_or(0);
            if rows > 0 {
                emit(groups.iter_mut().flat_map(|group| group.take(rows)).collect())?;
            } else if groups.iter().all(|group| group.rows == 0) {
                return Ok(());
            } else {
                return Err(
                    self.incomplete("has column groups with unequal numbers of rows".into())
                );
            }
        }
    }

    /// Fills in the fields that were added after these rows were written.
    fn complete(
        &self,
        columns: &Columns,
        take: &mut impl FnMut(RecordBatch, ScalarBuffer<u64>) -> Result<()>,
    ) -> Result<()> {
        let lacks = |field: &Field| {
            self.incomplete(format!("lacks field {} ({:?})", field.id(), field.name()))
        };
        let timestamps = columns.get(&TIMESTAMP_FIELD).ok_or_else(|| lacks(&Field::timestamp()))?;
        if timestamps.as_primitive::<Int64Type>().values().iter().any(|time| *time < 0) {
            return Err(self.incomplete("has a negative timestamp".into()));
        }
        let absent = self.fields.iter().filter(|field| !columns.contains_key(&field.id()));
        let step = (FILL_BYTES.checked_div(absent.map(filled_width).sum())).unwrap_or(usize::MAX);
        for start in (0..timestamps.len()).step_by(step.max(1)) {
            let rows = step.max(1).min(timestamps.len() - start);
            let column = |field: &Field| match columns.get(&field.id()) {
                Some(column) => Ok(column.slice(start, rows)),
                None => filler(field).ok_or_else(|| lacks(field))?.absent_column(rows),
            };
            let all = self.schema.fields().iter().map(column).collect::<Result<_>>()?;
            let batch = RecordBatch::try_new(self.schema.to_arrow(), all)?;
            take(batch, timestamps_of(&timestamps.slice(start, rows)))?;
        }
        Ok(())
    }

    fn incomplete(&self, cause: String) -> Error {
        let file = self.segment.logs().next().map_or("", |file| &file.path);
        let folder = file.rsplitn(3, '/').last().unwrap_or_default();
        Error::corrupt(format!("segment {} {cause}; {LEAVE_OUT}", self.segment.id))
            .in_file(self.storage.describe(folder))
    }
}

/// The field whose default stands in where this one has no files, if it may have none.
fn filler(field: &Field) -> Option<Field> {
    match field.is_nullable() || field.default_value().is_some() {
        true => Some(field.clone()),
        false => field.is_dynamic().then(|| field.clone().with_default("{}")),
    }
}

fn filled_width(field: &Field) -> usize {
    match field.default_value() {
        Some(Value::String(text)) => size_of::<i32>() + text.len(),
        _ => field.data_type().width().unwrap_or(size_of::<i64>()),
    }
}

/// Reads one column group, a row group at a time.
struct Group<'a> {
    files: slice::Iter<'a, LogFile>,
    open: Option<(&'a LogFile, PackedFile)>,
    /// Those still to read of the open file, each with its number of rows.
    row_groups: VecDeque<(usize, usize)>,
    ready: Columns,
    rows: usize,
}

impl<'a> Group<'a> {
    fn new(files: &'a [LogFile]) -> Self {
        Self {
            files: files.iter(),
            open: None,
            row_groups: [].into(),
            ready: Columns::new(),
            rows: 0,
        }
    }

    /// Leaves some rows ready, unless there are no more.
    fn refill(&mut self, storage: &dyn Storage, fields: &[Field]) -> Result<()> {
        while self.rows == 0 {
            if let Some((file, packed)) = &self.open
                && let Some((row_group, rows)) = self.row_groups.pop_front()
            {
                let wanted =
                    |(id, position, _)| Some((position, fields.iter().find(|f| f.id() == id)?));
                let columns = packed.read(row_group, packed.fields().filter_map(wanted));
                let columns =
                    columns.map_err(|error| error.in_file(storage.describe(&file.path)))?;
                self.ready =
                    columns.into_iter().map(|(field, column)| (field.id(), column)).collect();
                self.rows = rows;
            } else if let Some(file) = self.files.next() {
                let packed = file.decode(storage, PackedFile::open)?;
                self.row_groups = packed.parquet.row_groups().enumerate().collect();
                self.open = Some((file, packed));
            } else {
                break;
            }
        }
        Ok(())
    }

    /// The next of the ready rows.
    fn take(&mut self, rows: usize) -> Columns {
        self.rows -= rows;
        let split = |(id, column): (&FieldId, &mut ArrayRef)| {
            let head = column.slice(0, rows);
            *column = column.slice(rows, self.rows);
            (*id, head)
        };
        self.ready.iter_mut().map(split).collect()
    }
}
