//! Any bytes as the write-ahead log of a collection, which the first byte picks.
#![no_main]

use std::sync::LazyLock;

use ebbstore::arrow::array::RecordBatch;
use ebbstore_fuzz::memory::Memory;
use ebbstore_fuzz::sample::{self, keys, options};
use ebbstore_fuzz::{MIB, every_type, run, seal, start, usage};

/// The small collection, and one for each type.
static SAMPLES: LazyLock<Vec<Memory>> = LazyLock::new(|| {
    let whole = every_type::schema().build().unwrap();
    let rows = every_type::rows(&[(1, 1), (2, 2), (3, 5)]);
    let with_field = |position: usize| {
        let [key, field] = [0, position].map(|at| whole.fields()[at].clone());
        let schema = ebbstore::Schema::builder().key(key).field(field).build().unwrap();
        logged(&schema, &rows.project(&[0, position]).unwrap())
    };
    let nullable = (2..whole.fields().len()).step_by(2);
    [sample::stored()].into_iter().chain(nullable.map(with_field)).collect()
});

libfuzzer_sys::fuzz_target!(init: start("wal", 256 * MIB, seeds), |input: &[u8]| {
    run(|| replay(input))
});

fn logged(schema: &ebbstore::Schema, rows: &RecordBatch) -> Memory {
    let memory = Memory::default();
    let collection = options().create(memory.location(), schema).unwrap();
    collection.insert(rows).unwrap();
    collection.delete(&keys(&[2])).unwrap();
    memory
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |(index, memory): (u8, &Memory)| {
        let path = &memory.paths("wal/")[0];
        [&[index], &memory.files()[path][..]].concat()
    };
    (0..).zip(&*SAMPLES).map(seed).collect()
}

fn replay(input: &[u8]) -> Option<()> {
    let (&choice, log) = input.split_first()?;
    let memory = SAMPLES.get(usize::from(choice & 0x7F))?.copy();
    let path = &memory.paths("wal/")[0];
    let number = path["wal/".len()..].parse().unwrap();
    // The top bit leaves the checksums wrong, for the code that tells damage from a torn tail.
    let log = if choice < 0x80 { seal::log(number, log) } else { log.to_vec() };
    memory.edit(path, |file| *file = log);
    if options().open_read_only(memory.location()).is_err() {
        usage::repair(&memory);
    }
    usage::work(&memory).ok()
}
