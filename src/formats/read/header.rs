//! Finding the header of a CSV file, and with it the delimiter.

use std::cmp::Reverse;

use super::ReadOptions;
use super::cells::{Cells, Dialect};
use super::text::{Text, at_line};
use crate::error::{Error, Result};
use crate::schema::conform::excerpt;
use crate::schema::conform::names::fold;
use crate::schema::{Field, Schema};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of titles and notes may stand above the header.
const MOST_LINES: usize = 30;

/// The folded names that mark a line as the header.
pub struct Wanted {
    required: Vec<String>,
    known: Vec<String>,
}

impl Wanted {
    pub fn of(schema: &Schema) -> Self {
        let is_required = |field: &&Field| !schema.may_omit(field);
        let folded = |field: &Field| fold(&field.name);
        let required = schema.fields().iter().filter(is_required).map(folded).collect();
        Self { required, known: schema.fields().iter().map(folded).collect() }
    }

    pub fn key(name: &str) -> Self {
        Self { required: vec![fold(name)], known: vec![fold(name)] }
    }

    /// How many of the required names are among `names`, and how many of the known ones.
    fn score(&self, names: &[String]) -> (usize, usize) {
        let names: Vec<_> = names.iter().map(|name| fold(name)).collect();
        let count = |wanted: &[String]| wanted.iter().filter(|name| names.contains(name)).count();
        (count(&self.required), count(&self.known))
    }
}

pub struct Header {
    /// Trimmed. Spreadsheets leave some empty.
    pub names: Vec<String>,
    pub(super) dialect: Dialect,
    pub(super) line: u64,
    pub(super) is_all_quoted: bool,
}

impl Header {
    /// Consumes the text up to and with the header. If there is none, the inner error says why,
    /// and at most a `sep=` line was consumed.
    pub fn find(text: &mut Text, wanted: &Wanted, options: &ReadOptions) -> Result<Result<Self>> {
        let declared = take_sep_line(text)?;
        let given = options.delimiter.map(|delimiter| delimiter as u8).or(declared);
        let delimiters = if given.is_some() { given.as_slice() } else { &DELIMITERS };
        while text.window().len() < 1 << 20 && text.extend()? {}
        let lines = text.window().split_inclusive(['\r', '\n']).scan(0, |end, line| {
            *end += line.len();
            Some((line, *end))
        });
        let lines: Vec<_> =
            lines.filter(|(line, _)| !line.trim().is_empty()).take(MOST_LINES).collect();

        let readings = lines.iter().enumerate().flat_map(|(index, (line, _))| {
            delimiters
                .iter()
                .filter_map(move |delimiter| Some((index, Self::read(line, *delimiter)?)))
        });
        // The first line with all that is required wins, so that a row is never taken instead.
        let best = readings.filter(|(_, header)| wanted.score(&header.names).1 > 0).min_by_key(
            |(index, header)| {
                let score = wanted.score(&header.names);
                Reverse((score.0, Reverse(*index), score.1, header.names.len()))
            },
        );
        let Some((index, mut header)) = best else {
            let first = lines.first().map_or("", |(line, _)| line.trim());
            return Ok(Err(at_line(
                text.line(),
                format!(
                    "there is no header: {} names none of the columns {:?}; \
                 if its cells are parted in an unusual way, give --delimiter",
                    excerpt(first),
                    wanted.known
                ),
            )));
        };
        if let Some((above, _)) = lines[..index].iter().find(|(line, _)| header.could_head(line)) {
            return Ok(Err(Error::invalid(format!(
                "{} stands above the header and looks like a row; move or remove it",
                excerpt(above.trim())
            ))));
        }
        let (line, end) = lines[index];
        let length = line.len();
        text.consume(end - length);
        header.line = text.line();
        text.consume(length);
        Ok(Ok(header))
    }

    fn read(line: &str, delimiter: u8) -> Option<Self> {
        let mut cells = Cells::default();
        cells.split(line, true, Dialect { delimiter: Some(delimiter), is_spaced: false }).ok()?;
        let names: Vec<_> = cells.iter().map(|cell| cell.text.trim().to_owned()).collect();
        let spaces =
            line.as_bytes().array_windows().filter(|pair| **pair == [delimiter, b' ']).count();
        let is_wide = names.len() > 1;
        let is_spaced = is_wide && spaces + 1 >= names.len() && !line.starts_with(' ');
        Some(Self {
            names,
            dialect: Dialect { delimiter: is_wide.then_some(delimiter), is_spaced },
            line: 0,
            is_all_quoted: cells.are_all_quoted(),
        })
    }

    /// Whether `line` is as wide as the header and mostly filled, unlike a title.
    fn could_head(&self, line: &str) -> bool {
        let mut cells = Cells::default();
        let is_record = cells.split(line, true, self.dialect).is_ok();
        let filled = cells.iter().filter(|cell| !cell.is_blank()).count();
        is_record && cells.len() >= self.names.len() && filled * 2 > self.names.len()
    }
}

/// Excel's way to declare the delimiter: a first line such as `sep=;`.
fn take_sep_line(text: &mut Text) -> Result<Option<u8>> {
    let line = text.peek_line()?.unwrap_or_default();
    let length = line.len();
    match line.trim_matches(['"', '\r', '\n']).as_bytes() {
        &[b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] => {
            text.consume(length);
            Ok(Some(delimiter))
        }
        _ => Ok(None),
    }
}
