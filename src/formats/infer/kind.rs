//! What a value in a text file looks like, and the narrowest look that two values share.

use jiff::tz::TimeZone;
use serde_json::value::RawValue;

use super::dimension;
use crate::formats::read::spelling::{Spelling, python, size_of_debit};
use crate::schema::DataType;
use crate::schema::conform::json_text;
use crate::time;

#[derive(Clone, Default, PartialEq)]
pub(super) enum Kind {
    #[default]
    Null,
    Bool,
    Integer,
    Float,
    /// NaN or Infinity: a number among numbers, and a word among words.
    NonFinite,
    Time,
    Text,
    /// The elements, and their number if every list has the same and could be a vector.
    List(Box<Kind>, Option<usize>),
    Json,
}

impl Kind {
    pub fn of_cell(text: &str, spelling: &Spelling) -> Self {
        let text = text.trim();
        if text.is_empty() {
            return Self::Null;
        }
        if text.starts_with(['[', '{']) {
            if json_text::validate(text).is_ok() {
                return Self::of_json(text, spelling);
            }
            if let Some(json) = python::to_json(text) {
                return Self::of_json(&json, spelling);
            }
        }
        if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
            return Self::Bool;
        }
        // Without a field to say that it is a number, `(1)` may as well be a label.
        if size_of_debit(text).is_some() {
            return Self::Text;
        }
        let number = spelling.number(text, false).ok().and_then(|number| Self::of_number(&number));
        number.unwrap_or_else(|| Self::of_string(text, spelling))
    }

    pub fn of_json(value: &str, spelling: &Spelling) -> Self {
        match value.as_bytes().first() {
            Some(b'n') => Self::Null,
            Some(b't' | b'f') => Self::Bool,
            Some(b'{') => Self::Json,
            Some(b'"') => {
                json_text::unquote(value).map_or(Self::Text, |s| Self::of_string(&s, spelling))
            }
            Some(b'[') => Self::of_list(value, spelling).unwrap_or(Self::Json),
            _ if value.ends_with(['N', 'y']) => Self::Float,
            _ => Self::of_number(value).unwrap_or(Self::Text),
        }
    }

    fn of_list(list: &str, spelling: &Spelling) -> Option<Self> {
        let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(list) else {
            // Python writes NaN without quotes.
            let quoted = python::to_json(list).filter(|quoted| quoted != list)?;
            return Self::of_list(&quoted, spelling);
        };
        let (mut shared, mut length) = (Self::Null, Some(elements.len()));
        for element in elements.iter().map(|raw| raw.get()) {
            let is_scalar = !element.starts_with(['[', '{', 'n']);
            let kind = is_scalar.then(|| Self::of_json(element, spelling))?;
            match kind {
                // A number that neither an integer nor a double would keep.
                Self::Text if !element.starts_with('"') => return None,
                Self::NonFinite => length = None,
                _ => {}
            }
            shared = shared.join(kind)?;
        }
        Some(Self::List(Box::new(shared), length))
    }

    /// `None` also for what a number would spoil: 007, +49, and integers beyond 64 bits.
    fn of_number(text: &str) -> Option<Self> {
        match text.strip_prefix('-').unwrap_or(text).as_bytes() {
            [b'0', b'0'..=b'9', ..] => None,
            digits if digits.iter().all(u8::is_ascii_digit) => {
                text.parse::<i64>().ok().map(|_| Self::Integer)
            }
            [b'0'..=b'9' | b'.', ..] => {
                text.parse().is_ok_and(f64::is_finite).then_some(Self::Float)
            }
            _ => None,
        }
    }

    fn of_string(text: &str, spelling: &Spelling) -> Self {
        // Every time has a year, and asking for that first spares most text an error message.
        let has_four_digits_first = |time: &str| {
            let year = time.trim().trim_start_matches(['+', '-']).as_bytes().first_chunk::<4>();
            year.is_some_and(|digits| digits.iter().all(u8::is_ascii_digit))
        };
        let is_time = || {
            let parses = |time: &str| {
                has_four_digits_first(time) && time::parse_micros(time, &TimeZone::UTC).is_ok()
            };
            spelling.date(text).is_ok_and(|time| parses(&time))
        };
        match text.trim_start_matches('-') {
            "NaN" | "nan" | "Infinity" | "inf" => Self::NonFinite,
            _ if text.contains(|c: char| c.is_ascii_digit()) && is_time() => Self::Time,
            _ => Self::Text,
        }
    }

    /// Widens it to take in another. `mixed` is what two that have nothing in common come to.
    #[inline]
    pub fn widen(&mut self, other: &Self, mixed: &Self) {
        if self != other {
            *self = std::mem::take(self).join(other.clone()).unwrap_or_else(|| mixed.clone());
        }
    }

    /// `None` if the two have nothing in common.
    fn join(self, other: Self) -> Option<Self> {
        use Kind::{Float, Integer, Json, List, NonFinite, Null, Text, Time};
        Some(match (self, other) {
            (Null, kind) | (kind, Null) => kind,
            (one, other) if one == other => one,
            (Integer | Float | NonFinite, Integer | Float | NonFinite) => Float,
            (Time | Text | NonFinite, Time | Text | NonFinite) => Text,
            (List(one, length), List(other, other_length)) => {
                one.join(*other).map_or(Json, |shared| {
                    List(Box::new(shared), length.filter(|_| length == other_length))
                })
            }
            (List(..) | Json, List(..) | Json) => Json,
            _ => return None,
        })
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Bool => DataType::Bool,
            Self::Integer => DataType::Int64,
            Self::Float => DataType::Double,
            Self::Time => DataType::Timestamptz,
            Self::Null | Self::NonFinite | Self::Text => DataType::VarChar,
            Self::Json => DataType::Json,
            Self::List(element, length) => match (&**element, length.and_then(dimension)) {
                (Self::Float, Some(dimension)) => DataType::FloatVector(dimension),
                (Self::Time, _) => DataType::Array(Box::new(DataType::VarChar)),
                (element, _) => DataType::Array(Box::new(element.data_type())),
            },
        }
    }
}
