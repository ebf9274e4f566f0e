//! The first rows of an input's tables, gathered by column.

use std::collections::HashMap;
use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::FieldRef;

use super::tally::{Place, Tally};
use super::{Guess, columnar};
use crate::error::Result;
use crate::formats::read::Treatment;
use crate::formats::read::chunk::{Chunks, column_names};
use crate::formats::read::csv::Records;
use crate::formats::read::csv::header::{Header, Wanted};
use crate::formats::read::files::{Content, FolderValue, Table, folder_columns};
use crate::formats::read::json::JsonValues;
use crate::formats::read::reading::Reading;
use crate::formats::read::spelling::Spelling;
use crate::parallel;
use crate::schema::DataType;
use crate::schema::conform::plain;

/// Text must be sampled for every type; a columnar file only where a type leaves a choice.
const TEXT_ROWS: usize = 100_000;
const COLUMNAR_ROWS: usize = 10_000;
/// Of a folder's tables, those that are opened. They share the rows.
const MOST_TABLES: usize = 64;
/// Cells wait until there are so many bytes of them, and their columns are then tallied side by side.
const WAITING_BYTES: usize = 2 << 20;

/// [`Tally::add_cell`] or [`Tally::add_json`].
type Add = fn(&mut Tally, &str, &Spelling, Place);

#[derive(Default)]
pub(super) struct Sample {
    pub columns: Vec<Column>,
    pub rows: usize,
    positions: HashMap<String, usize>,
    /// The text of the cells that wait, and the memory that they take in all.
    text: String,
    waiting_bytes: usize,
}

#[derive(Default)]
pub(super) struct Column {
    pub name: String,
    /// What text files and the names of folders gave.
    tally: Tally,
    /// The cells that it has yet to get: where they are in the sample's text, and their lines.
    waiting: Vec<(Range<usize>, u64)>,
    /// What columnar files gave.
    pieces: Vec<(FieldRef, ArrayRef)>,
}

impl Column {
    pub fn guess(&self) -> Result<Guess> {
        match self.pieces.is_empty() {
            true => Ok(self.tally.guess(&self.name)),
            false => columnar::guess(&self.name, &self.pieces),
        }
    }

    fn values(&self) -> usize {
        let in_pieces =
            self.pieces.iter().map(|(_, piece)| piece.len() - piece.logical_null_count());
        self.tally.values + in_pieces.sum::<usize>()
    }

    pub fn has_values(&self) -> bool {
        self.values() > 0
    }

    /// A vector is nullable only if it must be. Anything else is, unless its file says otherwise.
    pub fn is_nullable(&self, data_type: &DataType, rows: usize) -> bool {
        let may_lack = self.pieces.is_empty() || self.pieces.iter().any(|(f, _)| f.is_nullable());
        self.values() < rows || (may_lack && !data_type.is_vector())
    }
}

impl Sample {
    pub fn take(tables: Vec<Table>, reading: &Reading) -> Result<Self> {
        let mut sample = Self::default();
        let (count, step) = (tables.len(), tables.len().div_ceil(MOST_TABLES).max(1));
        let share = count.div_ceil(step);
        let mut folders = Vec::new();
        for (position, table) in tables.into_iter().enumerate() {
            let (name, folder_values) = (table.name.clone(), table.folder_values.clone());
            let mut own = Vec::new();
            // Counted from the end, since the newest part is the likeliest to have new columns.
            if (count - position - 1) % step == 0 {
                own = sample.add_table(table, share, reading).map_err(|e| e.in_file(&name))?;
            }
            folders.push((name, folder_values, own));
        }
        for (name, values, own) in folders {
            sample.add_folder_values(&name, &values, &own, reading);
        }
        Ok(sample)
    }

    fn position(&mut self, name: &str) -> usize {
        self.positions.get(name).copied().unwrap_or_else(|| {
            self.positions.insert(name.to_owned(), self.columns.len());
            self.columns.push(Column { name: name.to_owned(), ..Column::default() });
            self.columns.len() - 1
        })
    }

    fn push_cell(&mut self, column: usize, text: &str, line: u64) {
        let start = self.text.len();
        self.text.push_str(text);
        self.waiting_bytes += text.len() + size_of::<(Range<usize>, u64)>();
        self.columns[column].waiting.push((start..self.text.len(), line));
    }

