//! The records below a header, each as wide as it.

use std::collections::VecDeque;

use super::cells::{Cell, Cells};
use super::header::Header;
use crate::error::Result;
use crate::formats::read::Treatment;
use crate::formats::read::reading::Reading;
use crate::formats::read::spelling::{FOOTER_ADVICE, Spelling, is_total};
use crate::formats::read::text::{Text, at_line};
use crate::schema::conform::excerpt;

pub struct Records {
    pub header: Header,
    pub spelling: Spelling,
    pub(super) text: Text,
    cells: Cells,
    /// Whether each column has a name and is not ignored.
    is_kept: Vec<bool>,
    has_nameless: bool,
    /// Whether columns without a name may hold values, since they are ignored.
    ignores_nameless: bool,
    null_text: Option<String>,
    footer_rows: usize,
    /// The records that may yet turn out to be the footer, with their lines.
    held_back: VecDeque<(u64, Cells)>,
}

impl Records {
    pub fn new(text: Text, header: Header, reading: &Reading) -> Self {
        let names: Vec<_> = header.names.iter().map(String::as_str).collect();
        let treated: Vec<_> = names.iter().zip(reading.treatments(&names)).collect();
        let is_kept =
            treated.iter().map(|(name, how)| !name.is_empty() && *how != Treatment::Ignore);
        Self {
            is_kept: is_kept.collect(),
            has_nameless: names.contains(&""),
            ignores_nameless: treated.contains(&(&"", Treatment::Ignore)),
            spelling: Spelling::of_csv(&reading.options, header.dialect.delimiter),
            header,
            text,
            cells: Cells::default(),
            null_text: reading.options.null_text.clone(),
            footer_rows: reading.options.footer_rows,
            held_back: VecDeque::new(),
        }
    }

    /// The records of a part of its text, unless some must be held back as a footer.
    pub(super) fn fork(&self, text: Text) -> Option<Self> {
        (self.footer_rows == 0).then(|| Self {
            header: self.header.clone(),
            spelling: self.spelling.clone(),
            text,
            cells: Cells::default(),
            is_kept: self.is_kept.clone(),
            null_text: self.null_text.clone(),
            held_back: VecDeque::new(),
            ..*self
        })
    }

    /// Moves to the next record that is not blank, and returns its line.
    pub fn advance(&mut self) -> Result<Option<u64>> {
        let Some(mut line) = self.split_next()? else { return Ok(None) };
        while self.held_back.len() < self.footer_rows {
            self.held_back.push_back((line, std::mem::take(&mut self.cells)));
            let Some(next) = self.split_next()? else { return Ok(None) };
            line = next;
        }
        if let Some((earlier, cells)) = self.held_back.pop_front() {
            self.held_back.push_back((line, std::mem::replace(&mut self.cells, cells)));
            line = earlier;
        }
        self.check_width().map_err(|cause| match self.cells.iter().any(|c| is_total(c.text)) {
            true => at_line(line, format!("{cause}; {FOOTER_ADVICE}")),
            false => at_line(line, cause),
        })?;
        Ok(Some(line))
    }

    fn split_next(&mut self) -> Result<Option<u64>> {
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
                return Ok(Some(line));
            }
        }
    }

    /// The record's cells that are kept. NULL is `None`.
    pub fn cells(&self) -> impl Iterator<Item = Option<Cell<'_>>> {
        let is_value = |cell: &Cell| {
            cell.is_quoted
                || !(cell.text.is_empty() || Some(cell.text) == self.null_text.as_deref())
        };
        let kept = self.cells.iter().zip(&self.is_kept).filter(|(_, is_kept)| **is_kept);
        kept.map(move |(cell, _)| Some(cell).filter(is_value))
    }

    /// The names that go with [`cells`](Self::cells).
    pub fn names(&self) -> Vec<&str> {
        let kept = self.header.names.iter().zip(&self.is_kept).filter(|(_, is_kept)| **is_kept);
        kept.map(|(name, _)| name.as_str()).collect()
    }

    pub fn is_all_quoted(&self) -> bool {
        self.cells.are_all_quoted()
    }

    fn check_width(&self) -> Result<(), String> {
        let (names, found) = (&self.header.names, self.cells.len());
        if found == names.len() && !self.has_nameless {
            return Ok(());
        }
        if let Some(name) = names.iter().skip(found).find(|name| !name.is_empty()) {
            return Err(format!(
                "the row ends after {found} of {} cells, before {name:?}",
                names.len()
            ));
        }
        let is_nameless =
            |at: usize| names.get(at).is_none_or(|name| name.is_empty() && !self.ignores_nameless);
        match self.cells.iter().enumerate().find(|(at, cell)| is_nameless(*at) && !cell.is_blank())
        {
            None => Ok(()),
            Some((at, cell)) if at < names.len() => Err(format!(
                "column {} holds {} but has no name in the header; name it, or leave it out with \
                 --ignore-column ''",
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
