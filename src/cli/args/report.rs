//! How a command that writes tells what it did.

use std::fmt::Display;

use serde_json::Value as Json;

use crate::cli::failure::Result;
use crate::cli::terminal::{note, print};

#[derive(clap::Args)]
pub struct ReportArgs {
    /// Print what was done as one JSON object
    #[arg(long)]
    pub json: bool,
}

impl ReportArgs {
    /// A sentence for people, or with `--json`, an object on stdout.
    pub fn tell(&self, sentence: impl Display, object: Json) -> Result {
        self.say(sentence);
        self.print(object)
    }

    /// A sentence that `--json` takes the place of.
    pub fn say(&self, sentence: impl Display) {
        if !self.json {
            note(sentence);
        }
    }

    pub fn print(&self, object: Json) -> Result {
        if self.json { print(format!("{object:#}")) } else { Ok(()) }
    }
}
