//! Reading the rows of one segment, a batch at a time.

use std::collections::BTreeSet;

use arrow::array::{ArrayRef, AsArray, RecordBatch, Scalar};
use arrow::buffer::ScalarBuffer;
use arrow::compute::is_not_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::Int64Type;

use super::column_group::{Columns, GroupReader};
use super::files::{LogFile, SegmentFiles};
use super::packed::PackedFile;
use crate::binlog::{Binlog, ParquetFile};
use crate::error::{Error, Result};
use crate::parallel;
use crate::schema::{Field, Schema, TIMESTAMP_FIELD, Value};
use crate::segment::columns::timestamps_of;
use crate::storage::{Bytes, Storage};

/// How much is filled in at once for fields that a batch lacks.
const FILL_BYTES: usize = 4 << 20;

/// Whether a segment is in Storage V2 or V3. Its lowest folder has the smallest files.
pub(super) fn is_packed(storage: &dyn Storage, segment: &SegmentFiles) -> Result<bool> {
    let first = segment.inserts.values().flatten().next();
    first.map_or(Ok(false), |file| file.decode(storage, |bytes| Ok(ParquetFile::has_magic(&bytes))))
}

/// A segment's rows, by what is listed of it if that is final, or else by its smallest files.
pub(super) fn count_rows(storage: &dyn Storage, segment: &SegmentFiles) -> Result<u64> {
    if let Some(rows) = segment.listed_rows.filter(|_| !segment.is_open) {
        return Ok(rows);
    }
    let count = |bytes: Bytes| match ParquetFile::has_magic(&bytes) {
        true => Ok(PackedFile::open(bytes)?.parquet.rows()),
        false => Binlog::parse(bytes)?.events().iter().try_fold(0_usize, |sum, event| {
            Ok(sum.saturating_add(event.payload_info()?.map_or(0, |info| info.rows())))
        }),
    };
    segment.inserts.values().next().into_iter().flatten().try_fold(0_u64, |sum, file| {
        let rows =
            file.span.as_ref().map_or_else(|| file.decode(storage, count), |span| Ok(span.len()));
        Ok(sum.saturating_add(rows? as u64))
    })
}

pub(super) struct SegmentReader<'a> {
    storage: &'a dyn Storage,
    schema: &'a Schema,
    /// The schema's, and the Timestamp. Those with a stand-in for NULL are read as nullable.
    fields: Vec<Field>,
    segment: &'a SegmentFiles,
}

impl<'a> SegmentReader<'a> {
    pub fn new(storage: &'a dyn Storage, schema: &'a Schema, segment: &'a SegmentFiles) -> Self {
        let lenient = |field: &Field| Field { nullable: filler(field).is_some(), ..field.clone() };
        let fields = schema.fields().iter().map(lenient).chain([Field::timestamp()]).collect();
        Self { storage, schema, fields, segment }
    }

    /// Whether Milvus stopped before it had written all the files of this segment's first batch.
    pub fn is_torn(&self) -> Result<bool> {
        let SegmentFiles { inserts, is_open, storage_v3, .. } = self.segment;
        let is_listed = inserts.values().flatten().any(|file| file.is_listed);
        if !is_open || is_listed || inserts.is_empty() || !storage_v3.is_empty() {
            return Ok(false);
        }
        let mut present: BTreeSet<_> = inserts.keys().copied().collect();
        if is_packed(self.storage, self.segment)? {
            present.clear();
            for file in inserts.values().filter_map(|files| files.first()) {
                present.extend(file.decode(self.storage, PackedFile::open)?.fields().map(|f| f.0));
            }
        }
        Ok(self.fields.iter().any(|field| !field.is_nullable() && !present.contains(&field.id())))
    }

