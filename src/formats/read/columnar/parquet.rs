//! The batches of a Parquet file.

use std::fmt::Display;
use std::fs::File;
use std::sync::mpsc::sync_channel;
use std::{iter, thread};

use arrow::array::{RecordBatch, RecordBatchReader, make_array};
use arrow::datatypes::{DataType as Arrow, Field as ArrowField, FieldRef};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use super::parquet_types;
use super::range_index::RangeIndex;
use crate::error::{Error, Result, contain_panic};
use crate::formats::read::chunk::{BATCH_BYTES, RawBatches, assemble};
use crate::formats::read::keys;
use crate::formats::read::reading::Reading;
use crate::schema::conform::names::position_of;

/// Decodes one batch ahead on a thread of its own, while the caller stores the last.
pub fn batches(file: File, most_rows: usize, reading: &Reading) -> Result<RawBatches> {
    let (mut decoder, expected) = contain_panic(|| open(file, most_rows, reading))?;
    let columns =
        contain_panic(|| decoder.finish(&RecordBatch::new_empty(decoder.reader.schema())))?;
    let (sender, receiver) = sync_channel(0);
    thread::Builder::new().name("ebbstore-parquet".into()).spawn(move || {
        let mut rows = 0;
        while let Some(batch) = contain_panic(|| decoder.next()).transpose() {
            let count = batch.as_ref().map(RecordBatch::num_rows).ok();
            let (Ok(()), Some(count)) = (sender.send(batch), count) else { return };
            rows += count as i128;
        }
        if rows != expected {
            // A failure to send means that nobody is left to tell.
            let _ = sender.send(Err(damaged(format!("it holds {rows} of its {expected} rows"))));
        }
    })?;
    Ok(Box::new(iter::once(Ok(columns)).chain(receiver)))
}

struct BatchDecoder {
    reader: ParquetRecordBatchReader,
    /// The columns that are read, with their true types.
    fields: Vec<FieldRef>,
    index: Option<RangeIndex>,
}

impl BatchDecoder {
    fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = self.reader.next().transpose().map_err(damaged)?;
        batch.map(|batch| self.finish(&batch)).transpose()
    }

    fn finish(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = Vec::new();
        if let Some(index) = &mut self.index {
            let field = ArrowField::new(&index.name, Arrow::Int64, true);
            columns.push((field, index.take(batch.num_rows())));
        }
        for (field, column) in self.fields.iter().zip(batch.columns()) {
            let column = parquet_types::retype(column.to_data(), field.data_type());
            columns.push((field.as_ref().clone(), make_array(column.map_err(damaged)?)));
        }
        assemble(columns, batch.num_rows())
    }
}

/// Also returns the number of rows that the file claims.
fn open(file: File, most_rows: usize, reading: &Reading) -> Result<(BatchDecoder, i128)> {
    let length = file.metadata()?.len();
    let (metadata, fields) = parquet_types::load(&file).map_err(damaged)?;
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
    let groups = builder.metadata().row_groups();
    let is_inside = |chunk: &ColumnChunkMetaData| {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        let end = i128::from(start) + i128::from(chunk.compressed_size());
        start >= 0 && chunk.compressed_size() >= 0 && end <= i128::from(length)
    };
    if !groups.iter().flat_map(RowGroupMetaData::columns).all(is_inside) {
        return Err(damaged("a column lies outside the file"));
    }
    let rows = groups.iter().map(|group| i128::from(group.num_rows())).sum();
    let widest = groups.iter().map(row_bytes).max().unwrap_or_default();
    let names: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
    let index = RangeIndex::of(builder.metadata().file_metadata()).filter(|index| {
        let is_wanted = reading.schema.is_none() || reading.expects(&index.name);
        let is_new = position_of(names.iter().copied(), &index.name).is_none();
        is_wanted && is_new && !reading.kept(&[&index.name]).is_empty()
    });
    let mut kept = reading.kept(&names);
    if reading.is_for_keys && !index.as_ref().is_some_and(|index| reading.is_key(&index.name)) {
        let candidates: Vec<_> = kept.iter().map(|at| names[*at]).collect();
        kept = vec![kept[keys::position(&candidates, &reading.key)?]];
    }
    let index = index.filter(|index| !reading.is_for_keys || reading.is_key(&index.name));
    // A group without columns has no field, so positions among the two may differ.
    let written = builder.parquet_schema();
    let mut roots: Vec<_> =
        (0..written.num_columns()).map(|at| written.get_column_root_idx(at)).collect();
    roots.dedup();
    let mask = ProjectionMask::roots(written, kept.iter().filter_map(|at| roots.get(*at).copied()));
    let batch_rows = (BATCH_BYTES / widest.max(1)).clamp(1, most_rows);
    let reader =
        builder.with_projection(mask).with_batch_size(batch_rows).build().map_err(damaged)?;
    let fields = kept.into_iter().map(|at| fields[at].clone()).collect();
    Ok((BatchDecoder { reader, fields, index }, rows))
}

/// The mean size of a decoded row.
fn row_bytes(group: &RowGroupMetaData) -> usize {
    let decoded = |chunk: &ColumnChunkMetaData| {
        let width = match chunk.column_type() {
            Type::BOOLEAN => 1,
            Type::INT32 | Type::FLOAT => 4,
            Type::INT64 | Type::INT96 | Type::DOUBLE => 8,
            Type::FIXED_LEN_BYTE_ARRAY => chunk.column_descr().type_length().into(),
            Type::BYTE_ARRAY => {
                return chunk
                    .unencoded_byte_array_data_bytes()
                    .unwrap_or(chunk.uncompressed_size());
            }
        };
        chunk.num_values().saturating_mul(width)
    };
    let bytes = group.columns().iter().map(decoded).fold(0, i64::saturating_add);
    usize::try_from(bytes / group.num_rows().max(1)).unwrap_or_default()
}

fn damaged(cause: impl Display) -> Error {
    Error::corrupt(format!("the file is damaged, cut short, or not Parquet: {cause}"))
}
