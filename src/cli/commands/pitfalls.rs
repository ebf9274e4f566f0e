//! What a write did as it was asked, though that may not be what was meant.

use std::path::{Path, PathBuf};

use ebbstore::Schema;
use ebbstore::arrow::array::{AsArray, RecordBatch};
use ebbstore::arrow::datatypes::TimestampMicrosecondType;

use crate::cli::failure::{Failure, Result};
use crate::cli::terminal::{count, path};

/// The rows of a conformed batch whose expiry is at or before 1970.
pub fn early_expiries(schema: &Schema, rows: &RecordBatch) -> u64 {
    let column = schema.ttl_field().and_then(|field| rows.column_by_name(field.name()));
    let times = column.and_then(|column| column.as_primitive_opt::<TimestampMicrosecondType>());
    times.into_iter().flatten().flatten().filter(|&micros| micros <= 0).count() as u64
}

pub fn early_expiry_note(rows: u64) -> Option<String> {
    (rows > 0).then(|| {
        let rows = count(rows, "row");
        format!("An expiry at or before 1970-01-01 never expires, and was given for {rows}.")
    })
}

pub fn omitted_fields_note(schema: &Schema, omitted: &[String]) -> Option<String> {
    let is_omitted = |field: &&ebbstore::Field| omitted.iter().any(|name| name == field.name());
    let expiry = match schema.ttl_field().filter(is_omitted) {
        Some(field) if field.default_value().is_none() => {
            format!(" Without the TTL field {:?}, a row never expires.", field.name())
        }
        _ => String::new(),
    };
    let names: Vec<_> = omitted.iter().map(|name| format!("{name:?}")).collect();
    (!omitted.is_empty()).then(|| {
        format!(
            "Rows that lack {} now have NULL or the default there, since an insert replaces the \
             whole row.{expiry} To change only some fields, use `ebbstore update`.",
            names.join(", ")
        )
    })
}

/// Names the mistake of giving a file of rows first, and the collection after it.
pub fn check_order(command: &str, dir: &Path, files: &[PathBuf]) -> Result {
    let is_collection = |folder: &Path| folder.join("manifest").is_dir();
    match files.iter().find(|file| is_collection(file)).filter(|_| !is_collection(dir)) {
        Some(collection) => Err(Failure::new(format!(
            "the arguments are swapped; the collection comes first: ebbstore {command} {} {}",
            path(collection),
            path(dir)
        ))),
        None if dir.is_file() => Err(Failure::new(format!(
            "{} is a file, but the collection comes first: ebbstore {command} DIR FILE...",
            path(dir)
        ))),
        None => Ok(()),
    }
}
