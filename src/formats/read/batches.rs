//! The conformed batches of an input, table after table.

use std::{fmt, iter};

use arrow::array::{ArrayRef, RecordBatch};

use super::adapt::Adapter;

use super::chunk::{Chunk, Chunks, most_rows};
use super::files::{Content, Table};
use super::reading::Reading;
use super::spelling::{Spelling, standardised};
use super::{Input, csv, json, keys};
use crate::error::Result;

use crate::schema::Schema;

type Conformed = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// The batches of [`Input::rows`] or [`Input::changes`]. None is empty, and an error is the last item.
#[derive(Debug)]
pub struct Rows(Batches);

impl Rows {
    pub(super) fn new(reading: Reading, input: Input, schema: &Schema) -> Result<Self> {
        let schema = schema.clone();
        let open = move |table: Table, reading: &Reading| {
            let folder_values = table.folder_values.clone();
            let mut adapter = Adapter::new(&schema, reading, folder_values.clone());
            let with_dates = |chunks| {
                standardised(chunks, Spelling::of_json(&reading.options), &schema, reading)
            };
            let chunks = match table.open(reading, most_rows(&schema))? {
                Content::Columns(chunks) => with_dates(chunks),
                Content::Lines { text, .. } => csv::chunks(text, &schema, reading, &folder_values)?,
                Content::Json(values) => {
                    // JSON rows differ in their members, so each is completed by itself.
                    adapter = Adapter::new(&schema, reading, Vec::new());
                    with_dates(json::chunks(values, &schema, reading, folder_values))
                }
            };
            Ok(conform(chunks, adapter))
        };
        Batches::new(input, reading, open).map(Self)
    }

    /// Sentences for a person on what was not taken as it stood, in the rows so far: a file or a
    /// column that was left out, a column that came from a folder's name, a rounded number.
    pub fn notes(&self) -> Vec<String> {
        self.0.reading.notes()
    }

    /// The declared fields that any of the rows so far came without, and got NULL or a default for.
    pub fn omitted_fields(&self) -> Vec<String> {
        self.0.reading.omitted_fields()
    }
}

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

/// The columns of [`Input::keys`]. None is empty, and an error is the last item.
#[derive(Debug)]
pub struct Keys(Batches);

impl Keys {
    pub(super) fn new(input: Input, whole: &Schema) -> Result<Self> {
        let reading = Reading::of_keys(&input, whole);
        let schema = Schema::builder().key(whole.sought_key()).build()?;
        let open = move |table, reading: &Reading| {
            let chunks = keys::chunks(table, reading, &schema)?;
            Ok(conform(chunks, Adapter::new(&schema, reading, Vec::new())))
        };
        Batches::new(input, reading, open).map(Self)
    }

    /// As [`Rows::notes`], such as that a column of another name was taken for the key.
    pub fn notes(&self) -> Vec<String> {
        self.0.reading.notes()
    }
}

impl Iterator for Keys {
    type Item = Result<ArrayRef>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(|batch| batch.column(0).clone()))
    }
}

fn conform(chunks: Chunks, mut adapter: Adapter) -> Conformed {
    Box::new(chunks.map(move |chunk| {
        chunk.and_then(|Chunk { batch, places }| {
            adapter.conform(&batch).map_err(|fault| places.locate(fault))
        })
    }))
}

struct Batches {
    name: String,
    reading: Reading,
    /// `None` once they have ended or failed.
    batches: Option<Conformed>,
}

impl Batches {
    /// Opens the first table now, and each other one when its turn comes.
    fn new(
        input: Input,
        reading: Reading,
        open: impl Fn(Table, &Reading) -> Result<Conformed> + Send + 'static,
    ) -> Result<Self> {
        let shared = reading.clone();
        let mut tables = Table::group(input.files, &reading).into_iter().map(move |table| {
            let name = table.name.clone();
            let batches = open(table, &shared).map_err(|error| error.in_file(&name))?;
            let named = batches.map(move |batch| batch.map_err(|error| error.in_file(&name)));
            Ok(Box::new(named) as Conformed)
        });
        let first: Option<Conformed> = tables.next().transpose()?;
        let others =
            tables.flat_map(|table| table.unwrap_or_else(|error| Box::new(iter::once(Err(error)))));
        let batches = Box::new(first.into_iter().flatten().chain(others));
        Ok(Self { name: input.name, reading, batches: Some(batches) })
    }

    fn next(&mut self) -> Option<Result<RecordBatch>> {
        let mut batches = self.batches.take()?;
        let batch = batches.find(|batch| !batch.as_ref().is_ok_and(|rows| rows.num_rows() == 0));
        match &batch {
            Some(Ok(_)) => self.batches = Some(batches),
            Some(Err(_)) => {}
            None => self.reading.unmatched_options().for_each(|text| self.reading.note(text)),
        }
        batch
    }
}

impl fmt::Debug for Batches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}
