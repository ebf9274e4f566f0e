//! What has been seen of a column of text, and what kept it from a narrower type.

use std::net::Ipv4Addr;

use super::Guess;
use super::kind::Kind;
use crate::formats::read::reading::{option, type_option};
use crate::formats::read::spelling::{
    Convention, FOOTER_ADVICE, SHORTENED, Spelling, digits, is_null_word, is_total, python,
    size_of_debit,
};
use crate::schema::DataType;
use crate::schema::conform::{excerpt, json_text};

#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub file: &'a str,
    /// `None` for a value in the file's path.
    pub line: Option<u64>,
}

impl Place<'_> {
    fn holds(self, text: &str) -> String {
        match self.line {
            Some(line) => format!("line {line} of {} holds {}", self.file, excerpt(text)),
            None => format!("the path {} holds {}", self.file, excerpt(text)),
        }
    }
}

/// Why a value is only text.
#[derive(Clone, Copy, PartialEq)]
enum Obstacle {
    /// It is a number if the decimal mark is one of these.
    DecimalMark(&'static str),
    DateOrder,
    NullWord,
    /// Such as 007, or an integer beyond 64 bits.
    SpoiledAsNumber,
    /// Such as $5 or 5%, or digits of another script.
    DecoratedNumber,
    /// Such as (5) or 5-.
    Debit,
    ShortenedList,
    UnquotedList,
    Word,
    /// A word in JSON, where no option makes NULL of it.
    JsonString,
}

struct Example {
    obstacle: Obstacle,
    text: String,
    /// Where it is and what it holds, as a clause.
    clause: String,
}

#[derive(Default)]
pub(super) struct Tally {
    kind: Kind,
    /// Those that are not NULL.
    pub values: usize,
    /// Those that are more than text, and their shared kind.
    typed: (usize, Kind),
    /// Those that are text for no particular reason.
    words: usize,
    /// The first of each obstacle.
    examples: Vec<Example>,
    /// The latest value if it is a word like "Total", and its line.
    total: Option<(String, Option<u64>)>,
    /// On a last row of totals.
    footer: Option<String>,
    /// On the first number that has more digits than a double.
    rounded: Option<String>,
    /// Whether JSON had a bare NaN, which pandas writes for a missing value of any type.
    has_nan: bool,
    /// What the column would be under each convention that no option has ruled out. `None` before
    /// the first value, and a convention goes once a value is only text under it.
    readings: Option<Vec<(Convention, Kind)>>,
}

impl Tally {
    pub fn add_cell(&mut self, text: &str, spelling: &Spelling, place: Place) {
        let kind = Kind::of_cell(text, spelling);
        if kind == Kind::Text {
            self.total = is_total(text).then(|| (text.to_owned(), place.line));
            self.add_obstacle(Obstacle::of(text.trim(), spelling), text, place);
        }
        self.weigh(&kind, text, spelling, Kind::of_cell);
        self.add(kind, text, &Kind::Text, place);
    }

    pub fn add_json(&mut self, value: &str, spelling: &Spelling, place: Place) {
        if value == "NaN" {
            self.has_nan = true;
            return;
        }
        let kind = Kind::of_json(value, spelling);
        self.weigh(&kind, value, spelling, Kind::of_json);
        if kind == Kind::Text {
            let (obstacle, text) = match json_text::unquote(value) {
                Ok(text) if is_unordered_date(&text, spelling) => (Obstacle::DateOrder, text),
                Ok(text) => (Obstacle::JsonString, text),
                Err(_) => (Obstacle::SpoiledAsNumber, value.into()),
            };
            self.add_obstacle(obstacle, &text, place);
        }
        self.add(kind, value, &Kind::Json, place);
    }

    /// `last` is where the file's last row is.
    pub fn end_file(&mut self, last: Place) {
        if let Some((text, _)) = self.total.take().filter(|(_, line)| *line == last.line) {
            let clause = last.holds(&text);
            self.examples.retain(|example| example.clause != clause);
            self.footer.get_or_insert(clause);
        }
    }

    /// Reads a value, which has `kind` as the file is spelled, under each convention that is left.
    fn weigh(
        &mut self,
        kind: &Kind,
        text: &str,
        spelling: &Spelling,
        of: fn(&str, &Spelling) -> Kind,
    ) {
        let readings = self.readings.get_or_insert_with(|| {
            let targets = [DataType::Double, DataType::Timestamptz];
            let open = targets.iter().filter_map(|target| spelling.open_conventions(target));
            open.flatten().map(|convention| (convention, Kind::Null)).collect()
        });
        let is_address =
            *kind == Kind::Text && !readings.is_empty() && text.trim().parse::<Ipv4Addr>().is_ok();
        readings.retain_mut(|(convention, seen)| {
            match (kind, *convention) {
                (Kind::Text, _) | (Kind::Float, Convention::Mark(',')) => {
                    seen.widen(&of(text, &spelling.with(*convention)), &Kind::Text);
                }
                _ => seen.widen(kind, &Kind::Text),
            }
            match convention {
                _ if is_address => false,
                Convention::Mark(_) => {
                    matches!(seen, Kind::Null | Kind::Integer | Kind::Float | Kind::NonFinite)
                }
                Convention::Order(_) => matches!(seen, Kind::Null | Kind::Time),
            }
        });
    }

    fn add_obstacle(&mut self, obstacle: Obstacle, text: &str, place: Place) {
        self.words += usize::from(matches!(obstacle, Obstacle::Word | Obstacle::JsonString));
        if self.examples.iter().all(|example| example.obstacle != obstacle) {
            self.examples.push(Example {
                obstacle,
                text: text.to_owned(),
                clause: place.holds(text),
            });
        }
    }

