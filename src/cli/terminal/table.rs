//! Aligned columns for reports. Rows of data go through `ebbstore::formats` instead.

use std::fmt;

use unicode_width::UnicodeWidthStr;

use super::escape;

/// Displays without a final line feed, and with control characters escaped.
pub struct Table {
    alignment: &'static str,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// `alignment` has a `<` for each column of words and a `>` for each of numbers.
    pub fn new(alignment: &'static str) -> Self {
        Self { alignment, rows: Vec::new() }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        self.rows.push(cells.into_iter().map(|cell| escape(cell.as_ref())).collect());
    }

    fn width(&self, column: usize) -> usize {
        self.rows.iter().filter_map(|row| Some(row.get(column)?.width())).max().unwrap_or(0)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.alignment.chars().enumerate();
        let columns: Vec<_> = columns.map(|(column, side)| (side, self.width(column))).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&columns).map(|(cell, &(side, width))| {
                let padding = " ".repeat(width - cell.width());
                if side == '>' {
                    format!("{padding}{cell}  ")
                } else {
                    format!("{cell}{padding}  ")
                }
            });
            cells.collect::<String>().trim_end().to_owned()
        };
        f.write_str(&self.rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
