//! The files of an input, and the tables that they make.

mod detect;
mod folder;
mod hive;
mod opened;

use std::io::Read;
use std::path::{Path, PathBuf};

pub use self::folder::list_folder;
pub use self::hive::{FolderValue, folder_columns};
use self::opened::Opened;
pub use self::opened::read_error;
use super::chunk::{self, Chunks, RawBatches};
use super::columnar::{ipc, npy, parquet};
use super::json::JsonValues;
use super::reading::Reading;
use super::text::{self, Text};
use crate::error::{Error, Result};
use crate::formats::{InputFormat, ReadOptions};
use crate::schema::Field;

pub struct InputFile {
    /// For a stream, its name.
    path: PathBuf,
    source: FileSource,
    folder_values: Vec<FolderValue>,
}

enum FileSource {
    Opened(Opened),
    /// Of a folder, which may have more than can be open at once.
    Part,
    /// No file at all.
    Batches(RawBatches),
}

impl InputFile {
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self> {
        let source = FileSource::Opened(Opened::file(path, options.format)?);
        Ok(Self { path: path.to_owned(), source, folder_values: hive::values(path, 0) })
    }

    pub fn of_stream(
        name: &str,
        reader: impl Read + Send + 'static,
        options: &ReadOptions,
    ) -> Result<Self> {
        let opened = Opened::stream(name.as_ref(), Box::new(reader), options.format)?;
        Ok(Self {
            path: name.into(),
            source: FileSource::Opened(opened),
            folder_values: Vec::new(),
        })
    }

    pub fn of_batches(name: &str, batches: RawBatches) -> Self {
        Self { path: name.into(), source: FileSource::Batches(batches), folder_values: Vec::new() }
    }

    fn is_npy(&self) -> bool {
        let format = match &self.source {
            FileSource::Opened(file) => file.format,
            FileSource::Part => detect::by_name(&self.path),
            FileSource::Batches(_) => None,
        };
        format == Some(InputFormat::Npy)
    }

    /// The file's name without its extensions.
    fn stem(&self) -> String {
        let stem = detect::unpacked_name(&self.path).file_stem();
        stem.unwrap_or_default().to_string_lossy().into_owned()
    }

    fn into_opened(self, options: &ReadOptions) -> Result<Opened> {
        let opened = match self.source {
            FileSource::Opened(file) => Ok(file),
            FileSource::Part => Opened::file(&self.path, options.format),
            FileSource::Batches(_) => {
                Err(Error::invalid("batches cannot be read along with files"))
            }
        };
        opened.map_err(|error| error.in_file(self.path.display()))
    }
}

/// Rows that are read together: those of one file, or of NumPy files that hold a column each.
pub struct Table {
    pub name: String,
    pub folder_values: Vec<FolderValue>,
    /// Each with the name of its column, should it be a NumPy array.
    files: Vec<(String, InputFile)>,
}

/// A table, opened as its family of formats.
pub enum Content {
    Columns(Chunks),
    Json(JsonValues),
    /// `is_csv` unless nothing says what format the text has.
    Lines {
        text: Text,
        is_csv: bool,
    },
}

impl Table {
    pub fn group(files: Vec<InputFile>, reading: &Reading) -> Vec<Self> {
        let (mut tables, mut files) = (Vec::new(), files.into_iter().peekable());
        while let Some(first) = files.next() {
            let (is_npy, folder) = (first.is_npy(), first.path.parent().map(Path::to_owned));
            let is_sibling = |file: &InputFile| {
                is_npy && file.is_npy() && file.path.parent() == folder.as_deref()
            };
            let mut siblings = vec![(first.stem(), first)];
            while let Some(file) = files.next_if(is_sibling) {
                siblings.push((file.stem(), file));
            }
            match series_name(&siblings, reading) {
                Some(series) => tables.extend(
                    siblings
                        .into_iter()
                        .flat_map(|(_, file)| Self::of(vec![(series.clone(), file)])),
                ),
                None => tables.extend(Self::of(siblings)),
            }
        }
        tables
    }

