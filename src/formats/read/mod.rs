//! Reading a file as rows of a schema, or as keys.
//!
//! Each format yields [`Chunk`]s of loosely typed columns, which are then conformed like any
//! other batch. Text formats yield strings, so one parser serves each type.

pub(super) mod cells;
mod chunk;
pub(super) mod delimited;
mod detect;
pub(super) mod header;
mod ipc;
mod json_rows;
pub(super) mod json_values;
mod keys;
mod options;
mod parquet;
pub(super) mod spelling;
mod text;

use std::fmt;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;

use arrow::array::{ArrayRef, RecordBatch};

use self::chunk::{Chunk, Chunks};
use self::delimited::Records;
use self::header::Header;
use self::json_values::JsonValues;
pub use self::options::{DateOrder, ReadOptions};
use self::spelling::Spelling;
use self::text::Text;
use super::InputFormat;
use super::format::by_extension;
use crate::error::{Error, Result};
use crate::schema::{Schema, SchemaBuilder};

/// A file or stream of rows, whose format is told from its content and then from its extension.
pub struct Input {
    name: String,
    options: ReadOptions,
    /// `None` for text that says nothing of its format.
    format: Option<InputFormat>,
    /// The first bytes, which `rest` is past.
    head: Vec<u8>,
    rest: Rest,
}

enum Rest {
    File(File),
    Stream(Box<dyn Read + Send>),
}

/// An input, opened as its family of formats.
pub(super) enum Content {
    Columns(Chunks),
    Json(JsonValues),
    Lines(Text),
}

