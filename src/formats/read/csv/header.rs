//! Finding the header of a CSV file, and with it the delimiter.

use std::cmp::Reverse;

use super::cells::{Cells, Dialect};
use crate::error::{Error, Result};
use crate::formats::read::ReadOptions;
use crate::formats::read::spelling::is_number_or_date;
use crate::formats::read::text::{Text, at_line};
use crate::schema::conform::excerpt;
use crate::schema::conform::names::{fold, index_name, is_index};
use crate::schema::{Field, Schema};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of titles and notes may stand above the header.
pub const MOST_LINES: usize = 30;

/// The folded names that mark a line as the header.
pub struct Wanted {
    key: String,
    required: Vec<String>,
    known: Vec<String>,
}

impl Wanted {
    pub fn of(schema: &Schema) -> Self {
        let is_required = |field: &&Field| !schema.may_omit(field);
        let folded = |field: &Field| fold(&field.name);
        let required = schema.fields().iter().filter(is_required).map(folded).collect();
        Self {
            key: folded(schema.key()),
            required,
            known: schema.fields().iter().map(folded).collect(),
        }
    }

    pub fn key(name: &str) -> Self {
        Self { key: fold(name), required: vec![fold(name)], known: vec![fold(name)] }
    }

    /// How many of the required names are among `names`, and how many of the known ones.
    fn score(&self, names: &[String]) -> (usize, usize) {
        let names: Vec<_> = names.iter().map(|name| fold(name)).collect();
        let count = |wanted: &[String]| wanted.iter().filter(|name| names.contains(name)).count();
        (count(&self.required), count(&self.known))
    }
}

#[derive(Clone)]
pub struct Header {
    /// Trimmed. Spreadsheets leave some empty. Those at the start are named as pandas's index.
    pub names: Vec<String>,
    pub dialect: Dialect,
    pub line: u64,
    pub is_all_quoted: bool,
}

/// The start of a text, in which the header is sought.
struct Opening<'a> {
    window: &'a str,
    /// Those that are not blank, each with where it ends in the window.
    lines: Vec<(&'a str, usize)>,
    delimiters: Vec<u8>,
    escape: Option<char>,
}

impl Header {
    /// Consumes the text up to and with the header. If there is none, the inner error says why,
    /// and at most a `sep=` line was consumed.
    pub fn find(text: &mut Text, wanted: &Wanted, options: &ReadOptions) -> Result<Result<Self>> {
        Self::take(text, wanted, options, |opening| opening.find(wanted))
    }

    /// As [`find`](Self::find), but goes by the shape of the lines where no name is known.
    pub fn find_or_guess(text: &mut Text, wanted: &Wanted, options: &ReadOptions) -> Result<Self> {
        Self::take(text, wanted, options, |opening| {
            // Below a header of other names, a cell may happen to hold one that is wanted.
            let is_sound = |(index, header): &(usize, Self)| {
                opening.row_above(*index, header, wanted).is_none()
            };
            let found = opening.find(wanted);
            if found.as_ref().is_some_and(is_sound) { found } else { opening.guess().or(found) }
        })?
    }

    fn take(
        text: &mut Text,
        wanted: &Wanted,
        options: &ReadOptions,
        choose: impl Fn(&Opening) -> Option<(usize, Self)>,
    ) -> Result<Result<Self>> {
        let declared = take_sep_line(text)?;
        let given = options.known_delimiter().or(declared);
        while text.window().len() < 1 << 20 && text.extend()? {}
        let opening = Opening::new(text.window(), given, options.escape);
        let Some((index, mut header)) = choose(&opening) else {
            let first = opening.lines.first().map_or("", |(line, _)| line.trim());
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
        if let Some(above) = opening.row_above(index, &header, wanted) {
            return Ok(Err(Error::invalid(format!(
                "{} stands above the header and looks like a row; move or remove it",
                excerpt(above.trim())
            ))));
        }
        let (line, end) = opening.lines[index];
        let length = line.len();
        text.consume(end - length);
        header.line = text.line();
        text.consume(length);
        Ok(Ok(header))
    }

    /// Whether the names are mostly words, or else count up, as years and positions do.
    fn has_labels(&self) -> bool {
        let names = self.names.iter().filter(|name| !(name.is_empty() || is_index(name)));
        let (numbers, words): (Vec<_>, Vec<_>) = names.partition(|name| is_number_or_date(name));
        let follows = |[one, next]: &[&String; 2]| {
            one.parse::<u32>().is_ok_and(|one| next.parse() == Ok(u64::from(one) + 1))
        };
        words.len() > numbers.len()
            || (!words.is_empty() && numbers.len() > 1 && numbers.array_windows().all(follows))
    }

    fn read(line: &str, delimiter: u8, escape: Option<char>) -> Option<Self> {
        let mut cells = Cells::default();
        cells.split(line, true, Dialect { escape, ..Dialect::plain(Some(delimiter)) }).ok()?;
        let mut names: Vec<_> = cells.iter().map(|cell| cell.text.trim().to_owned()).collect();
        if !names.iter().any(|name| is_index(name)) {
            let unnamed = names.iter().position(|name| !name.is_empty()).unwrap_or_default();
            (0..unnamed).for_each(|level| names[level] = index_name(level));
        }
        let spaces =
            line.as_bytes().array_windows().filter(|pair| **pair == [delimiter, b' ']).count();
        let is_wide = names.len() > 1;
        let is_spaced = is_wide && spaces + 1 >= names.len() && !line.starts_with(' ');
        Some(Self {
            names,
            dialect: Dialect { delimiter: is_wide.then_some(delimiter), is_spaced, escape },
            line: 0,
            is_all_quoted: cells.are_all_quoted(),
        })
    }
}

impl<'a> Opening<'a> {
    fn new(window: &'a str, delimiter: Option<u8>, escape: Option<char>) -> Self {
        let lines = window.split_inclusive(['\r', '\n']).scan(0, |end, line| {
            *end += line.len();
            Some((line, *end))
        });
        let lines = lines.filter(|(line, _)| !line.trim().is_empty()).take(MOST_LINES).collect();
        let delimiters = delimiter.map_or(DELIMITERS.to_vec(), |given| vec![given]);
        Self { window, lines, delimiters, escape }
    }

