//! Conditions built from typed values.

use super::operator::Comparison;
use super::syntax::{Expr, Function, Kind, MAX_DEPTH, Step};
use super::{Filter, like};
use crate::schema::Value;

/// A field, or a place inside a JSON or array field, to put a condition on.
///
/// [`Filter::field`] makes one. Where the value is NULL or missing, only
/// [`is_null`](Self::is_null) matches.
#[derive(Clone, Debug)]
#[must_use]
pub struct FieldPath {
    name: String,
    steps: Vec<Step>,
}

impl FieldPath {
    pub(super) fn new(name: String) -> Self {
        Self { name, steps: Vec::new() }
    }

    /// Steps into a member of a JSON object.
    pub fn key(mut self, key: impl Into<String>) -> Self {
        self.steps.push(Step::Key(key.into()));
        self
    }

    /// Steps into an element of an array, counted from 0.
    pub fn index(mut self, index: u32) -> Self {
        self.steps.push(Step::Index(index));
        self
    }

    /// `self == value`
    pub fn eq(self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Eq, value)
    }

    /// `self != value`
    pub fn ne(self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Ne, value)
    }

    /// `self < value`
    pub fn lt(self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Lt, value)
    }

    /// `self <= value`
    pub fn le(self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Le, value)
    }

    /// `self > value`
    pub fn gt(self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Gt, value)
    }

    /// `self >= value`
    pub fn ge(self, value: impl Into<Value>) -> Filter {
        self.compare(Comparison::Ge, value)
    }

    /// `self in [values]`
    pub fn is_in(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter {
        self.with(Kind::In, Expr::list(values))
    }

    /// `self like pattern`, where `%` is any run, `_` is one character, and `\` escapes.
    pub fn like(self, pattern: impl Into<String>) -> Filter {
        self.with(Kind::Like, Expr::literal(pattern.into()))
    }

    /// Matches strings that begin with `prefix`, in which no character is special.
    pub fn starts_with(self, prefix: &str) -> Filter {
        self.like(like::escape(prefix) + "%")
    }

    /// `self is null`
    pub fn is_null(self) -> Filter {
        Filter(Expr::new(Kind::IsNull, [self.into_expr()]))
    }

    /// `self is not null`
    pub fn is_not_null(self) -> Filter {
        !self.is_null()
    }

    /// `exists self`: the JSON path is there, even if it holds `null`.
    pub fn exists(self) -> Filter {
        Filter(Expr::new(Kind::Exists, [self.into_expr()]))
    }

    /// `array_contains(self, value)`, on an array field or a JSON array.
    pub fn contains(self, value: impl Into<Value>) -> Filter {
        self.with(Kind::Call(Function::Contains), Expr::literal(value))
    }

    /// `array_contains_all(self, [values])`
    pub fn contains_all(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter {
        self.with(Kind::Call(Function::ContainsAll), Expr::list(values))
    }

    /// `array_contains_any(self, [values])`
    pub fn contains_any(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter {
        self.with(Kind::Call(Function::ContainsAny), Expr::list(values))
    }

    fn compare(self, comparison: Comparison, value: impl Into<Value>) -> Filter {
        self.with(Kind::Compare(comparison), Expr::literal(value))
    }

    fn with(self, kind: Kind, operand: Expr) -> Filter {
        Filter(Expr::new(kind, [self.into_expr(), operand]))
    }

    fn into_expr(self) -> Expr {
        let too_long = self.steps.len() > MAX_DEPTH;
        Expr::leaf(if too_long { Kind::TooDeep } else { Kind::Path(self.name, self.steps) })
    }
}
