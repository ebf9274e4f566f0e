//! What a file cannot say about itself.

use std::str::FromStr;

use crate::error::{Error, Result};
use crate::formats::InputFormat;

/// The order of day and month in dates such as 01/02/2025. It parses from `dmy` or `mdy`.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum DateOrder {
    /// 31/12/2025.
    DayFirst,
    /// 12/31/2025.
    MonthFirst,
}

impl FromStr for DateOrder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "dmy" => Ok(Self::DayFirst),
            "mdy" => Ok(Self::MonthFirst),
            _ => Err(Error::invalid(format!("unknown date order {name:?}; choose dmy or mdy"))),
        }
    }
}

/// Settles what a file leaves open. Without an option, what could be read two ways is refused.
///
/// Errors name each option as the command line spells it, such as `--date-order`.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    pub(super) format: Option<InputFormat>,
    pub(super) encoding: Option<String>,
    pub(super) delimiter: Option<char>,
    pub(super) decimal_mark: Option<char>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) null_text: Option<String>,
}

impl ReadOptions {
    /// No options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads this format, whatever the content and the extension suggest.
    pub fn format(mut self, format: InputFormat) -> Self {
        self.format = Some(format);
        self
    }

    /// Decodes text that has no byte-order mark from this encoding, such as `windows-1252`.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.encoding = Some(label.into());
        self
    }

    /// Parts the cells of CSV at this ASCII character.
    pub fn delimiter(mut self, delimiter: char) -> Self {
        self.delimiter = Some(delimiter);
        self
    }

    /// Takes `.` or `,` as the decimal mark of CSV, and the other as a thousands separator.
    pub fn decimal_mark(mut self, mark: char) -> Self {
        self.decimal_mark = Some(mark);
        self
    }

    /// Accepts dates that end with the year.
    pub fn date_order(mut self, order: DateOrder) -> Self {
        self.date_order = Some(order);
        self
    }

    /// Reads an unquoted CSV cell with this text, such as `NA`, as an empty one.
    pub fn null_text(mut self, text: impl Into<String>) -> Self {
        self.null_text = Some(text.into());
        self
    }

    pub(super) fn validate(&self) -> Result<()> {
        if let Some(mark) = self.decimal_mark.filter(|mark| !matches!(mark, '.' | ',')) {
            return Err(Error::invalid(format!("the decimal mark is '.' or ',', not {mark:?}")));
        }
        match self.delimiter.filter(|c| !c.is_ascii() || matches!(c, '"' | '\r' | '\n')) {
            Some(delimiter) => Err(Error::invalid(format!("{delimiter:?} cannot be a delimiter"))),
            None => Ok(()),
        }
    }
}