    /// Each line as a header, by each delimiter, with the line's index.
    fn readings(&self) -> impl Iterator<Item = (usize, Header)> {
        self.lines.iter().enumerate().flat_map(move |(index, (line, _))| {
            let read = move |delimiter: &u8| Header::read(line, *delimiter, self.escape);
            self.delimiters.iter().filter_map(read).map(move |header| (index, header))
        })
    }

    /// The first line with all that is required wins, so that a row is never taken instead.
    fn find(&self, wanted: &Wanted) -> Option<(usize, Header)> {
        let candidates = self.readings().filter(|(_, header)| wanted.score(&header.names).1 > 0);
        candidates.min_by_key(|(index, header)| {
            let score = wanted.score(&header.names);
            Reverse((score.0, Reverse(*index), score.1, header.names.len()))
        })
    }

    /// The first line that has labels, and is as wide as the records below it. It takes a
    /// number or a date in those to tell a title from the header of a single column of text.
    fn guess(&self) -> Option<(usize, Header)> {
        let heads_table = |(index, header): &(usize, Header)| {
            let below: Vec<_> = self.records_below(*index, header).take(5).collect();
            let has_value = |cells: &Cells| cells.iter().any(|cell| is_number_or_date(cell.text));
            let filled = header.names.iter().filter(|name| !name.is_empty()).count();
            // A spreadsheet pads its title to the width of the table.
            (filled > 1 && filled * 2 > header.names.len())
                && below.iter().all(|cells| cells.len() == header.names.len())
                && (*index == 0 || below.iter().any(has_value))
        };
        let first_and_widest =
            |(index, header): &(usize, Header)| (*index, Reverse(header.names.len()));
        let table = self.readings().filter(|(_, header)| header.has_labels()).filter(heads_table);
        let first = || self.readings().min_by_key(first_and_widest).filter(|(_, h)| h.has_labels());
        table.min_by_key(first_and_widest).or_else(first)
    }

    fn records_below(&self, index: usize, header: &Header) -> impl Iterator<Item = Cells> {
        let (mut rest, dialect) = (&self.window[self.lines[index].1..], header.dialect);
        std::iter::from_fn(move || {
            rest = Some(rest.trim_start_matches(['\r', '\n'])).filter(|rest| !rest.is_empty())?;
            let mut cells = Cells::default();
            rest = &rest[cells.split(rest, true, dialect).ok()??..];
            Some(cells)
        })
    }

    /// A line above the header that is as wide as it and mostly filled, unlike a title. Where the
    /// keys are integers, it must have one too.
    fn row_above(&self, index: usize, header: &Header, wanted: &Wanted) -> Option<&'a str> {
        let key = header.names.iter().position(|name| fold(name) == wanted.key);
        let has_integer_key = |cells: &Cells| {
            let key = key.and_then(|at| cells.iter().nth(at));
            key.is_some_and(|cell| cell.text.trim().parse::<i64>().is_ok())
        };
        let are_keys_integers =
            self.records_below(index, header).next().is_some_and(|cells| has_integer_key(&cells));
        // A blank line between them says that what stands above is no part of the table.
        let (header_line, end) = self.lines[index];
        let before = &self.window[..end - header_line.len()];
        let gap = &before[before.trim_end().len()..];
        let is_set_apart = gap.matches('\n').count().max(gap.matches('\r').count()) > 1;
        let is_row = |line: &&str| {
            let mut cells = Cells::default();
            let is_record = cells.split(line, true, header.dialect).is_ok();
            let filled = cells.iter().filter(|cell| !cell.is_blank()).count();
            let is_title = match header.names.len() {
                _ if are_keys_integers => !has_integer_key(&cells),
                // Keys seldom have spaces, and a title seldom goes without.
                1 => line.trim().contains(' ') || is_set_apart,
                _ => false,
            };
            is_record
                && !is_title
                && cells.len() >= header.names.len()
                && filled * 2 > header.names.len()
        };
        self.lines[..index].iter().map(|(line, _)| *line).find(is_row)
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