    /// Tallies the cells that wait, if they have at least so many bytes.
    fn tally(
        &mut self,
        least_bytes: usize,
        file: &str,
        spelling: &Spelling,
        add: Add,
    ) -> Result<()> {
        let Self { columns, text, waiting_bytes, .. } = self;
        if *waiting_bytes < least_bytes {
            return Ok(());
        }
        parallel::try_map_isolated(columns, |Column { tally, waiting, .. }| {
            for (span, line) in waiting.drain(..) {
                add(tally, &text[span], spelling, Place { file, line: Some(line) });
            }
            Ok(())
        })?;
        text.clear();
        *waiting_bytes = 0;
        Ok(())
    }

    /// Takes one in `share` of the sample's rows. Returns the names of the table's columns.
    fn add_table(&mut self, table: Table, share: usize, reading: &Reading) -> Result<Vec<String>> {
        let name = table.name.clone();
        match table.open(reading, COLUMNAR_ROWS / share)? {
            Content::Columns(chunks) => self.add_batches(chunks, COLUMNAR_ROWS / share),
            Content::Json(values) => self.add_json(&name, values, TEXT_ROWS / share, reading),
            Content::Lines { mut text, .. } => {
                let wanted = Wanted::key(&reading.key);
                let header = Header::find_or_guess(&mut text, &wanted, &reading.options)?;
                self.add_csv(&name, Records::new(text, header, reading), TEXT_ROWS / share)
            }
        }
    }

    fn add_batches(&mut self, chunks: Chunks, most_rows: usize) -> Result<Vec<String>> {
        let (mut names, end) = (Vec::new(), self.rows + most_rows);
        for chunk in chunks {
            let batch = chunk?.batch;
            names = column_names(&batch).into_iter().map(str::to_owned).collect();
            for (field, values) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                let at = self.position(field.name());
                self.columns[at].pieces.push((field.clone(), plain(values)?));
            }
            self.rows += batch.num_rows();
            if self.rows >= end {
                break;
            }
        }
        Ok(names)
    }

    fn add_csv(
        &mut self,
        file: &str,
        mut records: Records,
        most_rows: usize,
    ) -> Result<Vec<String>> {
        let names: Vec<_> = records.names().into_iter().map(str::to_owned).collect();
        let positions: Vec<_> = names.iter().map(|name| self.position(name)).collect();
        let (mut last_line, mut has_ended) = (None, false);
        for _ in 0..most_rows {
            let Some(line) = records.advance()? else {
                has_ended = true;
                break;
            };
            (self.rows, last_line) = (self.rows + 1, Some(line));
            for (&at, cell) in positions.iter().zip(records.cells()) {
                self.push_cell(at, cell.map_or("", |cell| cell.text), line);
            }
            self.tally(WAITING_BYTES, file, &records.spelling, Tally::add_cell)?;
        }
        self.tally(0, file, &records.spelling, Tally::add_cell)?;
        for column in self.columns.iter_mut().filter(|_| has_ended) {
            column.tally.end_file(Place { file, line: last_line });
        }
        Ok(names)
    }

    fn add_json(
        &mut self,
        file: &str,
        mut values: JsonValues,
        most_rows: usize,
        reading: &Reading,
    ) -> Result<Vec<String>> {
        let spelling = Spelling::of_json(&reading.options);
        let (mut names, mut positions) = (Vec::<String>::new(), Vec::new());
        for _ in 0..most_rows {
            let Some(row) = values.advance()? else { break };
            self.rows += 1;
            let members = row.members()?;
            let own = members.iter().map(|(name, _)| name.as_ref());
            if own.clone().ne(&names) {
                names = own.clone().map(str::to_owned).collect();
                let treated = own.clone().zip(reading.treatments(&Vec::from_iter(own)));
                positions = treated
                    .map(|(name, how)| (how != Treatment::Ignore).then(|| self.position(name)))
                    .collect();
            }
            for ((_, value), at) in members.iter().zip(&positions) {
                at.iter().for_each(|&at| self.push_cell(at, value, row.line));
            }
            self.tally(WAITING_BYTES, file, &spelling, Tally::add_json)?;
        }
        self.tally(0, file, &spelling, Tally::add_json).map(|()| names)
    }

    fn add_folder_values(
        &mut self,
        file: &str,
        values: &[FolderValue],
        own: &[String],
        reading: &Reading,
    ) {
        let own: Vec<_> = own.iter().map(String::as_str).collect();
        let spelling = Spelling::of_json(&reading.options);
        for value in folder_columns(values, &own, reading) {
            let at = self.position(&value.name);
            let text = value.text(reading).unwrap_or_default();
            self.columns[at].tally.add_cell(text, &spelling, Place { file, line: None });
        }
    }
}
