//! Values whose spelling depends on where, or by what, the file was written.

pub mod digits;
pub mod python;
pub mod unix_time;
pub mod wkt;

use std::borrow::Cow;

use arrow::array::{StringArray, StringBuilder};
use jiff::civil::{Date, Time};

use crate::formats::{DateOrder, ReadOptions};
use crate::schema::DataType;
use crate::schema::conform::{Fault, excerpt, json_text};

const NULL_WORDS: [&str; 8] = ["NA", "N/A", "#N/A", "<NA>", "NaT", "NULL", "None", "\\N"];
const TOTAL_WORDS: [&str; 4] = ["total", "totals", "grand total", "sum"];
pub const SHORTENED: &str = "NumPy left out the middle of the list; save it as Parquet or .npy";
pub const FOOTER_ADVICE: &str = "if this is a last row of totals, give --skip-footer 1";
const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Clone)]
pub struct Spelling {
    date_order: Option<DateOrder>,
    numbers: Numbers,
}

#[derive(Clone, Copy, PartialEq)]
enum Numbers {
    /// As JSON defines them.
    Standard,
    /// With this decimal mark, and perhaps thousands separators.
    Marked(char),
    /// Presumably with a decimal point, and without separators.
    Presumed,
    /// Semicolons come from places where 1.234 is above a thousand, and no cell has shown otherwise.
    Doubtful,
}

impl Spelling {
    pub fn of_json(options: &ReadOptions) -> Self {
        Self { date_order: options.date_order, numbers: Numbers::Standard }
    }

    pub fn of_csv(options: &ReadOptions, delimiter: Option<u8>) -> Self {
        let unmarked = if delimiter == Some(b';') { Numbers::Doubtful } else { Numbers::Presumed };
        Self {
            date_order: options.date_order,
            numbers: options.decimal_mark.map_or(unmarked, Numbers::Marked),
        }
    }

    pub fn with_decimal_mark(&self, mark: char) -> Self {
        Self { numbers: Numbers::Marked(mark), ..self.clone() }
    }

    /// Respells a column of numbers, times or lists in the one way that is parsed everywhere.
    pub fn standardise(
        &mut self,
        cells: StringArray,
        target: &DataType,
    ) -> Result<StringArray, Fault> {
        use DataType::{Double, Float, Int8, Int16, Int32, Int64, Timestamptz};
        match target {
            Timestamptz => respell(cells, |text| self.date(text)),
            _ if self.numbers == Numbers::Standard => Ok(cells),
            Int8 | Int16 | Int32 | Int64 if self.is_usual(cells.value_data(), true) => Ok(cells),
            Float | Double if self.is_usual(cells.value_data(), false) => Ok(cells),
            Int8 | Int16 | Int32 | Int64 => respell(cells, |text| self.number(text, true)),
            Float | Double => {
                let shows_point = |text: &str| {
                    text.contains('.') && ungroup(text.trim(), '.').is_none() && !text.contains(',')
                };
                if self.numbers == Numbers::Doubtful && cells.iter().flatten().any(shows_point) {
                    self.numbers = Numbers::Presumed;
                }
                respell(cells, |text| self.number(text, false))
            }
            DataType::Array(element) if **element == DataType::VarChar => {
                respell(cells, list_of_strings)
            }
            DataType::Json | DataType::SparseFloatVector => {
                respell(cells, |text| Ok(document(text)))
            }
            _ if target.is_vector() || matches!(target, DataType::Array(_)) => {
                respell(cells, list_of_numbers)
            }
            _ => Ok(cells),
        }
    }

    /// Whether these bytes, of one number or of many, need no respelling.
    fn is_usual(&self, bytes: &[u8], is_integer: bool) -> bool {
        let takes_point = !is_integer && self.numbers == Numbers::Presumed;
        let is_usual = |byte: u8| {
            byte.is_ascii_digit() | (byte == b'-') | (takes_point & matches!(byte, b'.' | b'e'))
        };
        // Without a branch for each byte.
        bytes.iter().fold(true, |all, &byte| all & is_usual(byte))
    }

