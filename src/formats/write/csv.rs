//! CSV, in which NULL is an empty cell and an empty string is `""`.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema as ArrowSchema;

use super::cells::Cells;
use super::{Sink, write_lines};
use crate::error::Result;

pub(super) struct Csv {
    /// Empty once written.
    header: String,
    escapes_formulas: bool,
}

impl Csv {
    pub fn new(columns: &ArrowSchema, escapes_formulas: bool) -> Self {
        let mut header = String::new();
        for (position, column) in columns.fields().iter().enumerate() {
            header.push_str(if position > 0 { "," } else { "" });
            push_cell(column.name(), escapes_formulas, &mut header);
        }
        Self { header: header + "\n", escapes_formulas }
    }
}

impl Sink for Csv {
    fn write(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        let mut columns = Cells::of(batch)?;
        write_lines(std::mem::take(&mut self.header), batch.num_rows(), out, |row, line| {
            for (position, column) in columns.iter_mut().enumerate() {
                line.push_str(if position > 0 { "," } else { "" });
                let escapes_formula = self.escapes_formulas && column.is_text;
                if let Some(text) = column.get(row)? {
                    push_cell(text, escapes_formula, line);
                }
            }
            Ok(())
        })
    }
}

fn push_cell(text: &str, escapes_formula: bool, line: &mut String) {
    let is_formula = escapes_formula
        && (text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']));
    // Spreadsheets in some locales part cells at semicolons or tabs.
    let is_special = |byte: u8| matches!(byte, b',' | b';' | b'"') || byte.is_ascii_control();
    if !(is_formula || text.is_empty() || text.trim() != text || text.bytes().any(is_special)) {
        return line.push_str(text);
    }
    line.push_str(if is_formula { "\"'" } else { "\"" });
    for piece in text.split_inclusive('"') {
        line.extend([piece, if piece.ends_with('"') { "\"" } else { "" }]);
    }
    line.push('"');
}
