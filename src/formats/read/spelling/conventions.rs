//! Telling a column's decimal mark, or its order of day and month, from its own values.
//!
//! One `14/03/2026` shows how all its neighbours are meant. It may come long after the first
//! `01/03/2026`, so chunks are held back while a column has only values with two readings.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};

use super::numbers::{Numbers, has_local_mark};
use super::{Spelling, dates};
use crate::error::Result;
use crate::formats::DateOrder;
use crate::formats::read::Treatment;
use crate::formats::read::adapt::targets;
use crate::formats::read::chunk::{Chunk, Chunks, column_names};
use crate::formats::read::reading::Reading;
use crate::schema::conform::excerpt;
use crate::schema::{DataType, Schema};

/// A column that is still in doubt after this many bytes of rows is refused.
const MOST_HELD_BYTES: usize = 256 << 20;
/// One that is presumed to have decimal points is taken to have them after this many.
const MOST_PRESUMED_BYTES: usize = 32 << 20;

/// One of the two ways to write numbers, or dates.
#[derive(Clone, Copy, PartialEq)]
pub enum Convention {
    Mark(char),
    Order(DateOrder),
}

impl Convention {
    pub const MARKS: [Self; 2] = [Self::Mark('.'), Self::Mark(',')];
    pub const ORDERS: [Self; 2] =
        [Self::Order(DateOrder::DayFirst), Self::Order(DateOrder::MonthFirst)];

    /// The sentence which tells a person that a column is read in this way, and why.
    pub fn note(self, column: &str, cause: &str) -> String {
        let (way, option) = match self {
            Self::Mark('.') => ("a decimal point", "--decimal-mark ."),
            Self::Mark(_) => ("a decimal comma", "--decimal-mark ,"),
            Self::Order(DateOrder::DayFirst) => ("the day first", "--date-order dmy"),
            Self::Order(DateOrder::MonthFirst) => ("the month first", "--date-order mdy"),
        };
        format!("{column:?} is read with {way} ({option}), since {cause}.")
    }
}

impl Spelling {
    /// The conventions for values of a type, if no option has chosen between them.
    pub fn open_conventions(&self, target: &DataType) -> Option<[Convention; 2]> {
        use DataType::{Double, Float, Int8, Int16, Int32, Int64, Timestamptz};
        match (target, self.date_order, self.numbers) {
            (Timestamptz, None, _) => Some(Convention::ORDERS),
            (
                Int8 | Int16 | Int32 | Int64 | Float | Double,
                _,
                Numbers::Presumed | Numbers::Doubtful,
            ) => Some(Convention::MARKS),
            _ => None,
        }
    }

    /// The value that a cell has by a convention, if it has any.
    fn reading(&self, text: &str, convention: Convention, target: &DataType) -> Option<String> {
        let Convention::Mark(mark) = convention else {
            return self.with(convention).date(text).ok().map(String::from);
        };
        let number: f64 = self.with(convention).number(text, false).ok()?.parse().ok()?;
        // A fraction for an integer field is a likely mistake, and must not become thousands.
        let may_be_meant = is_float(target) || number.fract() == 0.0 || mark == self.likely_mark();
        may_be_meant.then(|| number.to_string())
    }
}

fn is_float(target: &DataType) -> bool {
    matches!(target, DataType::Float | DataType::Double)
}

/// What the values of one column have shown so far.
#[derive(Default)]
struct Evidence {
    /// The convention, and the value that has no other reading.
    shown: Option<(Convention, String)>,
    is_in_doubt: bool,
    /// A number that either mark could be in, and that is read with a point unless a later one objects in time.
    presumed: Option<String>,
}

impl Evidence {
    fn weigh(&mut self, cells: &StringArray, spelling: &Spelling, target: &DataType) {
        let Some(pair) = spelling.open_conventions(target).filter(|_| self.shown.is_none()) else {
            return;
        };
        let is_time = *target == DataType::Timestamptz;
        if !is_time && spelling.is_usual(cells.value_data(), true) {
            return;
        }
        let is_telling = |text: &&str| match is_time {
            true => !dates::is_standard(text),
            false => text.contains(['.', ',']),
        };
        let mut presumed = None;
        for text in cells.iter().flatten().filter(is_telling) {
            match pair.map(|convention| spelling.reading(text, convention, target)) {
                [Some(_), None] => return self.settle(pair[0], text),
                [None, Some(_)] => return self.settle(pair[1], text),
                [one, other] if one == other => {}
                _ if !is_time && spelling.number(text, !is_float(target)).is_ok() => {
                    presumed = Some(text);
                }
                _ => self.is_in_doubt = true,
            }
        }
        self.presumed = presumed.map(str::to_owned).or(self.presumed.take());
    }

    /// Rows that are read with a point leave later ones no other choice.
    fn stand_by_presumption(&mut self) {
        if let Some(text) = self.presumed.take().filter(|_| !self.is_in_doubt) {
            self.settle(Convention::Mark('.'), &text);
        }
    }

    fn settle(&mut self, convention: Convention, text: &str) {
        *self = Self { shown: Some((convention, text.to_owned())), ..Self::default() };
    }
}