impl Input {
    /// Opens a file, or a named pipe.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let name = path.as_ref().display().to_string();
        let open = || {
            let file = File::open(&path)?;
            match file.metadata()?.file_type() {
                kind if kind.is_dir() => Err(Error::invalid("this is a folder, not a file")),
                kind if kind.is_file() => Self::new(&name, Rest::File(file), options),
                _ => Self::new(&name, Rest::Stream(Box::new(file)), options),
            }
        };
        open().map_err(|error| error.in_file(&name))
    }

    /// Reads a stream, which errors call `name`. Parquet and Arrow files keep their index at the
    /// end, so they are first copied to a temporary file.
    pub fn from_reader(
        name: &str,
        reader: impl Read + Send + 'static,
        options: &ReadOptions,
    ) -> Result<Self> {
        Self::new(name, Rest::Stream(Box::new(reader)), options).map_err(|e| e.in_file(name))
    }

    fn new(name: &str, mut rest: Rest, options: &ReadOptions) -> Result<Self> {
        options.validate()?;
        let reader: &mut dyn Read = match &mut rest {
            Rest::File(file) => file,
            Rest::Stream(stream) => stream,
        };
        let mut head = Vec::new();
        reader.take(detect::HEAD_BYTES).read_to_end(&mut head)?;
        let format = match options.format {
            None => detect::format(&head, by_extension(Path::new(name)))?,
            given => given,
        };
        Ok(Self { name: name.to_owned(), options: options.clone(), format, head, rest })
    }

    /// The rows, in batches of `schema`'s columns and of at most about 16 MiB.
    ///
    /// If the schema generates keys and the file has none, the batches lack the key column.
    pub fn rows(self, schema: &Schema) -> Result<Rows> {
        let (name, schema) = (self.name.clone(), schema.clone());
        let chunks = self.row_chunks(&schema).map_err(|error| error.in_file(&name))?;
        Ok(Rows(Batches { name, schema, chunks: Some(chunks) }))
    }

    /// The keys, in Int64 or Utf8 columns: those of the key column, of the only column, or of a
    /// text with one key on each line.
    pub fn keys(self, schema: &Schema) -> Result<Keys> {
        let (name, whole) = (self.name.clone(), schema);
        let schema = Schema::builder().key(whole.sought_key()).build()?;
        let chunks = keys::chunks(self, &schema, whole).map_err(|error| error.in_file(&name))?;
        Ok(Keys(Batches { name, schema, chunks: Some(chunks) }))
    }

    /// A schema that fits the first rows, with the column `key` as its key. The column `ttl_field`
    /// is taken to hold times, and becomes the TTL field.
    pub fn infer_schema(self, key: &str, ttl_field: Option<&str>) -> Result<SchemaBuilder> {
        let name = self.name.clone();
        super::infer::schema(self, key, ttl_field).map_err(|error| error.in_file(name))
    }

    fn row_chunks(self, schema: &Schema) -> Result<Chunks> {
        let options = self.text_options();
        Ok(match self.content(chunk::most_rows(schema), None)? {
            Content::Columns(chunks) => chunks,
            Content::Json(values) => json_rows::chunks(values, schema, Spelling::of_json(&options)),
            Content::Lines(mut text) => {
                let header = Header::find(&mut text, &header::Wanted::of(schema), &options)??;
                delimited::chunks(Records::new(text, header, &options), schema)?
            }
        })
    }

    /// The options, with the delimiter that the format implies.
    pub(super) fn text_options(&self) -> ReadOptions {
        let is_tsv = self.options.format == Some(InputFormat::Tsv);
        let delimiter = self.options.delimiter.or(is_tsv.then_some('\t'));
        ReadOptions { delimiter, ..self.options.clone() }
    }

    /// A columnar format yields up to `most_rows` rows at a time, and may leave out all but the
    /// column named `only`.
    pub(super) fn content(self, most_rows: usize, only: Option<&str>) -> Result<Content> {
        let format = self.format;
        let batches = match format {
            Some(InputFormat::Parquet) => parquet::batches(self.into_file()?, most_rows, only)?,
            Some(InputFormat::Arrow) if self.head.starts_with(ipc::FILE_MAGIC) => {
                ipc::file_batches(self.into_file()?)?
            }
            Some(InputFormat::Arrow) => ipc::stream_batches(self.into_stream())?,
            _ => {
                let encoding = text::encoding(&self.head, self.options.encoding.as_deref())?;
                let mut text = Text::new(self.into_stream(), encoding);
                let is_blank = !text.skip_blank_lines()?;
                return match format {
                    Some(InputFormat::Csv | InputFormat::Tsv) if is_blank => {
                        Err(Error::invalid("the file is empty: it has not even a header"))
                    }
                    Some(InputFormat::Csv | InputFormat::Tsv) | None if !is_blank => {
                        Ok(Content::Lines(text))
                    }
                    _ => Ok(Content::Json(JsonValues::new(text))),
                };
            }
        };
        Ok(Content::Columns(chunk::bounded(batches, most_rows)))
    }

    fn into_stream(self) -> Box<dyn Read + Send> {
        match self.rest {
            Rest::File(file) => Box::new(Cursor::new(self.head).chain(file)),
            Rest::Stream(stream) => Box::new(Cursor::new(self.head).chain(stream)),
        }
    }

    fn into_file(self) -> Result<File> {
        let mut file = match self.rest {
            Rest::File(file) => file,
            Rest::Stream(_) => {
                let mut spool = tempfile::tempfile()?;
                io::copy(&mut self.into_stream(), &mut spool)?;
                spool
            }
        };
        file.rewind()?;
        Ok(file)
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Input").field("name", &self.name).finish_non_exhaustive()
    }
}

/// The batches of [`Input::rows`]. None is empty, and an error is the last item.
#[derive(Debug)]
pub struct Rows(Batches);

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

/// The columns of [`Input::keys`]. None is empty, and an error is the last item.
#[derive(Debug)]
pub struct Keys(Batches);

impl Iterator for Keys {
    type Item = Result<ArrayRef>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(|batch| batch.column(0).clone()))
    }
}

struct Batches {
    name: String,
    schema: Schema,
    /// `None` once they have ended or failed.
    chunks: Option<Chunks>,
}

impl Batches {
    fn next(&mut self) -> Option<Result<RecordBatch>> {
        let mut chunks = self.chunks.take()?;
        let conform = |Chunk { batch, places }| {
            let conformed = self.schema.conform_rows(&batch, self.schema.has_auto_id());
            conformed.map_err(|fault| places.locate(fault))
        };
        let mut batches = chunks.by_ref().map(|chunk| chunk.and_then(conform));
        let batch = batches.find(|batch| !batch.as_ref().is_ok_and(|rows| rows.num_rows() == 0))?;
        self.chunks = batch.is_ok().then_some(chunks);
        Some(batch.map_err(|error| error.in_file(&self.name)))
    }
}

impl fmt::Debug for Batches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}
