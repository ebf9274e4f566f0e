//! `ebbstore flush`

use std::path::PathBuf;

use ebbstore::segment::{Level, SegmentInfo};
use serde_json::json;

use crate::cli::args::ReportArgs;
use crate::cli::context::Context;
use crate::cli::failure::Result;
use crate::cli::terminal::{ProgressBar, count, rows_and_deletes, size};

const EXAMPLES: &str = "\
Example:
  ebbstore flush events";

/// Move the writes in the log into sealed segments
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    #[command(flatten)]
    report: ReportArgs,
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
        let (rows, bytes) = (total(SegmentInfo::num_of_rows), total(SegmentInfo::stored_bytes));
        let sentence = match new.len() {
            0 if collection.flushed_timestamp() == flushed_before => "Nothing to flush.".to_owned(),
            0 => "Flushed; no new segment was needed.".to_owned(),
            segments => format!(
                "Flushed {} into {} of {}.",
                rows_and_deletes(rows, deletes),
                count(segments as u64, "segment"),
                size(bytes),
            ),
        };
        let object =
            json!({"rows": rows, "deletes": deletes, "segments": new.len(), "bytes": bytes});
        self.report.tell(sentence, object)
    }
}