    pub fn number<'a>(&self, text: &'a str, is_integer: bool) -> Result<Cow<'a, str>, String> {
        let text = text.trim();
        if self.is_usual(text.as_bytes(), is_integer) {
            return Ok(text.into());
        }
        if let Some(size) = text.strip_prefix('−') {
            return Ok(format!("-{}", self.number(size, is_integer)?).into());
        }
        if is_total(text) {
            return Err(format!("{text:?} is not a number; {FOOTER_ADVICE}"));
        }
        if is_null_word(text) {
            return Err(format!(
                "{text:?} is not a number; if it means NULL, give --null {text:?}"
            ));
        }
        let refuse = |cause: &str| {
            let fix = "say which is the decimal mark with --decimal-mark , or --decimal-mark .";
            Err(format!("{} {cause}; {fix}", excerpt(text)))
        };
        let Numbers::Marked(mark) = self.numbers else {
            let is_numeral =
                |c: char| c.is_ascii_digit() || ",.+-eE".contains(c) || SPACERS.contains(&c);
            let is_doubtful = is_integer || self.numbers == Numbers::Doubtful;
            return if text.contains(|c| c == ',' || SPACERS.contains(&c))
                && text.chars().all(is_numeral)
            {
                refuse("has a decimal comma or a thousands separator")
            } else if is_doubtful && ungroup(text, '.').is_some() {
                refuse("may have a decimal point or a thousands separator")
            } else {
                Ok(text.into())
            };
        };
        let other = if mark == '.' { ',' } else { '.' };
        let (whole, fraction) = text.split_once(mark).map_or((text, None), |(w, f)| (w, Some(f)));
        let ungrouped = SPACERS.iter().chain([&other]).find_map(|spacer| ungroup(whole, *spacer));
        let whole = ungrouped.as_deref().unwrap_or(whole);
        if whole.contains(other) {
            return Err(format!(
                "{} is not a number with {mark:?} as its decimal mark",
                excerpt(text)
            ));
        }
        Ok(fraction
            .map_or_else(|| whole.to_owned(), |fraction| format!("{whole}.{fraction}"))
            .into())
    }

    /// Puts the year first in a date such as 31.12.2025 or 31 Dec 2025.
    pub fn date<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, String> {
        if starts_with_year(text) {
            return Ok(text.into());
        }
        if let Some(date) = with_month_name(text.trim()) {
            return Ok(date.to_string().into());
        }
        let is_separator = |c: char| matches!(c, '/' | '.' | '-');
        let (date, time) = text.trim().split_once([' ', 'T']).unwrap_or((text.trim(), ""));
        let mut parts = date.split(is_separator);
        let is_short = |part: &&str| matches!(part.len(), 1 | 2) && part.parse::<u8>().is_ok();
        let (Some(first), Some(second), Some(year), None) = (
            parts.next().filter(is_short),
            parts.next().filter(is_short),
            parts.next(),
            parts.next(),
        ) else {
            return Ok(text.into());
        };
        let (day, month) = match self.date_order {
            _ if year.len() < 4 => {
                return Err(format!("{} does not tell its century", excerpt(text)));
            }
            Some(DateOrder::DayFirst) => (first, second),
            Some(DateOrder::MonthFirst) => (second, first),
            None => {
                let fix = "give --date-order dmy or --date-order mdy";
                return Err(format!(
                    "the order of day and month in {} is ambiguous; {fix}",
                    excerpt(text)
                ));
            }
        };
        let clocks = ["%I:%M:%S %p", "%I:%M %p", "%H:%M:%S", "%H:%M"];
        let clock = clocks.iter().find_map(|clock| Time::strptime(clock, time.trim()).ok());
        let time = clock.map_or_else(|| time.to_owned(), |clock| clock.to_string());
        Ok(format!("{year}-{month:0>2}-{day:0>2} {time}").into())
    }
}

