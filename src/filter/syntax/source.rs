//! Places in a filter's text, and errors that point at them.

use std::fmt;
use std::sync::Arc;

use crate::error::Error;

/// The characters shown on each side of the caret.
const CONTEXT: usize = 48;

#[derive(Clone)]
pub(super) struct Position {
    pub text: Arc<str>,
    pub offset: usize,
}

impl Position {
    pub fn error(&self, message: impl fmt::Display) -> Error {
        let (before, after) = self.text.split_at_checked(self.offset).unwrap_or((&self.text, ""));
        let line = before.matches('\n').count() + 1;
        let before = before.rsplit('\n').next().unwrap_or_default();
        let after = after.lines().next().unwrap_or_default();
        let column = before.chars().count();
        let place = match line {
            1 => format!("column {}", column + 1),
            _ => format!("line {line}, column {}", column + 1),
        };

        let visible = |letter: char| if letter.is_control() { ' ' } else { letter };
        let mut shown = String::from(if column > CONTEXT { "..." } else { "" });
        shown.extend(before.chars().skip(column.saturating_sub(CONTEXT)).map(visible));
        let indent = " ".repeat(shown.chars().map(cells).sum());
        shown.extend(after.chars().take(CONTEXT).map(visible));
        if after.chars().nth(CONTEXT).is_some() {
            shown.push_str("...");
        }
        Error::invalid(format!("bad filter at {place}: {message}\n  {shown}\n  {indent}^"))
    }
}

/// The terminal cells that a character takes, near enough: two for East Asian scripts and emoji.
fn cells(letter: char) -> usize {
    match u32::from(letter) {
        0x300..=0x36F => 0,
        0x2E80..=0xA4CF | 0xAC00..=0xD7A3 | 0xFF01..=0xFF60 | 0x1F300..=0x3FFFD => 2,
        _ => 1,
    }
}
