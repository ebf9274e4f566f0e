//! `ebbstore flush`

use std::path::PathBuf;

use ebbstore::segment::{Level, SegmentInfo};

use crate::context::Context;
use crate::failure::Result;
use crate::terminal::{ProgressBar, count, note, rows_and_deletes, size};

const EXAMPLES: &str = "\
Example:
  ebbstore flush events";

/// Move the writes in the log into sealed segments
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let progress = ProgressBar::new("Flushing");
        let collection = context.open(&self.dir)?;
        let newest = collection.segments().last().map(SegmentInfo::id);
        let flushed_before = collection.flushed_timestamp();
        collection.flush()?;
        drop(progress);

        let mut new = collection.segments();
        new.retain(|segment| Some(segment.id()) > newest);
        let total = |of: fn(&SegmentInfo) -> u64| new.iter().map(of).sum();
        // The deletes that an L1 segment carries are copies, or stand for replaced rows.
        let level_zero = new.iter().filter(|segment| segment.level() == Level::L0);
        let deletes = level_zero.map(SegmentInfo::num_of_deletes).sum();
        note(match new.len() {
            0 if collection.flushed_timestamp() == flushed_before => "Nothing to flush.".to_owned(),
            0 => "Flushed; no new segment was needed.".to_owned(),
            segments => format!(
                "Flushed {} into {} of {}.",
                rows_and_deletes(total(SegmentInfo::num_of_rows), deletes),
                count(segments as u64, "segment"),
                size(total(SegmentInfo::stored_bytes)),
            ),
        });
        Ok(())
    }
}
