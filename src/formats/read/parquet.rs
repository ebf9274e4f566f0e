//! The batches of a Parquet file.

use std::fmt::Display;
use std::fs::File;
use std::sync::mpsc::sync_channel;
use std::{iter, thread};

use arrow::array::{RecordBatch, RecordBatchReader};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use super::chunk::{BATCH_BYTES, RawBatches};
use super::keys;
use crate::error::{Error, Result, contain_panic};

/// Decodes one batch ahead on a thread of its own, while the caller stores the last.
pub(super) fn batches(file: File, most_rows: usize, only: Option<&str>) -> Result<RawBatches> {
    let (mut reader, expected) = contain_panic(|| open(file, most_rows, only))?;
    let columns = RecordBatch::new_empty(reader.schema());
    let (sender, receiver) = sync_channel(0);
    thread::Builder::new().name("ebbstore-parquet".into()).spawn(move || {
        let mut rows = 0;
        while let Some(batch) =
            contain_panic(|| reader.next().transpose().map_err(damaged)).transpose()
        {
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

fn open(
    file: File,
    most_rows: usize,
    only: Option<&str>,
) -> Result<(ParquetRecordBatchReader, i128)> {
    let length = file.metadata()?.len();
    let mut builder = ParquetRecordBatchReaderBuilder::try_new(file).map_err(damaged)?;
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
    if let Some(key) = only {
        let names: Vec<_> = builder.schema().fields().iter().map(|f| f.name().as_str()).collect();
        let mask = ProjectionMask::roots(builder.parquet_schema(), [keys::position(&names, key)?]);
        builder = builder.with_projection(mask);
    }
    let batch_rows = (BATCH_BYTES / widest.max(1)).clamp(1, most_rows);
    Ok((builder.with_batch_size(batch_rows).build().map_err(damaged)?, rows))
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
