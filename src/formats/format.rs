//! The formats, by name and by file extension.

use std::path::Path;
use std::str::FromStr;

use crate::error::{Error, Result};

/// A format that can be read. It parses from its usual extensions, such as `jsonl`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum InputFormat {
    /// Parquet.
    Parquet,
    /// Arrow IPC, as a file or as a stream.
    Arrow,
    /// JSON Lines, one JSON array of rows, or one object as pandas or pymilvus writes it.
    Json,
    /// Cells parted by commas, or by the delimiter that the header shows.
    Csv,
    /// Cells parted by tabs.
    Tsv,
    /// A NumPy array, with a value or a vector for each row.
    Npy,
}

impl FromStr for InputFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_lowercase().as_str() {
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "csv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "npy" => Self::Npy,
            _ => return Err(unknown(name, "parquet, arrow, jsonl, json, csv, tsv or npy")),
        })
    }
}

/// A format that can be written. It parses from `table`, `jsonl`, `csv` or `parquet`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum OutputFormat {
    /// Aligned columns for people, with long values shortened. It cannot be read back.
    Table,
    /// One JSON object on each line.
    JsonLines,
    /// CSV with a header.
    Csv,
    /// Parquet, compressed with zstd.
    Parquet,
}

impl OutputFormat {
    /// The format that a file's extension stands for.
    pub fn from_extension(path: impl AsRef<Path>) -> Option<Self> {
        by_extension(path.as_ref())
    }
}

impl FromStr for OutputFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_lowercase().as_str() {
            "table" => Self::Table,
            "jsonl" | "ndjson" => Self::JsonLines,
            "csv" => Self::Csv,
            "parquet" | "pq" => Self::Parquet,
            _ => return Err(unknown(name, "table, jsonl, csv or parquet")),
        })
    }
}

pub(super) fn by_extension<F: FromStr>(path: &Path) -> Option<F> {
    path.extension()?.to_str()?.parse().ok()
}

fn unknown(name: &str, known: &str) -> Error {
    Error::invalid(format!("unknown format {name:?}; choose {known}"))
}
