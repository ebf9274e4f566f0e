//! Aligned columns for a terminal.

use std::io::Write;
use std::iter::repeat_n;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType as Arrow, Schema as ArrowSchema};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::cells::Cells;
use super::{Sink, write_lines};
use crate::error::Result;
use crate::schema::conform::encode::push_visible;

/// Rows are held back and measured this many at a time. Columns only ever widen.
const PAGE_ROWS: usize = 1000;
const MAX_CELL_WIDTH: usize = 120;
const MAX_WHOLE_VECTOR: usize = 4;
const SHOWN_ELEMENTS: usize = 3;

pub(super) struct Table {
    columns: Vec<Column>,
    /// Shown cells that are not yet written, starting with the header.
    page: Vec<Vec<String>>,
    has_started: bool,
}

struct Column {
    width: usize,
    is_numeric: bool,
    is_vector: bool,
}

impl Table {
    pub fn new(schema: &ArrowSchema) -> Self {
        let columns = schema.fields().iter().map(|field| Column {
            width: 0,
            is_numeric: field.data_type().is_numeric(),
            is_vector: is_vector(field.data_type()),
        });
        let header = schema.fields().iter().map(|field| shown(field.name())).collect();
        Self { columns: columns.collect(), page: vec![header], has_started: false }
    }

    fn write_page(&mut self, out: &mut dyn Write) -> Result<()> {
        let mut page = std::mem::take(&mut self.page);
        for row in &page {
            for (column, cell) in self.columns.iter_mut().zip(row) {
                column.width = column.width.max(cell.width());
            }
        }
        if !std::mem::replace(&mut self.has_started, true) {
            page.insert(1, self.columns.iter().map(|column| "-".repeat(column.width)).collect());
        }
        write_lines(String::new(), page.len(), out, |row, line| {
            for (column, cell) in self.columns.iter().zip(&page[row]) {
                let padding = column.width - cell.width();
                let before = if column.is_numeric { padding } else { 0 };
                line.extend(repeat_n(' ', before).chain(cell.chars()));
                line.extend(repeat_n(' ', padding - before + 2));
            }
            line.truncate(line.trim_end_matches(' ').len());
            Ok(())
        })
    }
}

impl Sink for Table {
    fn write(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        let mut cells = Cells::of(batch)?;
        for row in 0..batch.num_rows() {
            let shown = cells.iter_mut().zip(&self.columns).map(|(cells, column)| {
                Ok(match cells.get(row)? {
                    None => "NULL".to_owned(),
                    Some(text) if column.is_vector => shown(&shorten_vector(text)),
                    Some(text) => shown(text),
                })
            });
            self.page.push(shown.collect::<Result<_>>()?);
            if self.page.len() >= PAGE_ROWS {
                self.write_page(out)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<()> {
        self.write_page(out)
    }
}

/// Whether the type's text is numbers, or pairs of them, between commas.
fn is_vector(arrow: &Arrow) -> bool {
    match arrow {
        Arrow::FixedSizeBinary(_) => true,
        Arrow::FixedSizeList(item, _) => item.data_type().is_numeric(),
        Arrow::Map(entry, _) => match entry.data_type() {
            Arrow::Struct(sides) => sides.iter().all(|side| side.data_type().is_numeric()),
            _ => false,
        },
        _ => false,
    }
}

fn shorten_vector(text: &str) -> String {
    let count = text.split(',').count();
    if count <= MAX_WHOLE_VECTOR {
        return text.replace(',', ", ");
    }
    let first: Vec<_> = text.split(',').take(SHOWN_ELEMENTS).collect();
    let close = text.chars().next_back().unwrap_or(']');
    format!("{}, … {} more{close}", first.join(", "), count - SHOWN_ELEMENTS)
}

/// Escapes what would move the cursor or reorder the line, and cuts what is too wide.
fn shown(text: &str) -> String {
    let (mut shown, mut width) = (String::new(), 0);
    for c in text.chars() {
        if width >= MAX_CELL_WIDTH {
            return shown + "…";
        }
        let start = shown.len();
        match c {
            '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                shown.push_str(&format!("\\u{:04x}", u32::from(c)));
            }
            _ => push_visible(c, &mut shown),
        }
        width += shown[start..].chars().filter_map(UnicodeWidthChar::width).sum::<usize>();
    }
    shown
}
