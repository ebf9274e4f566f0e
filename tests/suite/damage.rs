//! Damaged collections: what reads make of them, what `verify` names, and what `repair` saves.

mod bytes;
#[cfg(feature = "cli")]
mod command;
mod files;
mod forged;
mod histories;
mod interrupted;
mod limits;
mod manifest;
pub mod memory;
mod pages;
mod sample;

use ebbstore::arrow::array::{AsArray, RecordBatch};
use ebbstore::repair::{Repair, verify};
use ebbstore::{Collection, Error, Result};

use crate::support::{contents, ids_of};
use memory::Memory;
use sample::options;

/// The rows of [`sample::stored`].
const LIVE: &str = "2 third, 3 logged, 4 second, 5 second, 7 third, 8 logged, 9 last";

fn open(memory: &Memory) -> Collection {
    options().open(memory.location()).unwrap()
}

fn read(memory: &Memory) -> Result<RecordBatch> {
    options().open_read_only(memory.location())?.snapshot()?.query().in_key_order().collect()
}

/// Each row's key and text, once every way of reading agrees on them.
fn live(memory: &Memory) -> String {
    contents(&options().open_read_only(memory.location()).unwrap().snapshot().unwrap());
    let rows = read(memory).unwrap();
    let texts = rows["text"].as_string::<i32>().iter().flatten();
    let pairs = ids_of(&rows).into_iter().zip(texts).map(|(id, text)| format!("{id} {text}"));
    pairs.collect::<Vec<_>>().join(", ")
}

fn files_of(errors: &[Error]) -> Vec<&str> {
    errors.iter().map(|error| error.file().unwrap()).collect()
}

fn problems(memory: &Memory) -> Vec<Error> {
    verify(memory.location()).unwrap().problems
}

fn flip(memory: &Memory, path: &str) {
    memory.edit(path, |file| {
        let middle = file.len() / 2;
        file[middle] ^= 1;
    });
}

/// Repairs a collection and returns the losses, once it has checked what every repair promises:
/// the plan writes nothing, the result is sound, and no file is ever deleted.
fn repair(memory: &Memory) -> Vec<String> {
    let before = memory.files().clone();
    let repair = Repair::plan(memory.location()).unwrap();
    assert!(repair.is_needed());
    assert!(*memory.files() == before);
    let losses = repair.losses().to_vec();
    repair.apply().unwrap();
    assert_eq!(files_of(&problems(memory)), [""; 0]);

    let collected = memory.copy();
    open(&collected).collect_garbage().unwrap();
    for (path, content) in before {
        let files = collected.files();
        let mut places = files.iter().filter(|(place, _)| place.ends_with(&path));
        assert!(places.any(|(_, kept)| *kept == content), "{path} is gone");
    }
    let compacted = memory.copy();
    open(&compacted).compaction().force().run().unwrap();
    assert_eq!(read(&compacted).unwrap(), read(memory).unwrap());
    losses
}
