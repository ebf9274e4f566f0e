//! Picking the files of rows out of a folder.

use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use super::{InputFile, detect, hive};
use crate::error::{Error, Result};
use crate::formats::InputFormat;

/// Table formats whose log says which of their files still count.
const TABLE_LOGS: [(&str, &str); 2] = [("_delta_log", "Delta Lake"), (".hoodie", "Hudi")];

/// The parts in a folder and the folders below it, with `part-2` before `part-10`.
pub fn list_folder(
    root: &Path,
    given: Option<InputFormat>,
    notes: &mut Vec<String>,
) -> Result<Vec<InputFile>> {
    let mut found = Vec::new();
    let walk = WalkDir::new(root).follow_links(true).sort_by_key(natural_order).into_iter();
    for entry in walk.filter_entry(|entry| entry.depth() == 0 || !is_bookkeeping(entry)) {
        let entry = entry.map_err(|cause| Error::new(crate::ErrorKind::Io, cause))?;
        refuse_table_format(&entry)?;
        if entry.file_type().is_file() {
            found.push((entry.depth(), entry.into_path()));
        }
    }
    let holds_rows = |(_, path): &(usize, PathBuf)| match (detect::by_name(path), given) {
        (Some(named), Some(given)) => family(named) == family(given),
        (Some(_), None) => true,
        (None, _) => is_named_as_a_part(path),
    };
    let (parts, others): (Vec<_>, Vec<_>) = found.into_iter().partition(holds_rows);
    if parts.is_empty() {
        return Err(Error::invalid(
            "the folder holds no file named as Parquet, Arrow, JSON, CSV, TSV or NumPy",
        ));
    }
    refuse_mixture(parts.iter().map(|(_, path)| path.as_path()))?;
    if let Some((_, first)) = others.first() {
        let more =
            if others.len() > 1 { format!(" and {} more", others.len() - 1) } else { "".into() };
        notes.push(format!(
            "Not read, as the name shows no format or another one: {}{more}.",
            first.display()
        ));
    }
    let part = |(depth, path): (usize, PathBuf)| {
        let folder_values = hive::values(&path, depth.saturating_sub(1));
        InputFile { path, source: super::FileSource::Part, folder_values }
    };
    Ok(parts.into_iter().map(part).collect())
}

/// Such as `_SUCCESS`, `_temporary/` and `.part-0.crc`. A column may be named `_id`, though.
fn is_bookkeeping(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let is_column = name.ends_with(".npy") || (name.contains('=') && entry.file_type().is_dir());
    name.starts_with('.') || (name.starts_with('_') && !is_column) || name.ends_with("_$folder$")
}

/// Hive and Hadoop give their parts no extension: `000000_0`, `part-00000`.
fn is_named_as_a_part(path: &Path) -> bool {
    let name = detect::unpacked_name(path).to_string_lossy();
    let is_numbered = name.starts_with("part-") || name.starts_with(|c: char| c.is_ascii_digit());
    is_numbered && !name.contains('.')
}

/// The files of such a table include rows that were deleted or replaced.
fn refuse_table_format(entry: &DirEntry) -> Result<()> {
    let is_iceberg = entry.file_name().to_string_lossy().ends_with(".metadata.json");
    let has_log = |log: &str| entry.file_type().is_dir() && entry.path().join(log).is_dir();
    let logged = TABLE_LOGS.iter().find(|(log, _)| has_log(log)).map(|(_, format)| *format);
    match logged.or(is_iceberg.then_some("Iceberg")) {
        None => Ok(()),
        Some(format) => Err(Error::unsupported(format!(
            "the folder holds a table of {format}, whose files keep deleted rows too; \
             export the table as Parquet first"
        ))),
    }
}

/// A JSON file among Parquet files describes them, more likely than not.
fn refuse_mixture<'a>(parts: impl Iterator<Item = &'a Path>) -> Result<()> {
    let mut named = parts.filter_map(|path| Some((family(detect::by_name(path)?), path)));
    let Some((format, one)) = named.next() else { return Ok(()) };
    match named.find(|(other, _)| *other != format) {
        None => Ok(()),
        Some((_, other)) => Err(Error::invalid(format!(
            "the folder mixes formats, as in {} and {}; choose one with --input-format, \
             or name the files",
            one.display(),
            other.display()
        ))),
    }
}

fn family(format: InputFormat) -> InputFormat {
    if format == InputFormat::Tsv { InputFormat::Csv } else { format }
}

/// The name with each run of digits padded to one length. The last row of a key wins, so the
/// order of parts matters.
fn natural_order(entry: &DirEntry) -> Vec<u8> {
    const DIGITS: usize = 20;
    let name = entry.file_name().as_encoded_bytes();
    let mut padded = Vec::new();
    for run in name.chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        if run.iter().all(u8::is_ascii_digit) {
            padded.resize(padded.len() + DIGITS.saturating_sub(run.len()), b'0');
        }
        padded.extend(run);
    }
    padded.push(0);
    padded.extend(name);
    padded
}
