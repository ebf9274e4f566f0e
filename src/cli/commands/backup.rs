//! `ebbstore backup`

use std::path::PathBuf;

use serde_json::json;

use crate::cli::context::Context;
use crate::cli::failure::Result;
use crate::cli::terminal::{ProgressBar, count, note, path, print, size};

const EXAMPLES: &str = "\
Examples:
  ebbstore backup events /mnt/backups/events
  ebbstore backup events s3://backups/events
  ebbstore backup /mnt/backups/events restored";

/// Copy a collection with its history, while it is in use
///
/// The copy has every write acknowledged before the command began, and is a collection itself. Run
/// again, this copies only what is new and removes what is gone. If it is interrupted, the backup
/// before stays whole.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// An empty folder or prefix, or an earlier backup of this collection
    out: PathBuf,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let progress = ProgressBar::new("Backing up");
        let done = context.open_read_only(&self.dir)?.backup(context.location(&self.out)?)?;
        drop(progress);
        if self.json {
            let json = json!({
                "last_write": done.last_write.raw(),
                "files_copied": done.files_copied,
                "bytes_copied": done.bytes_copied,
                "files_kept": done.files_kept,
                "files_removed": done.freed.files,
                "bytes_removed": done.freed.bytes,
            });
            return print(format!("{json:#}"));
        }
        note(format!(
            "Backed up to {}, through timestamp {}.\nCopied {} in {}, kept {} and removed {}.",
            path(&self.out),
            done.last_write.raw(),
            size(done.bytes_copied),
            count(done.files_copied, "file"),
            count(done.files_kept, "file"),
            count(done.freed.files, "file"),
        ));
        Ok(())
    }
}
