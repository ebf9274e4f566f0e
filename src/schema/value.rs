//! A single value: a key, a default, a bound or a literal.

use std::cmp::Ordering;
use std::fmt;

use crate::time::format_micros;

/// A single scalar: a key to look up, a field's default, or an operand of a filter.
///
/// Rows travel as Arrow columns, never as lists of these.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A Bool.
    Bool(bool),
    /// An integer of any width.
    Int(i64),
    /// A Float or Double.
    Float(f64),
    /// A VarChar or Text, or the text of a JSON value.
    String(String),
    /// A Timestamptz, in microseconds since 1970, UTC.
    Timestamptz(i64),
}

/// Only values of the same variant are ordered.
impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => a.partial_cmp(b),
            (Self::Int(a), Self::Int(b)) | (Self::Timestamptz(a), Self::Timestamptz(b)) => {
                a.partial_cmp(b)
            }
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(b),
            (Self::String(a), Self::String(b)) => a.partial_cmp(b),
            _ => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Int(value) => value.fmt(f),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::String(value) => write!(f, "{value:?}"),
            Self::Timestamptz(micros) => f.write_str(&format_micros(*micros)),
        }
    }
}

macro_rules! value_from {
    ($variant:ident: $($source:ty),+) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}

value_from!(Bool: bool);
value_from!(Int: i8, i16, i32, i64, u8, u16, u32);
value_from!(Float: f32, f64);
value_from!(String: &str, String);
