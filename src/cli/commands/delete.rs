//! `ebbstore delete`

use std::path::{Path, PathBuf};

use clap::ArgGroup;
use ebbstore::arrow::array::{ArrayRef, UInt64Array};
use ebbstore::arrow::compute::{partition, sort, take};
use ebbstore::{Collection, ErrorKind, Filter, Timestamp};
use serde_json::json;

use super::remains;
use crate::cli::args::{InputArgs, ParamArgs, ReportArgs};
use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::count;

const EXAMPLES: &str = "\
Examples:
  ebbstore delete events --filter 'owner == \"ada\"'
  seq 100 199 | ebbstore delete events --keys -";

/// Delete rows by filter or by key, all in one write
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("rows").required(true))]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// Delete the rows that match; --dry-run counts them first
    #[arg(long, value_name = "EXPR", group = "rows", allow_hyphen_values = true)]
    filter: Option<String>,

    #[command(flatten)]
    params: ParamArgs,

    /// Delete the keys in a file: one on each line, or a column in any input format; - is stdin
    #[arg(long, value_name = "FILE", group = "rows")]
    keys: Option<PathBuf>,

    /// Limit --filter to this partition
    #[arg(long, value_name = "NAME", conflicts_with = "keys")]
    partition: Option<String>,

    /// Count the rows, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    report: ReportArgs,

    #[command(flatten)]
    input: InputArgs,
}

struct Deleted {
    /// `None` if damage kept the rows of the keys from being counted.
    rows: Option<u64>,
    missing: u64,
    /// `None` if nothing was written.
    timestamp: Option<Timestamp>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        // An empty filter is most often an unset shell variable.
        let filter = self.filter.as_deref().filter(|text| !text.trim().is_empty());
        let filter = filter.map(|text| self.params.filter(text)).transpose()?;
        if filter.is_none() && self.keys.is_none() {
            return Err(Failure::usage(
                "the filter is empty; to delete every row, give --filter true",
            ));
        }
        let collection = match self.dry_run {
            true => context.open_read_only(&self.dir)?,
            false => context.open(&self.dir)?,
        };
        let deleted = match &self.keys {
            Some(file) => self.by_keys(file, &collection)?,
            None => self.by_filter(filter.unwrap_or_else(Filter::none), &collection)?,
        };
        let object = json!({
            "dry_run": self.dry_run,
            "rows": deleted.rows,
            "missing_keys": deleted.missing,
            "timestamp": deleted.timestamp.map(Timestamp::raw),
        });
        self.report.tell(self.describe(&deleted), object)?;
        if deleted.timestamp.is_some() && deleted.rows != Some(0) {
            remains::after_delete(&collection.schema(), &self.dir);
        }
        Ok(())
    }

    fn by_filter(&self, filter: Filter, collection: &Collection) -> Result<Deleted> {
        if self.dry_run {
            let query = collection.snapshot()?.query().filter(filter);
            let query = self.partition.iter().fold(query, |all, name| all.partitions([name]));
            return Ok(Deleted { rows: Some(query.count()?), missing: 0, timestamp: None });
        }
        let write = self.partition.iter().fold(collection.write(), |all, name| all.partition(name));
        let written = write.delete_where(&filter)?;
        Ok(Deleted { rows: Some(written.rows()), missing: 0, timestamp: Some(written.timestamp()) })
    }

    fn by_keys(&self, file: &Path, collection: &Collection) -> Result<Deleted> {
        let keys = distinct(&self.input.keys(file, &collection.schema())?)?;
        let rows = match count_rows(collection, &keys) {
            // A delete by key reads no segment, and a damaged one must not stop it.
            Err(error) if error.kind() == ErrorKind::Corrupt && !self.dry_run => None,
            counted => Some(counted?),
        };
        let writes = !self.dry_run && !keys.is_empty();
        let timestamp = writes.then(|| collection.delete(&keys)).transpose()?;
        Ok(Deleted { rows, missing: rows.map_or(0, |rows| keys.len() as u64 - rows), timestamp })
    }

    fn describe(&self, Deleted { rows, missing, timestamp }: &Deleted) -> String {
        let shown = rows.map_or("any rows of the keys".into(), |rows| count(rows, "row"));
        let sentence = match (timestamp, &self.keys) {
            (_, Some(file)) if (*rows, *missing) == (Some(0), 0) => {
                format!("There are no keys in {}.", InputArgs::name(file))
            }
            (None, _) => format!("Would delete {shown}."),
            (_, None) if *rows == Some(0) => "No row matches.".to_owned(),
            (Some(timestamp), _) => format!("Deleted {shown} at timestamp {}.", timestamp.raw()),
        };
        match missing {
            0 => sentence,
            _ => format!("{sentence} {} had no live row.", count(*missing, "key")),
        }
    }
}

fn distinct(keys: &ArrayRef) -> Result<ArrayRef> {
    let sorted = sort(keys, None)?;
    let runs = partition(std::slice::from_ref(&sorted))?.ranges();
    let firsts = UInt64Array::from_iter_values(runs.iter().map(|run| run.start as u64));
    Ok(take(&sorted, &firsts, None)?)
}

fn count_rows(collection: &Collection, keys: &ArrayRef) -> ebbstore::Result<u64> {
    const AT_ONCE: usize = 1 << 16;
    let live = collection.snapshot()?.frozen().query().fields([collection.schema().key().name()]);
    let found = |start| live.get_many(&keys.slice(start, AT_ONCE.min(keys.len() - start)));
    (0..keys.len()).step_by(AT_ONCE).map(|start| Ok(found(start)?.num_rows() as u64)).sum()
}
