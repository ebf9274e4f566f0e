//! Any bytes as the Parquet payload of a field, which the first byte picks.
#![no_main]

use std::slice::from_ref;
use std::sync::LazyLock;

use ebbstore::Field;
use ebbstore::binlog::{Binlog, BinlogWriter, Bytes};
use ebbstore::fuzzing::read_payload;
use ebbstore_fuzz::{GIB, logs, run, start};

static FIELDS: LazyLock<Vec<Field>> = LazyLock::new(logs::fields);

/// A few bytes can stand for millions of rows, which take too long to write back.
const MAX_REWRITTEN_ROWS: usize = 10_000;

libfuzzer_sys::fuzz_target!(init: start("payload", GIB, seeds), |input: &[u8]| run(|| read(input)));

fn seeds() -> Vec<Vec<u8>> {
    let of_milvus = logs::written_by_milvus("insert_log/").into_iter().filter_map(|log| {
        let found = Binlog::parse(log.clone()).ok()?.infer_field().ok()?;
        let position = FIELDS.iter().position(|field| field.data_type() == found.data_type())?;
        Some((position as u8, log))
    });
    let all = logs::insert_logs(&BinlogWriter::new(1, 2, 3), 1).into_iter().chain(of_milvus);
    all.map(|(field, log)| [&[field], Binlog::parse(log).unwrap().events()[0].payload()].concat())
        .collect()
}

fn read(input: &[u8]) -> Option<()> {
    let (&field, payload) = input.split_first()?;
    let field = FIELDS.get(usize::from(field))?;
    let column = read_payload(&Bytes::copy_from_slice(payload), field).ok()?;
    column.to_data().validate_full().unwrap();
    assert_eq!(*column.data_type(), field.data_type().to_arrow());
    assert!(field.is_nullable() || column.null_count() == 0);
    if column.len() <= MAX_REWRITTEN_ROWS {
        let log = BinlogWriter::new(1, 2, 3).insert_log(field, from_ref(&column)).ok()?;
        assert_eq!(&Binlog::parse(log).unwrap().read_column(field).unwrap(), &column);
    }
    Some(())
}
