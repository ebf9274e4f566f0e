//! Any bytes as a delta log, in any of its encodings.
#![no_main]

use std::slice::from_ref;

use ebbstore::Result;
use ebbstore::binlog::{Binlog, BinlogWriter, Deletes, DeltaEncoding};
use ebbstore_fuzz::{GIB, logs, run, seal, start};

const ENCODINGS: [DeltaEncoding; 2] = [DeltaEncoding::Columns, DeltaEncoding::Json];
/// A few bytes can stand for millions of rows, which take too long to write back.
const MAX_REWRITTEN_ROWS: usize = 10_000;

libfuzzer_sys::fuzz_target!(init: start("delta_log", GIB, seeds), |input: &[u8]| run(|| read(input)));

fn write(encoding: DeltaEncoding, batches: &[Deletes]) -> Vec<u8> {
    BinlogWriter::new(1, 2, 3).delta_log(encoding, batches).unwrap()
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = logs::written_by_milvus("delta_log/");
    for keys in logs::keys() {
        let timestamps: Vec<u64> = (0..keys.len() as u64).map(|row| row << 18).collect();
        let deletes = Deletes::new(keys, timestamps).unwrap();
        for encoding in ENCODINGS {
            let log = write(encoding, from_ref(&deletes));
            let bare = Binlog::parse(log.clone()).unwrap().events()[0].payload().to_vec();
            seeds.extend([log, bare, write(encoding, &[deletes.clone(), deletes.clone()])]);
        }
    }
    seeds
}

fn read(input: &[u8]) -> Result<()> {
    let deletes = Deletes::decode(seal::binlog(input))?;
    deletes.keys().to_data().validate_full().unwrap();
    assert_eq!((deletes.keys().len(), deletes.keys().null_count()), (deletes.len(), 0));
    if (1..=MAX_REWRITTEN_ROWS).contains(&deletes.len()) {
        for encoding in ENCODINGS {
            let again = Deletes::decode(write(encoding, from_ref(&deletes))).unwrap();
            assert_eq!((again.keys(), again.timestamps()), (deletes.keys(), deletes.timestamps()));
        }
    }
    Ok(())
}
