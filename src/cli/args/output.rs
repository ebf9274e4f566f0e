//! Where rows go, and in what format.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use ebbstore::Field;
use ebbstore::arrow::array::RecordBatch;
use ebbstore::arrow::datatypes::SchemaRef;
use ebbstore::formats::{OutputFormat, Writer};

use crate::cli::destination::write_to;
use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::{count, note, path};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// By default, what the extension of -o says, or else table
    #[arg(long, value_parser = PossibleValuesParser::new(["table", "jsonl", "csv", "parquet"])
        .try_map(|name| name.parse::<OutputFormat>()))]
    format: Option<OutputFormat>,

    /// The same as --format jsonl
    #[arg(long, conflicts_with = "format")]
    json: bool,

    /// Write to this file, which is replaced only once the output is whole
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// In CSV, put ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    escape_formulas: bool,
}

impl OutputArgs {
    /// `None` for stdout.
    pub fn file(&self) -> Option<&Path> {
        self.output.as_deref().filter(|file| *file != "-")
    }

    /// Fails if the options do not go together, so call it before any long work.
    pub fn format(&self) -> Result<OutputFormat> {
        let format =
            match (self.format.or(self.json.then_some(OutputFormat::JsonLines)), self.file()) {
                (Some(format), _) => format,
                (None, None) => OutputFormat::Table,
                (None, Some(file)) => OutputFormat::from_extension(file).ok_or_else(|| {
                    Failure::usage(format!(
                        "the name {} does not tell the format; end it in .csv, .jsonl or .parquet, \
                     or give --format",
                        path(file)
                    ))
                })?,
            };
        if format == OutputFormat::Parquet && self.file().is_none() && io::stdout().is_terminal() {
            return Err(Failure::usage("Parquet is not for a terminal; give -o FILE, or a pipe"));
        }
        if self.escape_formulas && format != OutputFormat::Csv {
            return Err(Failure::usage("--escape-formulas is for --format csv"));
        }
        Ok(format)
    }

    /// Streams batches of these `columns`. `fields` are the collection's, as [`Writer::new`] asks.
    pub fn write_rows(
        &self,
        columns: &SchemaRef,
        fields: &[Field],
        batches: impl IntoIterator<Item = ebbstore::Result<RecordBatch>>,
    ) -> Result {
        let (format, mut rows) = (self.format()?, 0);
        write_to(self.file(), |out| {
            let mut writer = Writer::new(out, format, columns, fields);
            if self.escape_formulas {
                writer = writer.escape_formulas();
            }
            for batch in batches {
                let batch = batch?;
                rows += batch.num_rows() as u64;
                writer.write(&batch)?;
            }
            Ok(writer.finish().map(drop)?)
        })?;
        if let Some(file) = self.file() {
            note(format!("Wrote {} to {}.", count(rows, "row"), path(file)));
        }
        Ok(())
    }
}
