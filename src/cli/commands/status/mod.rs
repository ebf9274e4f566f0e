//! `ebbstore status`

mod json;
mod text;

use std::path::PathBuf;

use ebbstore::{RowCounts, Usage};

use crate::cli::args::PolicyArgs;
use crate::cli::context::Context;
use crate::cli::failure::Result;
use crate::cli::terminal::print;

const EXAMPLES: &str = "\
Examples:
  ebbstore status events
  ebbstore status events --now +30d
  ebbstore status events --json | jq .live_rows";

/// Show what takes the space, and when compaction will free it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// As JSON, for scripts
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    policy: PolicyArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let options = context.read_options().policy(self.policy.policy(context));
        let collection = options.open_read_only(context.location(&self.dir)?)?;
        let status = collection.status()?;
        if self.json {
            return print(format!("{:#}", json::describe(&status, &collection)));
        }
        print(text::describe(&status, &collection))
    }
}

/// The four fates of a row, and their sum.
fn fates(counts: &RowCounts) -> [(&'static str, Usage); 5] {
    [
        ("live", counts.live),
        ("deleted", counts.deleted),
        ("expired", counts.expired),
        ("retained", counts.retained),
        ("stored", counts.stored()),
    ]
}
