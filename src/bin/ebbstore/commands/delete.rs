//! `ebbstore delete`

use std::path::{Path, PathBuf};

use clap::ArgGroup;
use ebbstore::{Collection, Filter};

use super::remains;
use crate::args::InputArgs;
use crate::context::Context;
use crate::failure::{Failure, Result};
use crate::terminal::{count, note};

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

    /// Delete the rows that match; `query --filter` shows them first
    #[arg(long, value_name = "EXPR", group = "rows", allow_hyphen_values = true)]
    filter: Option<String>,

    /// Delete the keys in a file: one on each line, or a column in any input format; - is stdin
    #[arg(long, value_name = "FILE", group = "rows")]
    keys: Option<PathBuf>,

    /// Limit --filter to this partition
    #[arg(long, value_name = "NAME", conflicts_with = "keys")]
    partition: Option<String>,

    #[command(flatten)]
    input: InputArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        // An empty filter is most often an unset shell variable.
        let filter = self.filter.as_deref().filter(|text| !text.trim().is_empty());
        match (filter, &self.keys) {
            (Some(filter), _) => self.by_filter(&Filter::parse(filter)?, &context.open(&self.dir)?),
            (_, Some(file)) => self.by_keys(file, &context.open(&self.dir)?),
            _ => {
                Err(Failure::usage("the filter is empty; to delete every row, give --filter true"))
            }
        }
    }

    fn by_filter(&self, filter: &Filter, collection: &Collection) -> Result {
        let write = self.partition.iter().fold(collection.write(), |all, name| all.partition(name));
        let written = write.delete_where(filter)?;
        let timestamp = written.timestamp().raw();
        note(match written.rows() {
            0 => "No row matches.".to_owned(),
            rows => format!("Deleted {} at timestamp {timestamp}.", count(rows, "row")),
        });
        if written.rows() > 0 {
            remains::after_delete(&collection.schema(), &self.dir);
        }
        Ok(())
    }

    fn by_keys(&self, file: &Path, collection: &Collection) -> Result {
        let keys = self.input.keys(file, &collection.schema())?;
        if keys.is_empty() {
            note(format!("There are no keys in {}.", InputArgs::name(file)));
            return Ok(());
        }
        let written = collection.write().delete(&keys)?;
        let (keys, timestamp) = (count(written.rows(), "key"), written.timestamp().raw());
        note(format!("Deleted {keys} at timestamp {timestamp}."));
        remains::after_delete(&collection.schema(), &self.dir);
        Ok(())
    }
}
