//! The first rows of an input's tables, gathered by column.

use std::collections::HashMap;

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
use crate::schema::DataType;
use crate::schema::conform::plain;

/// Text must be sampled for every type; a columnar file only where a type leaves a choice.
const TEXT_ROWS: usize = 100_000;
const COLUMNAR_ROWS: usize = 10_000;
/// Of a folder's tables, those that are opened. They share the rows.
const MOST_TABLES: usize = 64;

#[derive(Default)]
pub(super) struct Sample {
    pub columns: Vec<Column>,
    pub rows: usize,
    positions: HashMap<String, usize>,
}

#[derive(Default)]
pub(super) struct Column {
    pub name: String,
    /// What text files and the names of folders gave.
    tally: Tally,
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
        let mut last_line = None;
        for _ in 0..most_rows {
            let Some(line) = records.advance()? else {
                let tallies = self.columns.iter_mut().map(|column| &mut column.tally);
                tallies.for_each(|tally| tally.end_file(Place { file, line: last_line }));
                break;
            };
            self.rows += 1;
            last_line = Some(line);
            for (at, cell) in positions.iter().zip(records.cells()) {
                let (text, place) = (cell.map_or("", |c| c.text), Place { file, line: last_line });
                self.columns[*at].tally.add_cell(text, &records.spelling, place);
            }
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
        let (mut names, mut treatments) = (Vec::<String>::new(), Vec::new());
        for _ in 0..most_rows {
            let Some(row) = values.advance()? else { break };
            self.rows += 1;
            let members = row.members()?;
            let own: Vec<_> = members.iter().map(|(name, _)| name.as_ref()).collect();
            if own != names {
                treatments = reading.treatments(&own);
                names = own.into_iter().map(str::to_owned).collect();
            }
            for ((name, value), treatment) in members.iter().zip(&treatments) {
                if *treatment != Treatment::Ignore {
                    let (at, place) = (self.position(name), Place { file, line: Some(row.line) });
                    self.columns[at].tally.add_json(value, &spelling, place);
                }
            }
        }
        Ok(names)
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