    fn of(files: Vec<(String, InputFile)>) -> Option<Self> {
        let (_, first) = files.first()?;
        let name = if files.len() == 1 { &first.path } else { &first.path.with_file_name("*.npy") };
        let (name, folder_values) = (name.display().to_string(), first.folder_values.clone());
        Some(Self { name, folder_values, files })
    }

    /// A columnar format yields up to `most_rows` rows at a time, without the ignored columns.
    pub fn open(mut self, reading: &Reading, most_rows: usize) -> Result<Content> {
        let is_batches =
            |(_, file): &mut (_, InputFile)| matches!(file.source, FileSource::Batches(_));
        if let Some((_, InputFile { source: FileSource::Batches(batches), .. })) =
            self.files.pop_if(is_batches)
        {
            let kept = chunk::without_ignored(batches, reading);
            return Ok(Content::Columns(chunk::bounded(kept, most_rows)));
        }
        let mut files = self.files.drain(..).map(|(column, file)| {
            let (name, is_part) =
                (file.path.display().to_string(), matches!(file.source, FileSource::Part));
            Ok::<_, Error>((column, name, is_part, file.into_opened(&reading.options)?))
        });
        let (column, name, is_part, file) =
            files.next().ok_or_else(|| Error::invalid("there is no file"))??;
        let batches = match file.format {
            Some(InputFormat::Parquet) => parquet::batches(file.into_file()?, most_rows, reading)?,
            Some(InputFormat::Arrow) if file.head.starts_with(ipc::FILE_MAGIC) => {
                chunk::without_ignored(ipc::file_batches(file.into_file()?)?, reading)
            }
            Some(InputFormat::Arrow) => {
                chunk::without_ignored(ipc::stream_batches(file.into_stream())?, reading)
            }
            Some(InputFormat::Npy) => {
                let mut arrays = vec![npy::NamedFile { column, name, file: file.into_file()? }];
                for other in files {
                    let (column, name, _, file) = other?;
                    arrays.push(npy::NamedFile { column, name, file: file.into_file()? });
                }
                chunk::without_ignored(npy::batches(arrays, most_rows, reading)?, reading)
            }
            _ => return open_text(file, is_part, reading),
        };
        Ok(Content::Columns(chunk::bounded(batches, most_rows)))
    }
}

fn open_text(file: Opened, is_part: bool, reading: &Reading) -> Result<Content> {
    let is_csv = matches!(file.format, Some(InputFormat::Csv | InputFormat::Tsv));
    let is_json = file.format == Some(InputFormat::Json);
    let encoding = text::encoding(&file.head, reading.options.encoding.as_deref())?;
    let mut text = Text::new(file.into_stream(), encoding);
    let is_blank = !text.skip_blank_lines()?;
    // A task of Spark that had no rows leaves an empty part.
    if is_blank && is_csv && !is_part {
        return Err(Error::invalid("the file is empty: it has not even a header"));
    }
    if is_blank || is_json {
        return Ok(Content::Json(JsonValues::new(text, reading)?));
    }
    Ok(Content::Lines { text, is_csv })
}

/// The name of the column, if these arrays are its parts: `emb_0.npy` and `emb_1.npy`, or any that
/// would as columns leave a vector field without one.
fn series_name(files: &[(String, InputFile)], reading: &Reading) -> Option<String> {
    if files.len() < 2 || files.iter().any(|(stem, _)| reading.expects(stem)) {
        return None;
    }
    let is_numbering = |c: char| c.is_ascii_digit() || "_-. ".contains(c);
    let mut names = files.iter().map(|(stem, _)| stem.trim_end_matches(is_numbering));
    let shared = names.next().filter(|first| names.all(|name| name == *first));
    shared.or(reading.only_vector_field().map(Field::name)).map(str::to_owned)
}