    /// Hands over each batch with its rows' timestamps, in the order in which they are stored.
    /// Returns the number of rows.
    pub fn read(
        &self,
        mut take: impl FnMut(RecordBatch, ScalarBuffer<u64>) -> Result<()>,
    ) -> Result<u64> {
        let mut rows = 0;
        let mut take = |batch: RecordBatch, timestamps| {
            rows += batch.num_rows() as u64;
            take(batch, timestamps)
        };
        let emit = |columns: Columns| self.complete(&columns, &mut take);
        match is_packed(self.storage, self.segment)? {
            true => self.read_packed(emit)?,
            false => self.read_enveloped(emit)?,
        }
        match self.segment.listed_rows {
            Some(listed) if rows < listed && !self.segment.is_open => {
                Err(self.incomplete(format!("has {rows} rows, but {listed} are listed")))
            }
            _ => Ok(rows),
        }
    }

    /// The nth files of all fields hold the same rows. A field with fewer was added part-way.
    fn read_enveloped(&self, mut emit: impl FnMut(Columns) -> Result<()>) -> Result<()> {
        let inserts = &self.segment.inserts;
        let batches = inserts.values().map(Vec::len).max().unwrap_or(0);
        for field in self.fields.iter().filter(|field| !field.is_nullable()) {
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
                file.decode(self.storage, |bytes| {
                    let column = Binlog::parse(bytes)?.read_column(field)?;
                    file.require_listed_rows(column.len()).map(|()| column)
                })
            };
            let columns = parallel::try_map(&present, read)?;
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
        let open = |(group, files): (&i64, &'a Vec<LogFile>)| {
            let named = self.segment.group_fields.get(group);
            let is_named = |field: &&Field| named.is_none_or(|ids| ids.contains(&field.id()));
            GroupReader::new(files, self.fields.iter().filter(is_named).collect())
        };
        let mut groups: Vec<_> = self.segment.inserts.iter().map(open).collect();
        loop {
            parallel::try_map(&mut groups, |group| group.refill(self.storage))?;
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
        let has_negative = timestamps.as_primitive::<Int64Type>().values().iter().any(|t| *t < 0);
        if has_negative || i64::try_from(self.segment.commit_timestamp).is_err() {
            return Err(self.incomplete("has a negative timestamp".into()));
        }
        let absent = self.fields.iter().filter(|field| !columns.contains_key(&field.id()));
        let step = (FILL_BYTES.checked_div(absent.map(filled_width).sum())).unwrap_or(usize::MAX);
        for start in (0..timestamps.len()).step_by(step.max(1)) {
            let rows = step.max(1).min(timestamps.len() - start);
            let column = |field: &Field| match columns.get(&field.id()) {
                Some(column) => fill_nulls(field, column.slice(start, rows)),
                None => filler(field).ok_or_else(|| lacks(field))?.absent_column(rows),
            };
            let all = self.schema.fields().iter().map(column).collect::<Result<_>>()?;
            let batch = RecordBatch::try_new(self.schema.to_arrow(), all)?;
            let mut times = timestamps_of(&timestamps.slice(start, rows));
            if let committed @ 1.. = self.segment.commit_timestamp {
                times = times.iter().map(|time| committed.max(*time)).collect();
            }
            take(batch, times)?;
        }
        Ok(())
    }

    fn incomplete(&self, cause: String) -> Error {
        let file = self.segment.logs().next().map_or("", |file| &file.path);
        let folder = file.rsplitn(3, '/').last().unwrap_or_default();
        self.segment.fault(cause).in_file(self.storage.describe(folder))
    }
}

/// The field whose default stands in where this one has no files, if it may have none.
fn filler(field: &Field) -> Option<Field> {
    match field.is_nullable() || field.default_value().is_some() {
        true => Some(field.clone()),
        false => field.is_dynamic().then(|| field.clone().with_default("{}")),
    }
}

/// Milvus's files may hold NULL where its schema, as a client describes it, allows none.
fn fill_nulls(field: &Field, column: ArrayRef) -> Result<ArrayRef> {
    match filler(field).filter(|_| !field.is_nullable() && column.null_count() > 0) {
        Some(filler) => {
            Ok(zip(&is_not_null(&column)?, &column, &Scalar::new(filler.absent_column(1)?))?)
        }
        None => Ok(column),
    }
}

fn filled_width(field: &Field) -> usize {
    match field.default_value() {
        Some(Value::String(text)) => size_of::<i32>() + text.len(),
        _ => field.data_type().width().unwrap_or(size_of::<i64>()),
    }
}
