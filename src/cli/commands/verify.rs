//! `ebbstore verify`

use std::path::PathBuf;
use std::time::Duration;

use ebbstore::Error;
use ebbstore::repair::{Verification, verify};
use serde_json::{Value as Json, json};

use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::{ProgressBar, ahead_of_clock, count, escape, note, path, print, size};

const EXAMPLES: &str = "\
Examples:
  ebbstore verify events
  ebbstore verify events --json";

/// Check every file, and name each one that is damaged or missing
///
/// Changes nothing, and works beside a writer. Exits with 1 if it finds a problem.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let progress = ProgressBar::new("Verifying");
        let found = verify(context.location(&self.dir)?)?;
        drop(progress);
        let lead = found.last_timestamp.unix_micros().saturating_sub(context.clock().now_micros());
        let lead =
            u64::try_from(lead).ok().map(Duration::from_micros).filter(|lead| lead.as_secs() > 0);
        if let Some(lead) = lead.filter(|_| !self.json) {
            note(format!("warning: {}", ahead_of_clock(lead)));
        }
        match if self.json { print(format!("{:#}", to_json(&found, lead))) } else { show(&found) } {
            // The exit code is the verdict, whether or not anyone reads the list.
            Err(Failure::ClosedPipe) => {}
            printed => printed?,
        }
        if found.is_sound() {
            return Ok(());
        }
        let problems = count(found.problems.len() as u64, "problem");
        Err(Failure::new(format!("found {problems}")).with_note(format!(
            "`ebbstore repair {} --dry-run` shows what a repair would cost.",
            path(&self.dir)
        )))
    }
}

fn show(found: &Verification) -> Result {
    found
        .warnings
        .iter()
        .for_each(|warning| note(format!("warning: {}", escape(&warning.to_string()))));
    found.problems.iter().try_for_each(|problem| print(escape(&problem.to_string())))?;
    note(format!(
        "Checked {} with {} in {}, and {}{}",
        count(found.segments, "segment"),
        count(found.stored_rows, "row"),
        size(found.stored_bytes),
        count(found.logged_writes, "logged write"),
        if found.is_sound() { ". All is sound." } else { "." },
    ));
    Ok(())
}

fn to_json(found: &Verification, lead: Option<Duration>) -> Json {
    let entry = |error: &Error| json!({"file": error.file(), "offset": error.offset(), "message": error.message()});
    json!({
        "is_sound": found.is_sound(),
        "problems": found.problems.iter().map(entry).collect::<Json>(),
        "warnings": found.warnings.iter().map(entry).collect::<Json>(),
        "segments": found.segments,
        "stored_rows": found.stored_rows,
        "stored_bytes": found.stored_bytes,
        "logged_writes": found.logged_writes,
        "ahead_of_clock_seconds": lead.map(|lead| lead.as_secs()),
    })
}