    fn add(&mut self, kind: Kind, text: &str, mixed: &Kind, place: Place) {
        if kind == Kind::Null {
            return;
        }
        let is_number = matches!(kind, Kind::Integer | Kind::Float);
        if is_number && self.rounded.is_none() && digits::are_lost_in_a_double(text) {
            self.rounded = Some(place.holds(text));
        }

        if !matches!(kind, Kind::Text | Kind::NonFinite) {
            self.typed.0 += 1;
            self.typed.1.widen(&kind, mixed);
        }
        self.values += 1;
        self.kind.widen(&kind, mixed);
    }

    pub fn guess(&self, column: &str) -> Guess {
        if let (Kind::Text, Some([(convention, kind)])) = (&self.kind, self.readings.as_deref())
            && let Some(Example { clause, .. }) = self.examples.first()
        {
            let note = convention.note(column, &format!("{clause}, and only that fits all values"));
            return Guess { data_type: kind.data_type(), notes: vec![note] };
        }
        let data_type = match self.kind {
            Kind::Null | Kind::Integer if self.has_nan => DataType::Double,
            _ => self.kind.data_type(),
        };
        let because =
            |clause: &str, fix: &str| format!("{column:?} is {data_type}, since {clause}; {fix}");
        let mut notes = Vec::new();
        match (&data_type, &self.rounded) {
            (DataType::FloatVector(dimension), _) => {
                return Guess::rounded_vector(column, *dimension);
            }
            (DataType::Double, Some(clause)) => {
                let fix = type_option(column, DataType::VarChar);
                let remark =
                    format!(", and {clause}, which it rounds. To keep every digit, give {fix}");
                return Guess::noted(column, data_type, &remark);
            }
            // Among mostly words, a number or a date is no sign of anything.
            _ if self.words * 2 > self.values => {}
            _ => {
                notes.extend(self.examples.iter().filter_map(|example| {
                    Some(because(&example.clause, &self.fix(column, example)?))
                }))
            }
        }
        notes.extend(
            self.footer.iter().map(|clause| format!("In {column:?}, {clause}; {FOOTER_ADVICE}")),
        );
        Guess { data_type, notes }
    }

    fn fix(&self, column: &str, example: &Example) -> Option<String> {
        let (typed, kind) = &self.typed;
        let has_others = *typed > 0
            || self.examples.iter().any(|other| {
                matches!(other.obstacle, Obstacle::DecimalMark(_) | Obstacle::DateOrder)
            });
        Some(match example.obstacle {
            Obstacle::DecimalMark(marks) => format!("to read it as a number, give {marks}"),
            Obstacle::DateOrder => {
                "to read it as a time, give --date-order dmy or --date-order mdy".to_owned()
            }
            Obstacle::NullWord | Obstacle::Word if has_others => {
                format!("if that means NULL, give {}", option("--null", &example.text))
            }
            Obstacle::JsonString if *typed > 0 && *kind != Kind::Json => {
                format!("the other values would fit {}", type_option(column, kind.data_type()))
            }
            Obstacle::SpoiledAsNumber => format!(
                "a number would not keep that as it is written, but {} makes one",
                type_option(column, number_type(&example.text))
            ),
            Obstacle::DecoratedNumber => "a number has the digits 0 to 9, and no unit".to_owned(),
            Obstacle::Debit => format!(
                "to read it as a negative number, give {}",
                type_option(column, DataType::Double)
            ),
            Obstacle::ShortenedList => SHORTENED.to_owned(),
            Obstacle::UnquotedList => format!(
                "to read it as a list, give {}",
                type_option(column, DataType::Array(Box::new(DataType::VarChar)))
            ),
            Obstacle::NullWord | Obstacle::Word | Obstacle::JsonString => return None,
        })
    }
}

impl Obstacle {
    fn of(text: &str, spelling: &Spelling) -> Self {
        if text.starts_with('[') {
            return match python::bare_strings_to_json(text) {
                _ if python::is_shortened(text) => Self::ShortenedList,
                Some(_) if text.contains(", ") => Self::UnquotedList,
                _ => Self::Word,
            };
        }
        let bare = text.trim_matches(|c: char| "$€£¥% ".contains(c));
        let is_numeral = |c: char| c.is_numeric() || ",.-．".contains(c);
        let is_decorated = bare.len() < text.len() || !bare.is_ascii();
        if is_decorated && bare.contains(char::is_numeric) && bare.chars().all(is_numeral) {
            return Self::DecoratedNumber;
        }
        if size_of_debit(text).is_some() {
            return Self::Debit;
        }
        if !text.trim_start_matches(['-', '+', '−']).starts_with(|c: char| c.is_ascii_digit()) {
            return if is_null_word(text) { Self::NullWord } else { Self::Word };
        }
        let is_number = |spelling: &Spelling| {
            spelling
                .number(text, false)
                .is_ok_and(|number| number.parse().is_ok_and(f64::is_finite))
        };
        match [',', '.'].map(|mark| is_number(&spelling.with(Convention::Mark(mark)))) {
            _ if is_number(spelling) => Self::SpoiledAsNumber,
            [true, true] => Self::DecimalMark("--decimal-mark , or --decimal-mark ."),
            [true, false] => Self::DecimalMark("--decimal-mark ,"),
            [false, true] => Self::DecimalMark("--decimal-mark ."),
            _ if is_unordered_date(text, spelling) => Self::DateOrder,
            _ => Self::Word,
        }
    }
}

fn is_unordered_date(text: &str, spelling: &Spelling) -> bool {
    spelling.date(text).is_err_and(|cause| cause.contains("--date-order"))
}

fn number_type(text: &str) -> DataType {
    if text.trim().parse::<i64>().is_ok() { DataType::Int64 } else { DataType::Double }
}