/// The chunks of one table, with their text respelled for the fields that it is bound for.
pub fn standardised(
    chunks: Chunks,
    spelling: Spelling,
    schema: &Schema,
    reading: &Reading,
) -> Chunks {
    let (schema, reading) = (schema.clone(), reading.clone());
    let (held, columns) = Default::default();
    Box::new(Standardised { chunks, spelling, schema, reading, held, columns })
}

struct Standardised {
    chunks: Chunks,
    spelling: Spelling,
    schema: Schema,
    reading: Reading,
    held: VecDeque<Chunk>,
    /// By name, each column of text and the type that it is bound for.
    columns: BTreeMap<String, (DataType, Evidence)>,
}

impl Iterator for Standardised {
    type Item = Result<Chunk>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.held.is_empty() || self.waits_for_evidence() {
            match self.chunks.next() {
                Some(Ok(chunk)) => self.hold(chunk),
                Some(Err(error)) => return Some(Err(error)),
                None => break,
            }
        }
        self.columns.values_mut().for_each(|(_, evidence)| evidence.stand_by_presumption());
        self.held.pop_front().map(|chunk| self.respell(chunk))
    }
}

impl Standardised {
    fn waits_for_evidence(&self) -> bool {
        let bytes = self.held.iter().map(|chunk| chunk.batch.get_array_memory_size());
        let patience = |(_, evidence): &(_, Evidence)| match evidence {
            Evidence { is_in_doubt: true, .. } => MOST_HELD_BYTES,
            Evidence { presumed: Some(_), .. } => MOST_PRESUMED_BYTES,
            _ => 0,
        };
        bytes.sum::<usize>() < self.columns.values().map(patience).max().unwrap_or(0)
    }

    fn hold(&mut self, chunk: Chunk) {
        let names = column_names(&chunk.batch);
        // Names that fit no field are refused when the chunk is conformed.
        let fields = targets(&self.schema, &names).unwrap_or_default();
        let bound = names.iter().zip(fields).zip(self.reading.treatments(&names));
        for (((name, field), treatment), column) in bound.zip(chunk.batch.columns()) {
            let target = match treatment {
                Treatment::ReadAs(data_type) => Some(data_type),
                _ => field.map(|field| field.data_type.clone()),
            };
            if let (Some(target), Some(cells)) = (target, column.as_string_opt()) {
                let entry = self.columns.entry((*name).to_owned());
                let (target, evidence) = entry.or_insert((target, Evidence::default()));
                evidence.weigh(cells, &self.spelling, target);
            }
        }
        self.held.push_back(chunk);
    }

    fn respell(&self, Chunk { batch, places }: Chunk) -> Result<Chunk> {
        if self.columns.is_empty() || batch.num_columns() == 0 {
            return Ok(Chunk { batch, places });
        }
        let respell = |(name, column): (&str, &ArrayRef)| -> Result<ArrayRef> {
            let (Some((target, evidence)), Some(cells)) =
                (self.columns.get(name), column.as_string_opt())
            else {
                return Ok(column.clone());
            };
            let spelling = self.spelling_of(name, cells, target, evidence);
            let respelled = spelling.standardise(cells.clone(), target);
            Ok(Arc::new(respelled.map_err(|fault| places.locate(fault.in_field(name)))?))
        };
        let columns = column_names(&batch).into_iter().zip(batch.columns()).map(respell);
        let batch = RecordBatch::try_new(batch.schema(), columns.collect::<Result<_>>()?)?;
        Ok(Chunk { batch, places })
    }

    /// How to read a column. One that stays in doubt gets the file's spelling, which refuses it.
    fn spelling_of(
        &self,
        name: &str,
        cells: &StringArray,
        target: &DataType,
        evidence: &Evidence,
    ) -> Spelling {
        let borrows = evidence.is_in_doubt && is_float(target);
        let shown = evidence.shown.as_ref().or_else(|| self.mark_of_file().filter(|_| borrows));
        let Some((convention, text)) = shown else {
            return match self.spelling.open_conventions(target) {
                Some([either, _]) if !evidence.is_in_doubt && *target != DataType::Timestamptz => {
                    self.spelling.with(either)
                }
                _ => self.spelling.clone(),
            };
        };
        let spelling = self.spelling.with(*convention);
        let is_expected = *convention == Convention::Mark('.')
            && (spelling.is_usual(cells.value_data(), false)
                || !cells.iter().flatten().any(has_local_mark));
        if !is_expected {
            self.reading.note(convention.note(name, &format!("the file holds {}", excerpt(text))));
        }
        spelling
    }

    /// Between semicolons, the decimal mark that all the other columns of floats agree on.
    fn mark_of_file(&self) -> Option<&(Convention, String)> {
        let floats = self.columns.values().filter(|(target, _)| is_float(target));
        let mut marks = floats.filter_map(|(_, evidence)| evidence.shown.as_ref());
        let first = marks.next().filter(|_| self.spelling.numbers == Numbers::Doubtful)?;
        marks.all(|(mark, _)| *mark == first.0).then_some(first)
    }
}
