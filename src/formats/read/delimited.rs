//! The rows of a CSV or TSV file.

use super::ReadOptions;
use super::cells::{Cell, Cells};
use super::chunk::{Chunks, TextColumns};
use super::header::Header;
use super::spelling::Spelling;
use super::text::{Text, at_line};
use crate::error::Result;
use crate::schema::conform::names::match_columns;
use crate::schema::conform::{Fault, excerpt};
use crate::schema::{DataType, Field, Schema};

/// The records below a header, each as wide as it.
pub struct Records {
    pub header: Header,
    pub spelling: Spelling,
    text: Text,
    cells: Cells,
    null_text: Option<String>,
}

impl Records {
    pub fn new(text: Text, header: Header, options: &ReadOptions) -> Self {
        let spelling = Spelling::of_csv(options, header.dialect.delimiter);
        Self {
            header,
            spelling,
            text,
            cells: Cells::default(),
            null_text: options.null_text.clone(),
        }
    }

    /// Moves to the next record that is not blank, and returns its line.
    pub fn advance(&mut self) -> Result<Option<u64>> {
        loop {
            let (window, is_last, line) =
                (self.text.window(), self.text.is_exhausted(), self.text.line());
            if window.is_empty() && is_last {
                return Ok(None);
            }
            let split = self.cells.split(window, is_last, self.header.dialect);
            let Some(length) = split.map_err(|cause| at_line(line, cause))? else {
                self.text.extend()?;
                continue;
            };
            self.text.consume(length);
            let is_lone_string = |cell: Cell| cell.is_quoted && self.cells.len() == 1;
            if self.cells.iter().any(|cell| !cell.is_blank() || is_lone_string(cell)) {
                self.check_width().map_err(|cause| at_line(line, cause))?;
                return Ok(Some(line));
            }
        }
    }

    /// The record's cells that are under a name. NULL is `None`.
    pub fn cells(&self) -> impl Iterator<Item = Option<Cell<'_>>> {
        let is_value = |cell: &Cell| {
            cell.is_quoted
                || !(cell.text.is_empty() || Some(cell.text) == self.null_text.as_deref())
        };
        let named = self.cells.iter().zip(&self.header.names).filter(|(_, name)| !name.is_empty());
        named.map(move |(cell, _)| Some(cell).filter(is_value))
    }

    /// The names that go with [`cells`](Self::cells).
    pub fn names(&self) -> Vec<&str> {
        self.header.names.iter().map(String::as_str).filter(|name| !name.is_empty()).collect()
    }

    fn check_width(&self) -> Result<(), String> {
        let (names, found) = (&self.header.names, self.cells.len());
        if let Some(name) = names.iter().skip(found).find(|name| !name.is_empty()) {
            return Err(format!(
                "the row ends after {found} of {} cells, before {name:?}",
                names.len()
            ));
        }
        let is_nameless = |at: usize| names.get(at).is_none_or(String::is_empty);
        match self.cells.iter().enumerate().find(|(at, cell)| is_nameless(*at) && !cell.is_blank())
        {
            None => Ok(()),
            Some((at, cell)) if at < names.len() => Err(format!(
                "column {} holds {} but has no name in the header",
                at + 1,
                excerpt(cell.text)
            )),
            Some(_) => Err(format!(
                "the row has {found} cells and the header {}; quote any value that holds the \
                 delimiter, such as a list or a number with a comma",
                names.len()
            )),
        }
    }
}

/// How the emptiness of a cell is read.
#[derive(Clone, Copy, PartialEq)]
enum Empty {
    /// An empty or blank cell is NULL, quoted or not.
    AlwaysNull,
    /// `""` is an empty string, and nothing is NULL.
    NullUnlessQuoted,
    /// Text that cannot be NULL: most programs write an empty string without quotes.
    NeverNull,
}

impl Empty {
    fn of(field: Option<&Field>, schema: &Schema) -> Self {
        let Some(field) = field else { return Self::NullUnlessQuoted };
        let is_optional = field.nullable || field.default.is_some() || field.id == schema.key().id;
        match field.data_type {
            DataType::VarChar | DataType::Text if !is_optional => Self::NeverNull,
            DataType::VarChar | DataType::Text | DataType::Geometry => Self::NullUnlessQuoted,
            _ => Self::AlwaysNull,
        }
    }

    fn read(self, cell: Option<Cell<'_>>, quotes_everything: bool) -> Option<&str> {
        match cell.filter(|cell| !(quotes_everything && cell.text.is_empty())) {
            Some(cell) if self == Self::AlwaysNull && cell.is_blank() => None,
            Some(cell) => Some(cell.text),
            None => (self == Self::NeverNull).then_some(""),
        }
    }
}

pub(super) fn chunks(mut records: Records, schema: &Schema) -> Result<Chunks> {
    let names = records.names();
    let in_header =
        |fault: Fault| fault.into_error().context(format!("line {}", records.header.line));
    let matching = match_columns(schema, &names).map_err(|error| in_header(error.into()))?;
    let mut fields = vec![None; names.len()];
    for (field, source) in schema.fields().iter().zip(matching.sources) {
        match source {
            Some(column) => fields[column] = Some(field),
            None if schema.may_omit(field) => {}
            None => return Err(in_header(Fault::new("the header lacks it").in_field(&field.name))),
        }
    }
    let targets = names.iter().zip(&fields).map(|(name, field)| match field {
        Some(field) => (field.name.clone(), field.data_type.clone()),
        None => ((*name).to_owned(), DataType::VarChar),
    });
    let columns = TextColumns::new(schema, targets.collect(), records.spelling.clone());
    let is_number = |field: &&Field| field.data_type.to_arrow().is_numeric();
    let may_quote_everything =
        records.header.is_all_quoted && fields.iter().flatten().any(is_number);
    let rules: Vec<_> = fields.into_iter().map(|field| Empty::of(field, schema)).collect();
    Ok(columns.chunks(move |columns| {
        let Some(line) = records.advance()? else { return Ok(None) };
        // A program that quotes even its numbers writes NULL as `""`.
        let quotes_everything = may_quote_everything && records.cells.are_all_quoted();
        for ((column, rule), cell) in columns.iter_mut().zip(&rules).zip(records.cells()) {
            column.append_option(rule.read(cell, quotes_everything));
        }
        Ok(Some(line))
    }))
}
