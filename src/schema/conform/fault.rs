//! An error that still knows its field and row, so that a file reader can name the line instead.

use std::fmt::Display;

use arrow::datatypes::DataType as Arrow;
use arrow::error::ArrowError;

use crate::error::Error;

#[derive(Debug)]
pub(crate) struct Fault {
    error: Error,
    field: Option<String>,
    row: Option<usize>,
}

impl Fault {
    pub fn new(message: impl Display) -> Self {
        Error::invalid(message).into()
    }

    pub fn at(row: usize, message: impl Display) -> Self {
        Self { row: Some(row), ..Self::new(message) }
    }

    pub(super) fn wrong_type(found: &Arrow, wanted: impl Display) -> Self {
        Self::new(format!("values of type {found} cannot be read as {wanted}"))
    }

    /// Names the field, unless that was done already.
    pub fn in_field(mut self, name: &str) -> Self {
        self.field.get_or_insert_with(|| name.to_owned());
        self
    }

    #[cfg(feature = "cli")]
    pub fn field(&self) -> Option<&str> {
        self.field.as_deref()
    }

    #[cfg(feature = "cli")]
    pub fn with_advice(self, advice: &str) -> Self {
        Self { error: self.error.with_advice(advice), ..self }
    }

    pub(super) fn map_row(self, row_of: impl FnOnce(usize) -> usize) -> Self {
        Self { row: self.row.map(row_of), ..self }
    }

    /// Names the row by its index in the batch.
    pub fn into_error(self) -> Error {
        self.located(|row| format!("row {row}"))
    }

    /// Names the row as `place` does.
    pub fn located(self, place: impl FnOnce(usize) -> String) -> Error {
        match (self.field, self.row.map(place)) {
            (Some(field), Some(place)) => self.error.context(format!("field {field:?}, {place}")),
            (Some(field), None) => self.error.context(format!("field {field:?}")),
            (None, Some(place)) => self.error.context(place),
            (None, None) => self.error,
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, field: None, row: None }
    }
}

impl From<ArrowError> for Fault {
    fn from(error: ArrowError) -> Self {
        Error::from(error).into()
    }
}

/// The start of `text`, quoted and escaped for a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
