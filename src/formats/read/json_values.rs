//! Cutting JSON Lines, or one JSON array, into the text of each row without holding the file.

use super::text::{Text, at_line};
use crate::error::Result;
use crate::schema::conform::excerpt;
use crate::schema::conform::json_text::{self, Member};

#[derive(Clone, Copy, PartialEq)]
enum Position {
    Start,
    BetweenLines,
    AfterElement,
    AfterArray,
}

pub struct JsonValues {
    text: Text,
    position: Position,
}

/// The unchecked text of one value.
pub struct JsonRow<'a> {
    pub line: u64,
    pub text: &'a str,
}

impl JsonValues {
    pub(super) fn new(text: Text) -> Self {
        Self { text, position: Position::Start }
    }

    pub fn advance(&mut self) -> Result<Option<JsonRow<'_>>> {
        if !self.seek_value()? {
            return Ok(None);
        }
        let length = loop {
            match value_length(self.text.window()) {
                Some(length) => break length,
                None if !self.text.extend()? => break self.text.window().len(),
                None => {}
            }
        };
        Ok(Some(JsonRow { line: self.text.line(), text: self.text.consume(length) }))
    }

    /// Passes the brackets and commas of an array. False at the end.
    fn seek_value(&mut self) -> Result<bool> {
        use Position::{AfterArray, AfterElement, BetweenLines, Start};
        let cause = match (self.position, self.text.skip_space()?) {
            (Start | BetweenLines | AfterArray, None) => return Ok(false),
            (Start, Some(b'[')) | (AfterElement, Some(b',')) => {
                self.text.consume(1);
                self.position = AfterElement;
                return match self.text.skip_space()? {
                    Some(b']') | None => self.seek_value(),
                    Some(_) => Ok(true),
                };
            }
            (Start | BetweenLines, Some(b',')) => "JSON Lines has no commas between its rows",
            (Start | BetweenLines, Some(b'#' | b'/')) => "JSON has no comments",
            (Start | BetweenLines, Some(_)) => {
                self.position = BetweenLines;
                return Ok(true);
            }
            (AfterElement, Some(b']')) => {
                self.text.consume(1);
                self.position = AfterArray;
                return self.seek_value();
            }
            (AfterElement, None) => "the file ends before its array does; was it cut short?",
            (AfterElement, Some(_)) => "a comma or the end of the array should follow a row",
            (AfterArray, Some(_)) => "text follows the array; a row is an object, not a list",
        };
        Err(at_line(self.text.line(), cause))
    }
}

impl<'a> JsonRow<'a> {
    pub fn members(&self) -> Result<Vec<Member<'a>>> {
        if !self.text.starts_with('{') {
            let cause = format!("a row is a JSON object, not {}", excerpt(self.text));
            return Err(at_line(self.line, cause));
        }
        json_text::members(self.text).or_else(|_| self.members_with_bare_floats()).map_err(
            |error| {
                let cause = json_text::cause(&error);
                at_line(self.line, format!("the row that starts here is not valid JSON: {cause}"))
            },
        )
    }

    /// Python writes NaN and Infinity without quotes. They are masked by digits for the parser.
    fn members_with_bare_floats(&self) -> serde_json::Result<Vec<Member<'a>>> {
        let mut masked = self.text.to_owned();
        for (at, _) in outside_strings(self.text).filter(|(_, byte)| matches!(byte, b'N' | b'I')) {
            if let Some(word) =
                ["NaN", "Infinity"].iter().find(|w| self.text[at..].starts_with(**w))
            {
                masked.replace_range(at..at + word.len(), &"1".repeat(word.len()));
            }
        }
        let unmask = |(name, value): Member| {
            let start = value.as_ptr().addr() - masked.as_ptr().addr();
            (name.into_owned().into(), &self.text[start..start + value.len()])
        };
        Ok(json_text::members(&masked)?.into_iter().map(unmask).collect())
    }
}

/// The bytes that are not within strings. A line end, which no string may hold, closes one.
fn outside_strings(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let (mut is_inside, mut is_escaped) = (false, false);
    text.bytes().enumerate().filter(move |&(_, byte)| {
        match byte {
            b'\n' => is_inside = false,
            b'"' if !is_escaped => is_inside = !is_inside,
            _ => {}
        }
        is_escaped = is_inside && byte == b'\\' && !is_escaped;
        !is_inside
    })
}

/// Where the first value ends, judged by brackets alone; `None` if it may go on.
fn value_length(text: &str) -> Option<usize> {
    let (mut depth, mut previous) = (0_usize, 0);
    for (at, byte) in outside_strings(text) {
        match (byte, depth) {
            // No value follows this way, so the row before lacks its end.
            (b'{', 1..) if !matches!(previous, b':' | b',' | b'[') => return Some(at),
            (b'{' | b'[', _) => depth += 1,
            (b'}' | b']', 1) => return Some(at + 1),
            (b'}' | b']', 2..) => depth -= 1,
            (b',' | b']' | b' ' | b'\t' | b'\r' | b'\n', 0) if at > 0 => return Some(at),
            _ => {}
        }
        if !byte.is_ascii_whitespace() {
            previous = byte;
        }
    }
    None
}
