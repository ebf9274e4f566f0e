//! `ebbstore erase`

use std::path::PathBuf;

use clap::ArgGroup;
use ebbstore::{Collection, Erased, Filter, HolderKind};
use serde_json::json;

use super::remains::holders_json;
use crate::cli::args::{InputArgs, ParamArgs};
use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::{ProgressBar, count, escape, note, print, size};

const EXAMPLES: &str = "\
Examples:
  ebbstore erase events --filter 'owner == \"ada\"' --dry-run
  ebbstore erase events --filter 'owner == \"ada\"'
  seq 100 199 | ebbstore erase events --keys -";

/// Remove keys from the present, from history and from the disk, now
///
/// Every version of each key goes, whatever the retention. Only the segments concerned are
/// rewritten. Names whatever may still hold the rows, and exits with 1 if an open snapshot does.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("rows").required(true))]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// Erase each key of which any stored row matches: expired, deleted and replaced ones too
    #[arg(long, value_name = "EXPR", group = "rows", allow_hyphen_values = true)]
    filter: Option<String>,

    #[command(flatten)]
    params: ParamArgs,

    /// Erase the keys in a file: one on each line, or a column in any input format; - is stdin
    #[arg(long, value_name = "FILE", group = "rows")]
    keys: Option<PathBuf>,

    /// Count the rows, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    input: InputArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        // An empty filter is most often an unset shell variable.
        if self.filter.as_ref().is_some_and(|text| text.trim().is_empty()) {
            return Err(Failure::usage(
                "the filter is empty; to erase every row, give --filter true",
            ));
        }
        let filter = self.filter.as_deref().map(|text| self.params.filter(text)).transpose()?;
        let erased = match self.dry_run {
            true => self.erase(&context.open_read_only(&self.dir)?, filter)?,
            false => self.erase(&context.open(&self.dir)?, filter)?,
        };
        match self.json {
            true => print(format!("{:#}", self.to_json(&erased)))?,
            false => self.describe(&erased),
        }
        match erased.holders.iter().any(|holder| holder.kind == HolderKind::Snapshot) {
            true => Err(Failure::new("the rows cannot be read any more, but are still on disk")),
            false => Ok(()),
        }
    }

    fn erase(&self, collection: &Collection, filter: Option<Filter>) -> Result<Erased> {
        let keys = self.keys.as_ref().map(|file| self.input.keys(file, &collection.schema()));
        let (keys, erasure) = (keys.transpose()?, collection.erasure());
        let erasure = if self.dry_run { erasure.dry_run() } else { erasure };
        let _progress = ProgressBar::new("Erasing");
        Ok(match keys {
            Some(keys) => erasure.keys(&keys)?,
            None => erasure.matching(&filter.unwrap_or_else(Filter::none))?,
        })
    }

    fn describe(&self, erased: &Erased) {
        let (rows, segments) =
            (count(erased.rows, "stored row"), count(erased.segments, "segment"));
        note(match (erased.segments, self.dry_run) {
            (0, _) => "No stored row matches.".to_owned(),
            (_, true) => format!("Would erase {rows} from {segments}."),
            _ => format!("Erased {rows} from {segments}, and freed {}.", size(erased.freed.bytes)),
        });
        if !erased.holders.is_empty() {
            note("These may still hold the rows:");
            erased
                .holders
                .iter()
                .for_each(|holder| note(format!("  {}", escape(&holder.to_string()))));
        } else if erased.segments > 0 && !self.dry_run {
            note("They are in no file of the collection.");
        }
    }

    fn to_json(&self, erased: &Erased) -> serde_json::Value {
        json!({
            "dry_run": self.dry_run,
            "rows": erased.rows,
            "segments": erased.segments,
            "freed_bytes": erased.freed.bytes,
            "holders": holders_json(&erased.holders),
        })
    }
}
