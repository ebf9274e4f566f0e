//! Reading files as rows of a schema, or as keys.
//!
//! An input is one or more tables. Each format yields a table as chunks of loosely typed columns,
//! which are adapted as the options say and then conformed like any other batch. Text formats
//! yield strings, so one parser serves each type.

pub(super) mod adapt;
mod ahead;
mod batches;
mod blocks;
pub(super) mod chunk;
mod columnar;
pub(super) mod csv;
pub(super) mod files;
pub(super) mod json;
mod keys;
mod options;
pub(super) mod reading;
pub(super) mod spelling;
mod text;
mod text_columns;

use std::io::Read;
use std::path::Path;
use std::{fmt, iter};

use arrow::array::{RecordBatch, RecordBatchReader};

pub use self::batches::{Keys, Rows};
use self::files::InputFile;
pub(super) use self::options::Treatment;
pub use self::options::{DateOrder, ReadOptions};
use self::reading::Reading;
use super::Inference;
use crate::error::Result;
use crate::schema::{Schema, SchemaBuilder};

/// A file, a folder of files or a stream, with rows in it. A format is told from the content and
/// then from the extension, and gzip and zstd are unpacked on the way.
pub struct Input {
    pub(super) name: String,
    pub(super) options: ReadOptions,
    pub(super) files: Vec<InputFile>,
    /// What there is to say of the files of a folder that are not read.
    pub(super) notes: Vec<String>,
}

impl Input {
    /// Opens a file, a named pipe, or a folder of parts such as Spark writes.
    ///
    /// A folder named like `country=de` gives that column to the rows within it.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        Self::open_all([path], options)
    }

    /// Opens several paths as one input, read in this order. NumPy files of one folder are the
    /// columns of the same rows, unless they are parts of one, like `part1.npy` and `part2.npy`.
    pub fn open_all(
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &ReadOptions,
    ) -> Result<Self> {
        let (mut names, mut files, mut notes) = (Vec::new(), Vec::new(), Vec::new());
        for path in paths {
            let (path, name) = (path.as_ref(), path.as_ref().display().to_string());
            let found = options.validate().and_then(|()| match path.is_dir() {
                true => files::list_folder(path, options.format, &mut notes),
                false => Ok(vec![InputFile::open(path, options)?]),
            });
            files.extend(found.map_err(|error| error.in_file(&name))?);
            names.push(name);
        }
        Ok(Self { name: names.join(", "), options: options.clone(), files, notes })
    }

    /// Reads a stream, which errors call `name`. Parquet, Arrow and NumPy files are not read from
    /// start to end, so they are first copied to a temporary file.
    pub fn from_reader(
        name: &str,
        reader: impl Read + Send + 'static,
        options: &ReadOptions,
    ) -> Result<Self> {
        let file = options.validate().and_then(|()| InputFile::of_stream(name, reader, options));
        let files = vec![file.map_err(|error| error.in_file(name))?];
        Ok(Self { name: name.to_owned(), options: options.clone(), files, notes: Vec::new() })
    }

    /// Reads batches, such as those of a data frame, as it would an Arrow file called `name`.
    /// They may differ in their columns, as the files of a folder may.
    pub fn from_batches(
        name: &str,
        batches: impl RecordBatchReader + Send + 'static,
        options: &ReadOptions,
    ) -> Result<Self> {
        options.validate().map_err(|error| error.in_file(name))?;
        // Without any rows, there are still columns to check or to infer from.
        let empty = RecordBatch::new_empty(batches.schema());
        let batches = iter::once(Ok(empty)).chain(batches.map(|batch| Ok(batch?)));
        let files = vec![InputFile::of_batches(name, Box::new(batches))];
        Ok(Self { name: name.to_owned(), options: options.clone(), files, notes: Vec::new() })
    }

    /// The rows, in batches of `schema`'s columns and of at most about 16 MiB.
    ///
    /// If the schema generates keys and the file has none, the batches lack the key column.
    pub fn rows(self, schema: &Schema) -> Result<Rows> {
        Rows::new(Reading::of_rows(&self, schema), self, schema)
    }

    /// The rows as changes for [`update_all`](crate::Write::update_all): each batch has the key, and
    /// only the columns that its rows gave. JSON rows with different members come in different
    /// batches, so only those of one key keep their order.
    pub fn changes(self, schema: &Schema) -> Result<Rows> {
        Rows::new(Reading::of_changes(&self, schema), self, schema)
    }

    /// The keys, in Int64 or Utf8 columns: those of the key column, of the only column, or of a
    /// text with one key on each line.
    pub fn keys(self, schema: &Schema) -> Result<Keys> {
        Keys::new(self, schema)
    }

    /// Starts to infer a schema that fits the first rows, with the column `key` as its key.
    pub fn infer(self, key: impl Into<String>) -> Inference {
        Inference::new(self, key.into())
    }

    /// A schema that fits the first rows, with the column `key` as its key. The column `ttl_field`
    /// is taken to hold times, and becomes the TTL field.
    ///
    /// [`infer`](Self::infer) also tells which of its choices were doubtful.
    pub fn infer_schema(self, key: &str, ttl_field: Option<&str>) -> Result<SchemaBuilder> {
        Ok(ttl_field.into_iter().fold(self.infer(key), Inference::ttl_field).run()?.schema)
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Input").field("name", &self.name).finish_non_exhaustive()
    }
}
