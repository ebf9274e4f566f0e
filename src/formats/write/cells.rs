//! The values of a column as plain text, for CSV and the table.

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::buffer::NullBuffer;

use crate::error::Result;
use crate::schema::conform::encode::{Encoder, Unfit, encoder, is_json};
use crate::schema::conform::plain;

pub(super) struct Cells {
    nulls: Option<NullBuffer>,
    strings: Option<StringArray>,
    /// Whether the column holds strings other than JSON.
    pub is_text: bool,
    encode: Encoder,
    buffer: String,
}

impl Cells {
    pub fn of(batch: &RecordBatch) -> Result<Vec<Self>> {
        let columns =
            batch.schema_ref().fields().iter().zip(batch.columns()).map(|(field, column)| {
                let column = plain(column)?;
                let strings = column.as_string_opt().cloned();
                let is_text = strings.is_some() && !is_json(field);
                let encode = encoder(field, &column, Unfit::Quote)?;
                Ok(Self {
                    nulls: column.logical_nulls(),
                    strings,
                    is_text,
                    encode,
                    buffer: String::new(),
                })
            });
        columns.collect()
    }

    /// A string as it is, and anything else as in JSON, but without quotes around a time or NaN.
    pub fn get(&mut self, row: usize) -> Result<Option<&str>> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(None);
        }
        if let Some(strings) = &self.strings {
            return Ok(Some(strings.value(row)));
        }
        self.buffer.clear();
        (self.encode)(row, &mut self.buffer)?;
        Ok(Some(self.buffer.trim_matches('"')))
    }
}
