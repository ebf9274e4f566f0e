//! `ebbstore query`

use std::path::PathBuf;

use ebbstore::formats::OutputFormat;

use crate::cli::args::{OutputArgs, RowArgs};
use crate::cli::context::Context;
use crate::cli::destination::write_to;
use crate::cli::failure::{Failure, Result};

const EXAMPLES: &str = "\
Examples:
  ebbstore query events --filter 'score > 0.5' --fields id,score --limit 10
  ebbstore query events --as-of -2h --count
  ebbstore query events -o events.parquet";

/// Print the live rows, in order of key
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    #[command(flatten)]
    rows: RowArgs,

    /// Stop after this many rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,

    /// Skip this many rows first
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    offset: u64,

    /// Print only the number of rows
    #[arg(long)]
    count: bool,

    /// Print rows as they are stored, which is quicker, but changes with a flush or compaction
    #[arg(long)]
    storage_order: bool,

    #[command(flatten)]
    output: OutputArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let collection = context.open_read_only(&self.dir)?;
        let mut query = self.rows.query(&collection, context)?.offset(self.offset);
        if let Some(limit) = self.limit {
            query = query.limit(limit);
        }
        if self.count {
            if self.output.format().is_ok_and(|format| format == OutputFormat::Parquet) {
                return Err(Failure::usage("--count prints one number, which is not Parquet"));
            }
            let count = query.count()?;
            return write_to(self.output.file(), |out| Ok(writeln!(out, "{count}")?));
        }
        let scan = if self.storage_order { query.scan() } else { query.in_key_order().scan() }?;
        self.output.write_rows(&scan.schema(), collection.schema().fields(), scan)
    }
}
