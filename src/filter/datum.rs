//! Values whose type is known only when they are seen: constants, and the contents of JSON.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::operator::{Arithmetic, Comparison};
use crate::schema::Value;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Datum<'a> {
    /// NULL, or a JSON path that leads nowhere.
    Missing,
    /// JSON's `null`.
    Null,
    Bool(bool),
    /// An integer, or a time in microseconds.
    Int(i64),
    Float(f64),
    Text(Cow<'a, str>),
    List(Vec<Datum<'a>>),
    /// A JSON object, which compares with nothing.
    Opaque,
}

pub(super) type Constant = Datum<'static>;

impl From<Value> for Constant {
    fn from(value: Value) -> Self {
        match value {
            Value::Bool(value) => Self::Bool(value),
            Value::Int(value) | Value::Timestamptz(value) => Self::Int(value),
            Value::Float(value) => Self::Float(value),
            Value::String(value) => Self::Text(value.into()),
        }
    }
}

impl Datum<'_> {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Missing | Self::Null)
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn as_list(&self) -> Option<&[Self]> {
        if let Self::List(items) = self { Some(items) } else { None }
    }

    /// The nearest float to a number.
    pub fn as_float(&self) -> Option<f64> {
        match *self {
            Self::Int(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            _ => None,
        }
    }

    /// The integer that a number equals.
    pub fn as_int(&self) -> Option<i64> {
        match *self {
            Self::Int(value) => Some(value),
            Self::Float(value) => {
                (order_exactly(value as i64, value)?.is_eq()).then_some(value as i64)
            }
            _ => None,
        }
    }

    /// Values compare only within a family. Those that compare with nothing have none.
    fn family(&self) -> Option<u8> {
        match self {
            Self::Bool(_) => Some(0),
            Self::Int(_) | Self::Float(_) => Some(1),
            Self::Text(_) => Some(2),
            Self::List(_) => Some(3),
            Self::Missing | Self::Null | Self::Opaque => None,
        }
    }

    /// Orders by family, then by value. NaN and objects are unordered.
    fn order(&self, other: &Datum<'_>) -> Option<Ordering> {
        match (self, other) {
            (Self::Bool(a), Datum::Bool(b)) => Some(a.cmp(b)),
            (Self::Int(a), Datum::Int(b)) => Some(a.cmp(b)),
            (Self::Float(a), Datum::Float(b)) => a.partial_cmp(b),
            (Self::Int(a), Datum::Float(b)) => order_exactly(*a, *b),
            (Self::Float(a), Datum::Int(b)) => order_exactly(*b, *a).map(Ordering::reverse),
            (Self::Text(a), Datum::Text(b)) => Some(a.as_ref().cmp(b.as_ref())),
            (Self::List(a), Datum::List(b)) => (a.iter().zip(b).map(|(a, b)| a.order(b)))
                .find(|order| *order != Some(Ordering::Equal))
                .unwrap_or(Some(a.len().cmp(&b.len()))),
            (Self::Opaque, _) | (_, Datum::Opaque) => None,
            _ => Some(self.family().cmp(&other.family())),
        }
    }

    /// The comparison's answer, or `None` for unknown.
    pub fn compare(&self, comparison: Comparison, other: &Datum<'_>) -> Option<bool> {
        let orders_lists = matches!(self, Self::List(_)) && !comparison.is_equality();
        (self.family()? == other.family()? && !orders_lists)
            .then(|| comparison.holds(self.order(other)))
    }

    pub fn apply(&self, operator: Arithmetic, other: &Datum<'_>) -> Option<Constant> {
        match (self, other) {
            (Self::Int(a), Datum::Int(b)) if operator != Arithmetic::Power => {
                operator.on_ints(*a, *b).map(Datum::Int)
            }
            _ => operator.on_floats(self.as_float()?, other.as_float()?).map(Datum::Float),
        }
    }

    /// The inclusive range of the integers `x` for which `x comparison self`, unless there are
    /// none. Not for `!=`.
    pub fn int_range(&self, comparison: Comparison) -> Option<(i64, i64)> {
        let near = self.as_int().or(self.as_float().map(|value| value as i64))?;
        let holds = |x: &i64| Datum::Int(*x).compare(comparison, self) == Some(true);
        let around = [near.saturating_sub(1), near, near.saturating_add(1)];
        span(comparison, around.into_iter().filter(holds), (i64::MIN, i64::MAX))
    }

    /// As [`int_range`](Self::int_range), of floats.
    pub fn float_range(&self, comparison: Comparison) -> Option<(f64, f64)> {
        let near = self.as_float()?;
        let holds = |x: &f64| Datum::Float(*x).compare(comparison, self) == Some(true);
        let around = [near.next_down(), near, near.next_up()];
        span(comparison, around.into_iter().filter(holds), (f64::NEG_INFINITY, f64::INFINITY))
    }
}

/// Extends a constant's ascending neighbours that satisfy a comparison to all values that do.
fn span<T: Copy>(
    comparison: Comparison,
    mut neighbours: impl Iterator<Item = T>,
    (least, greatest): (T, T),
) -> Option<(T, T)> {
    match comparison {
        Comparison::Eq | Comparison::Ne => neighbours.next().map(|only| (only, only)),
        Comparison::Lt | Comparison::Le => Some((least, neighbours.last()?)),
        Comparison::Gt | Comparison::Ge => Some((neighbours.next()?, greatest)),
    }
}

/// Rounding keeps order, so only a tie needs the integer's full precision.
fn order_exactly(int: i64, float: f64) -> Option<Ordering> {
    Some((int as f64).partial_cmp(&float)?.then_with(|| i128::from(int).cmp(&(float as i128))))
}

/// The constants of an `in` list, sorted and distinct.
#[derive(Debug)]
pub(super) struct Set {
    members: Vec<Constant>,
    ints: Vec<i64>,
    /// A bit for each family among the members.
    families: u8,
}

impl Set {
    /// No member may be or hold NaN.
    pub fn new(mut members: Vec<Constant>) -> Self {
        members.sort_by(|a, b| a.order(b).unwrap_or(Ordering::Equal));
        members.dedup_by(|a, b| a.order(b) == Some(Ordering::Equal));
        let ints = members.iter().filter_map(Datum::as_int).collect();
        let families = members.iter().filter_map(Datum::family).fold(0, |all, one| all | 1 << one);
        Self { members, ints, families }
    }

    pub fn members(&self) -> &[Constant] {
        &self.members
    }

    /// The members that are whole numbers, ascending.
    pub fn ints(&self) -> &[i64] {
        &self.ints
    }

    pub fn contains(&self, value: &Datum<'_>) -> bool {
        let order = |member: &Constant| member.order(value).unwrap_or(Ordering::Less);
        self.members.binary_search_by(order).is_ok()
    }

    /// `value in self`: unknown if the value is null, or compares with none of the members.
    pub fn test(&self, value: &Datum<'_>) -> Option<bool> {
        let comparable = self.families >> value.family()? & 1 == 1;
        (comparable || self.members.is_empty()).then(|| self.contains(value))
    }

    /// Whether a member lies in the inclusive range.
    pub fn meets(&self, low: &Datum<'_>, high: &Datum<'_>) -> bool {
        let below = self.members.partition_point(|it| it.order(low) == Some(Ordering::Less));
        self.members.get(below).is_some_and(|it| it.order(high) != Some(Ordering::Greater))
    }
}
