//! `ebbstore export-milvus`

use std::path::PathBuf;

use ebbstore::milvus;

use serde_json::{Map, json};

use crate::cli::args::{ReportArgs, Time};
use crate::cli::context::Context;
use crate::cli::failure::Result;
use crate::cli::terminal::{ProgressBar, Table, count, escape, note, path, size};

const EXAMPLES: &str = "\
Examples:
  ebbstore export-milvus books restored
  ebbstore export-milvus books before-the-mistake --as-of -2h";

/// Write the live rows as Milvus's backup import takes them
///
/// OUT gets insert_log/COLLECTION/PARTITION/SEGMENT/..., and the schema as collection.json.
/// docs/milvus.md has the steps in Milvus.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// An empty or new folder
    out: PathBuf,

    /// Export the rows as they were at this time
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    as_of: Option<Time>,

    #[command(flatten)]
    report: ReportArgs,
}

impl Args {
    pub fn run(self, context: &Context) -> Result {
        let collection = context.open_read_only(&self.dir)?;
        let snapshot = match self.as_of {
            Some(time) => time.snapshot(&collection, context)?,
            None => collection.snapshot()?,
        };
        let progress = ProgressBar::new("Exporting");
        let exported = milvus::export(&snapshot, context.location(&self.out)?)?;
        drop(progress);

        exported.notes.iter().for_each(|text| note(format!("note: {}", escape(text))));
        if self.report.json {
            let folders =
                exported.folders.iter().map(|(name, folder)| (name.clone(), json!(folder)));
            return self.report.print(json!({
                "rows": exported.rows,
                "segments": exported.segments,
                "bytes": exported.bytes,
                "folders": Map::from_iter(folders),
            }));
        }
        note(format!(
            "Exported {} to {}, in {} of {}.",
            count(exported.rows, "row"),
            path(&self.out),
            count(exported.segments, "segment"),
            size(exported.bytes),
        ));
        if !exported.folders.is_empty() {
            let mut table = Table::new("<<");
            table.row(["partition", "folder"]);
            exported.folders.iter().for_each(|(name, folder)| table.row([name, folder]));
            note(format!(
                "\nCreate the collection from collection.json, and import each folder with \
                 backup=true:\n\n{table}"
            ));
        }
        Ok(())
    }
}