/// Whether it starts like `2025-`.
fn starts_with_year(text: &str) -> bool {
    matches!(text.as_bytes().first_chunk::<5>(), Some([year @ .., b'-']) if year.iter().all(u8::is_ascii_digit))
}

pub fn is_null_word(text: &str) -> bool {
    NULL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Whether a cell has digits, and nothing but the marks that stand between digits.
pub fn is_number_or_date(text: &str) -> bool {
    let is_mark = |c: char| c.is_whitespace() || "+-.,:/TZeE".contains(c);
    text.trim_start_matches(['-', '+', ' ']).starts_with(|c: char| c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_digit() || is_mark(c))
}

/// Whether a cell could label a row of totals.
pub fn is_total(text: &str) -> bool {
    let label = text.trim().trim_end_matches(':');
    // The second is what pandas calls the margins of a pivot table.
    TOTAL_WORDS.iter().any(|word| word.eq_ignore_ascii_case(label)) || label == "All"
}

/// Spares most cells a second parse. Python uses double quotes only around an apostrophe.
fn starts_as_json(text: &str) -> bool {
    (text.starts_with("{\"") || text.starts_with("[\"")) && !text.contains('\'')
}

/// Text that is neither JSON nor Python's is left for the field's own parser to refuse.
fn document(text: &str) -> Cow<'_, str> {
    let is_json = starts_as_json(text) || json_text::validate(text).is_ok();
    if is_json { text.into() } else { python::to_json(text).map_or(text.into(), Cow::from) }
}

fn list_of_numbers(text: &str) -> Result<Cow<'_, str>, String> {
    match text.contains('(').then(|| python::to_json(text)).flatten() {
        Some(json) => Ok(json.into()),
        None if python::is_shortened(text) => Err(SHORTENED.to_owned()),
        None => Ok(text.into()),
    }
}

fn list_of_strings(text: &str) -> Result<Cow<'_, str>, String> {
    let has_only_strings = |json: &str| serde_json::from_str::<Vec<Option<String>>>(json).is_ok();
    if starts_as_json(text) || has_only_strings(text) {
        return Ok(text.into());
    }
    let printed = python::to_json(text).filter(|json| has_only_strings(json));
    match printed.or_else(|| python::bare_strings_to_json(text)) {
        Some(json) => Ok(json.into()),
        None if python::is_shortened(text) => Err(SHORTENED.to_owned()),
        None => Ok(text.into()),
    }
}

fn with_month_name(text: &str) -> Option<Date> {
    if !text.bytes().take(4).any(|byte| byte.is_ascii_alphabetic()) {
        return None;
    }
    let layouts = ["%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"];
    let date = layouts.iter().find_map(|layout| Date::strptime(layout, text).ok());
    date.filter(|date| date.year() >= 1000)
}

/// The digits of `1,234,567`, if `text` is grouped in threes by `separator`.
fn ungroup(text: &str, separator: char) -> Option<String> {
    let (first, rest) = text.trim_start_matches(['-', '+']).split_once(separator)?;
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let leads = matches!(first.len(), 1..=3) && is_digits(first) && !first.starts_with('0');
    let follows = |group: &str| group.len() == 3 && is_digits(group);
    (leads && rest.split(separator).all(follows)).then(|| text.replace(separator, ""))
}

fn respell(
    cells: StringArray,
    spell: impl Fn(&str) -> Result<Cow<str>, String>,
) -> Result<StringArray, Fault> {
    if cells.iter().flatten().all(|text| matches!(spell(text), Ok(Cow::Borrowed(_)))) {
        return Ok(cells);
    }
    let mut respelled = StringBuilder::new();
    for (row, text) in cells.iter().enumerate() {
        respelled
            .append_option(text.map(&spell).transpose().map_err(|cause| Fault::at(row, cause))?);
    }
    Ok(respelled.finish())
}
