//! The binlog codec, through its public API.

mod columns;
mod damage;
mod foreign;
mod milvus;
mod round_trip;
mod spec;

use ebbstore::Timestamp;
use ebbstore::arrow::array::{ArrayRef, RecordBatch};
use ebbstore::arrow::compute::concat_batches;
use ebbstore::arrow::record_batch::RecordBatchReader;
use ebbstore::binlog::{Binlog, BinlogWriter, Bytes, Event};
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;

fn writer() -> BinlogWriter {
    BinlogWriter::new(1, 2, 3)
        .with_written_at(Timestamp::from_raw(9))
        .with_time_range(Timestamp::from_raw(4), Timestamp::from_raw(5))
}

/// Reads a file as someone would who knows nothing of it.
fn read_blind(file: Vec<u8>) -> ebbstore::Result<ArrayRef> {
    let binlog = Binlog::parse(file)?;
    binlog.read_column(&binlog.infer_field()?)
}

/// An event's payload as the parquet crate reads it.
fn read_with_parquet_crate(event: &Event) -> RecordBatch {
    let reader = ParquetRecordBatchReader::try_new(Bytes::copy_from_slice(event.payload()), 4096);
    let reader = reader.unwrap();
    let schema = reader.schema();
    concat_batches(&schema, &reader.map(Result::unwrap).collect::<Vec<_>>()).unwrap()
}

/// A file of field 101 as Milvus's streaming writer makes it: no checksum, and placeholders.
fn envelope(event_type: u8, type_code: i32, extras: &str, payloads: &[&[u8]]) -> Vec<u8> {
    let header = |event_type: u8, length: usize, next: i32| {
        [&[0; 8][..], &[event_type], &(length as i32).to_le_bytes(), &next.to_le_bytes()].concat()
    };
    let mut file = vec![0xBC, 0xFA, 0xFF, 0x00];
    file.extend(header(0, 81 + extras.len(), 85 + extras.len() as i32));
    file.extend([1_i64, 2, 3, 101, 0, 0].map(i64::to_le_bytes).as_flattened());
    file.extend(type_code.to_le_bytes());
    file.extend([52, 16, 16, 16, 16, 16, 16, 16]);
    file.extend((extras.len() as i32).to_le_bytes());
    file.extend(extras.as_bytes());
    for payload in payloads {
        file.extend(header(event_type, 33 + payload.len(), -1));
        file.extend([1_u64, 1].map(u64::to_le_bytes).as_flattened());
        file.extend(*payload);
    }
    file
}
