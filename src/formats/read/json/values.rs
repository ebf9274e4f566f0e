//! Cutting a JSON file into the text of each row.
//!
//! JSON Lines, an array and pymilvus's `{"rows": […]}` are streamed. A pandas frame is held whole.

use std::ops::Range;

use super::frames;
use crate::error::Result;
use crate::formats::read::reading::Reading;
use crate::formats::read::text::{Text, at_line};
use crate::kernels::json;
use crate::schema::conform::excerpt;
use crate::schema::conform::json_text::{self, Member};
use crate::schema::limits::MAX_VALUE_BYTES;

#[derive(Clone, Copy, PartialEq)]
enum Position {
    Start,
    BetweenLines,
    AfterElement,
    AfterArray,
}

pub struct JsonValues {
    pub(super) text: Text,
    position: Position,
    /// Whether the array is within `{"rows": …}`.
    is_wrapped: bool,
    frame: Option<FrameRows>,
    spans: Vec<MemberSpans>,
}

/// Where a name and its value lie in a row.
type MemberSpans = (Range<usize>, Range<usize>);

struct FrameRows {
    rest: std::vec::IntoIter<String>,
    current: String,
}

/// The unchecked text of one value.
pub struct JsonRow<'a> {
    pub line: u64,
    pub text: &'a str,
    /// Those of all its members, if it is plain JSON.
    spans: Option<&'a [MemberSpans]>,
}

impl JsonValues {
    pub fn new(text: Text, reading: &Reading) -> Result<Self> {
        let mut values = Self {
            text,
            position: Position::Start,
            is_wrapped: false,
            frame: None,
            spans: Vec::new(),
        };
        if values.text.skip_space()? != Some(b'{') {
            return Ok(values);
        }
        let wrapper = wrapper_length(values.text.window()).filter(|_| !reading.expects("rows"));
        // A member that is longer than any field takes cannot belong to a row.
        let length = values.measure(wrapper.map_or(usize::MAX, |_| MAX_VALUE_BYTES))?;
        let is_alone = values.is_last_value(length)?;
        let members = JsonRow::new(0, &values.text.window()[..length]).members();
        match (wrapper, members) {
            (Some(_), Ok(members)) if members.len() > 1 => {}
            (Some(length), _) => {
                values.text.consume(length);
                values.is_wrapped = true;
            }
            (None, Ok(members)) if is_alone => {
                let rows = frames::rows(&members, reading).map(Vec::into_iter);
                values.frame = rows.map(|rest| FrameRows { rest, current: String::new() });
            }
            (None, _) => {}
        }
        Ok(values)
    }

    /// The values in a part of its text, if that is JSON Lines.
    pub(super) fn fork(&self, text: Text) -> Option<Self> {
        let is_lines = self.position == Position::BetweenLines;
        is_lines.then(|| Self { text, frame: None, spans: Vec::new(), ..*self })
    }

    pub fn advance(&mut self) -> Result<Option<JsonRow<'_>>> {
        if self.frame.is_some() {
            return Ok(self.frame.as_mut().and_then(|frame| {
                frame.current = frame.rest.next()?;
                Some(JsonRow::new(self.text.line(), &frame.current))
            }));
        }
        if !self.seek_value()? {
            return Ok(None);
        }
        self.spans.clear();
        let scanned =
            json::each_member(self.text.window(), |name, value| self.spans.push((name, value)));
        let length = scanned.map_or_else(|| self.measure(usize::MAX), Ok)?;
        let (line, spans) = (self.text.line(), scanned.map(|_| &self.spans[..]));
        Ok(Some(JsonRow { line, text: self.text.consume(length), spans }))
    }

    /// Brings the next value into the window, or more than `most` bytes of it, and returns how many.
    fn measure(&mut self, most: usize) -> Result<usize> {
        loop {
            match value_length(self.text.window()) {
                Some(length) => return Ok(length),
                None if self.text.window().len() > most || !self.text.extend()? => {
                    return Ok(self.text.window().len());
                }
                None => {}
            }
        }
    }

    fn is_last_value(&mut self, length: usize) -> Result<bool> {
        while self.text.window()[length..].trim_start().is_empty() {
            if !self.text.extend()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Passes the end of `{"rows": […]}`, and the start of the next where files were joined.
    fn leave_wrapper(&mut self) -> Result<bool> {
        if self.text.skip_space()? != Some(b'}') {
            let cause = "only a } may follow the list of rows; was the file edited, or cut short?";
            return Err(at_line(self.text.line(), cause));
        }
        self.text.consume(1);
        if self.text.skip_space()?.is_none() {
            return Ok(false);
        }
        if self.text.window().len() < 1 << 10 {
            self.text.extend()?;
        }
        let Some(length) = wrapper_length(self.text.window()) else {
            return Err(at_line(self.text.line(), "text follows the object that holds the rows"));
        };
        self.text.consume(length);
        self.position = Position::Start;
        Ok(true)
    }

    /// Passes the brackets and commas of an array. False at the end.
    fn seek_value(&mut self) -> Result<bool> {
        use Position::{AfterArray, AfterElement, BetweenLines, Start};
        let cause = loop {
            match (self.position, self.text.skip_space()?) {
                (Start | BetweenLines | AfterArray, None) => return Ok(false),
                (Start, Some(b'[')) | (AfterElement, Some(b',')) => {
                    self.text.consume(1);
                    self.position = AfterElement;
                    if !matches!(self.text.skip_space()?, Some(b']') | None) {
                        return Ok(true);
                    }
                }
                (Start | BetweenLines, Some(b',')) => {
                    break "JSON Lines has no commas between its rows";
                }
                (Start | BetweenLines, Some(b'#' | b'/')) => break "JSON has no comments",
                (Start | BetweenLines, Some(_)) => {
                    self.position = BetweenLines;
                    return Ok(true);
                }
                (AfterElement, Some(b']')) => {
                    self.text.consume(1);
                    self.position = AfterArray;
                    if self.is_wrapped && !self.leave_wrapper()? {
                        return Ok(false);
                    }
                }
                (AfterElement, None) => {
                    break "the file ends before its array does; was it cut short?";
                }
                (AfterElement, Some(_)) => {
                    break "a comma or the end of the array should follow a row";
                }
                (AfterArray, Some(_)) => {
                    break "text follows the array; a row is an object, not a list";
                }
            }
        };
        Err(at_line(self.text.line(), cause))
    }
}

/// The length of `{"rows":`, if the text starts with that and goes on with a list of objects.
fn wrapper_length(text: &str) -> Option<usize> {
    let list = ["{", "\"rows\"", ":"]
        .iter()
        .try_fold(text, |rest, token| Some(rest.strip_prefix(token)?.trim_start()))?;
    let has_rows = list.strip_prefix('[')?.trim_start().starts_with(['{', ']']);
    has_rows.then_some(text.len() - list.len())
}

impl<'a> JsonRow<'a> {
    pub fn new(line: u64, text: &'a str) -> Self {
        Self { line, text, spans: None }
    }

    pub fn members(&self) -> Result<Vec<Member<'a>>> {
        if let Some(spans) = self.spans {
            let member = |(name, value): MemberSpans| (self.text[name].into(), &self.text[value]);
            return Ok(spans.iter().cloned().map(member).collect());
        }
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
