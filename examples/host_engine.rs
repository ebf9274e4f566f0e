//! A host engine that has a log of its own, feeds a collection from it, and recovers by replay.
//!
//! Run it with `cargo run --example host_engine`.

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, RecordBatch, StringArray};
use ebbstore::{
    Clock, Collection, Consistency, DataType, Durability, Field, Options, Schema, SystemClock,
    Timestamp,
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// A key-value store. Its log has one line for each command: `TIMESTAMP set KEY VALUE` or
/// `TIMESTAMP delete KEY`.
struct Host {
    log: File,
    collection: Collection,
}

impl Host {
    fn create(folder: &Path) -> Result<()> {
        let schema = Schema::builder()
            .key(Field::new("key", DataType::VarChar))
            .field(Field::new("value", DataType::VarChar))
            .host_timestamps()
            .build()?;
        Collection::create(folder.join("rows"), &schema)?;
        Ok(fs::write(log_path(folder), "")?)
    }

    fn open(folder: &Path) -> Result<Self> {
        // The host's log makes writes durable, so the collection needs none.
        let collection =
            Options::default().durability(Durability::Unlogged).open(folder.join("rows"))?;
        let host = Self { log: File::options().append(true).open(log_path(folder))?, collection };
        let flushed = host.collection.flushed_timestamp();
        for line in fs::read_to_string(log_path(folder))?.lines() {
            let (timestamp, command) = line.split_once(' ').ok_or("a line has no timestamp")?;
            let timestamp = Timestamp::from_raw(timestamp.parse()?);
            // Only to save work: a write that the collection has already is skipped anyway.
            if timestamp > flushed {
                println!("  replaying `{command}`");
                host.apply(timestamp, command)?;
            }
        }
        Ok(host)
    }

    fn execute(&mut self, command: &str) -> Result<()> {
        let timestamp = self.next_timestamp();
        writeln!(self.log, "{} {command}", timestamp.raw())?;
        self.log.sync_data()?;
        self.apply(timestamp, command)
    }

    fn apply(&self, timestamp: Timestamp, command: &str) -> Result<()> {
        let column = |text: &str| -> ArrayRef { Arc::new(StringArray::from(vec![text])) };
        let write = self.collection.write().at(timestamp);
        match command.split(' ').collect::<Vec<_>>()[..] {
            ["set", key, value] => write.insert(&RecordBatch::try_from_iter([
                ("key", column(key)),
                ("value", column(value)),
            ])?)?,
            ["delete", key] => write.delete(&column(key))?,
            _ => return Err(format!("unknown command {command:?}").into()),
        };
        Ok(())
    }

    /// Every pair, as of a moment after the call began.
    fn pairs(&self) -> Result<Vec<String>> {
        // A tick promises that nothing earlier is still on its way, which lets the read run.
        let now = self.next_timestamp();
        self.collection.tick(now)?;
        let snapshot = self.collection.snapshot_with(Consistency::Guarantee(now))?;
        let rows = snapshot.query().in_key_order().collect()?;
        let [keys, values] = ["key", "value"].map(|name| StringArray::from(rows[name].to_data()));
        Ok((0..rows.num_rows())
            .map(|row| format!("{}={}", keys.value(row), values.value(row)))
            .collect())
    }

    fn next_timestamp(&self) -> Timestamp {
        let after_last = Timestamp::from_raw(self.collection.service_timestamp().raw() + 1);
        after_last.max(Timestamp::from_unix_micros(SystemClock.now_micros()))
    }
}

fn log_path(folder: &Path) -> PathBuf {
    folder.join("host.log")
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    Host::create(folder.path())?;
    let mut host = Host::open(folder.path())?;
    host.execute("set tide low")?;
    host.execute("set moon full")?;
    host.collection.flush()?;
    host.execute("set tide high")?;
    host.execute("set wind west")?;
    host.execute("delete moon")?;
    let before = host.pairs()?;
    println!("Before the crash: {}", before.join(" "));

    // The three writes since the flush were in memory only, and go with the handle.
    drop(host);
    let after = Host::open(folder.path())?.pairs()?;
    println!("After recovery:   {}", after.join(" "));
    assert_eq!(after, before);
    Ok(())
}
