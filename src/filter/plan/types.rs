//! The types of operands, and which go together.

use std::fmt;

use super::Operand;
use crate::filter::datum::{Constant, Datum};
use crate::schema::DataType;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Type {
    Bool,
    Int,
    Float,
    Double,
    Text,
    Time,
    Json,
    Array(Box<Type>),
    /// A list in the filter, whose items may be of any types.
    List,
    /// One that can only be tested for NULL.
    Other(DataType),
}

impl Type {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Bool => Self::Bool,
            DataType::Int8 | DataType::Int16 | DataType::Int32 | DataType::Int64 => Self::Int,
            DataType::Float => Self::Float,
            DataType::Double => Self::Double,
            DataType::VarChar | DataType::Text => Self::Text,
            DataType::Timestamptz => Self::Time,
            DataType::Json => Self::Json,
            DataType::Array(element) => Self::Array(Box::new(Self::of(element))),
            other => Self::Other(other.clone()),
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Int | Self::Float | Self::Double)
    }

    pub fn compares_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Other(_), _) | (_, Self::Other(_)) => false,
            (Self::Time, _) | (_, Self::Time) => self == other,
            (Self::Json, _) | (_, Self::Json) => true,
            (Self::Array(a), Self::Array(b)) => a.compares_with(b),
            _ => self == other || (self.is_number() && other.is_number()),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bool => "a boolean",
            Self::Int => "an integer",
            Self::Float | Self::Double => "a float",
            Self::Text => "a string",
            Self::Time => "a time",
            Self::Json => "JSON",
            Self::Array(_) => "an array",
            Self::List => "a list",
            Self::Other(data_type) => return write!(f, "a {data_type}"),
        })
    }
}

pub(super) struct Typed {
    pub operand: Operand,
    pub of: Type,
}

impl Typed {
    pub fn constant(value: Constant, of: Type) -> Self {
        Self { operand: Operand::Constant(value), of }
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.operand, Operand::Constant(_))
    }
}

/// A number as a FLOAT field would store it, so that `0.1` finds the rows written as `0.1`.
pub(super) fn round_to_float(value: Constant) -> Constant {
    let rounded = match value {
        Datum::Int(value) => value as f32,
        Datum::Float(value) if (value as f32).is_finite() => value as f32,
        _ => return value,
    };
    Datum::Float(rounded.into())
}
