//! `ebbstore insert`

use std::path::PathBuf;

use ebbstore::{Collection, DEFAULT_PARTITION, Written};
use serde_json::{Value as Json, json};

use super::pitfalls::{check_order, early_expiries, early_expiry_note, omitted_fields_note};
use crate::cli::args::{InputArgs, ReportArgs, parse_size};
use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::memory::avoid_huge_pages;
use crate::cli::terminal::{ProgressBar, count, note};

const EXAMPLES: &str = "\
Examples:
  ebbstore insert events monday.parquet tuesday.parquet
  ebbstore insert events spark-output/ --ignore-column debug --unix-time ms
  ebbstore insert events export.csv --decimal-mark , --date-order dmy
  echo '{\"id\": 1, \"expires\": \"2030-01-01\"}' | ebbstore insert events --partition trial";

/// Write rows, each replacing any row with its key
///
/// Each file or folder is one write: durable when the command ends, or with a bad row, not made at all.
/// Fields that a row leaves out become NULL or their default; `update` keeps them. An expiry of NULL, or at
/// or before 1970-01-01, never expires.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// Parquet, Arrow, JSON Lines, JSON, CSV, TSV or NumPy, or a folder of them; - is stdin
    #[arg(value_name = "FILE", default_value = "-")]
    files: Vec<PathBuf>,

    /// The partition to write to, which is created if it is missing
    #[arg(long, value_name = "NAME", default_value = DEFAULT_PARTITION)]
    partition: String,

    /// Leave out each row whose key has a live row, rather than replace that
    #[arg(long)]
    if_absent: bool,

    /// Keep the process to about this much memory; without it, the heap has 256MiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,

    #[command(flatten)]
    report: ReportArgs,

    #[command(flatten)]
    input: InputArgs,
}

struct Inserted {
    written: Written,
    /// The rows that `--if-absent` left out.
    skipped: u64,
    notes: Vec<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        check_order("insert", &self.dir, &self.files)?;
        InputArgs::check_files(&self.files)?;
        avoid_huge_pages();
        let collection = context.open_within(&self.dir, self.memory)?;
        let is_new_partition = !collection.partitions().contains(&self.partition);
        if is_new_partition {
            collection.create_partition(&self.partition)?;
        }
        let (mut position, mut noted, mut writes) = (0, Vec::new(), Vec::new());
        let mut all_skipped = 0;
        for files in InputArgs::writes(&self.files) {
            let written = self.insert(&collection, files);
            let in_doubt =
                if matches!(written, Err(Failure::InDoubt(_))) { files.len() } else { 0 };
            if is_new_partition && position == 0 {
                // It stays only if it gets rows. The failed write is the error to report.
                if written.is_ok()
                    || in_doubt > 0
                    || collection.drop_partition(&self.partition).is_err()
                {
                    note(format!("Created the partition {}.", self.partition));
                }
            }
            let Inserted { written, skipped, notes } = written
                .map_err(|failure| failure.with_note(self.stopped_at(position, in_doubt)))?;
            self.report.say(describe(&written, skipped, &names(files)));
            writes.push((files, written));
            all_skipped += skipped;
            for sentence in notes {
                if !noted.contains(&sentence) {
                    note(format!("note: {sentence}"));
                    noted.push(sentence);
                }
            }
            position += files.len();
        }
        self.report.print(json!({
            "rows": writes.iter().map(|(_, written)| written.rows()).sum::<u64>(),
            "skipped_rows": all_skipped,
            "timestamp": writes.last().map(|(_, written)| written.timestamp().raw()),
            "writes": Vec::from_iter(writes.iter().map(|(files, written)| to_json(files, written))),
        }))
    }

    fn insert(&self, collection: &Collection, files: &[PathBuf]) -> Result<Inserted> {
        let progress = ProgressBar::new(&format!("Inserting {}", names(files)));
        let (schema, mut read, mut early) = (collection.schema(), 0, 0);
        let mut rows = self.input.open_all(files)?.rows(&schema)?;
        let batches = rows.by_ref().inspect(|batch| {
            let rows = batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
            progress.add_rows(rows);
            read += rows;
            early += batch.as_ref().map_or(0, |batch| early_expiries(&schema, batch));
        });
        let write = collection.write().partition(&self.partition);
        let written = match self.if_absent {
            true => write.insert_all_if_absent(batches)?,
            false => write.insert_all(batches)?,
        };
        let omitted = omitted_fields_note(&schema, &rows.omitted_fields());
        let omitted = omitted.filter(|_| written.rows() > 0 && !self.if_absent);
        let early = early_expiry_note(early.min(written.rows()));
        let notes = rows.notes().into_iter().chain(omitted).chain(early).collect();
        Ok(Inserted { skipped: read.saturating_sub(written.rows()), written, notes })
    }

    /// `in_doubt` files, from `position` on, were in a write that may have been stored.
    fn stopped_at(&self, position: usize, in_doubt: usize) -> String {
        if position + in_doubt == 0 {
            return "Nothing was written.".to_owned();
        }
        let (done, rest) = self.files.split_at(position);
        let (doubtful, rest) = rest.split_at(in_doubt);
        let lines = [("Written", done), ("Perhaps written", doubtful), ("Not written", rest)];
        let lines = lines.into_iter().filter(|(_, files)| !files.is_empty());
        Vec::from_iter(lines.map(|(fate, files)| format!("{fate}: {}", names(files)))).join("\n")
    }
}

fn names(files: &[PathBuf]) -> String {
    files.iter().map(|file| InputArgs::name(file)).collect::<Vec<_>>().join(", ")
}

fn to_json(files: &[PathBuf], written: &Written) -> Json {
    json!({
        "files": Vec::from_iter(files.iter().map(|file| file.to_string_lossy())),
        "rows": written.rows(),
        "timestamp": written.timestamp().raw(),
        "first_generated_key": written.generated_keys().next(),
        "last_generated_key": written.generated_keys().last(),
    })
}

fn describe(written: &Written, skipped: u64, name: &str) -> String {
    let timestamp = written.timestamp().raw();
    let keys = match (written.generated_keys().next(), written.generated_keys().last()) {
        (Some(first), Some(last)) if first == last => format!(", with the key {first}"),
        (Some(first), Some(last)) => format!(", with keys from {first} to {last}"),
        _ => String::new(),
    };
    let rows = count(written.rows(), "row");
    let inserted = format!("Inserted {rows} from {name} at timestamp {timestamp}{keys}.");
    match (written.rows(), skipped) {
        (0, 0) => format!("There are no rows in {name}."),
        (0, _) => format!("Inserted nothing: each key in {name} has a live row."),
        (_, 0) => inserted,
        _ => format!("{inserted} Left out {} whose key was taken.", count(skipped, "row")),
    }
}
