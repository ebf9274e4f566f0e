//! A filter with its names resolved, its types checked and its constants folded.

mod condition;
mod operand;
mod paths;
mod types;

pub(super) use paths::PathTree;

use super::datum::{Constant, Set};
use super::like::Pattern;
use super::operator::{Arithmetic, Comparison, Junction};
use super::syntax::Expr;
use crate::error::Result;
use crate::schema::{Field, Schema};

#[derive(Debug)]
pub(super) struct Plan {
    pub root: Condition,
    pub inputs: Vec<Input>,
}

/// A field that the filter names.
#[derive(Debug)]
pub(super) struct Input {
    pub field: Field,
    /// The places that it names inside a JSON field, and how many they are.
    pub paths: PathTree,
    pub path_count: usize,
}

/// Every `not` is pushed down to the leaves. So each node need only say where it is true: nothing
/// above it can tell false from unknown.
#[derive(Debug)]
pub(super) enum Condition {
    Constant(bool),
    Junction(Junction, Vec<Condition>),
    /// True where the test's answer is known and differs from `negated`.
    Leaf {
        operand: Operand,
        test: Test,
        negated: bool,
    },
}

/// No comparison here is `!=`, which is a negated `==`.
#[derive(Debug)]
pub(super) enum Test {
    Compare(Comparison, Constant),
    CompareWith(Comparison, Operand),
    In(Set),
    Like(Pattern),
    ContainsAny(Set),
    IsNull,
    Exists,
}

#[derive(Clone, Debug)]
pub(super) enum Operand {
    Constant(Constant),
    /// A position among the inputs.
    Column(usize),
    Json {
        input: usize,
        path: usize,
    },
    Element {
        input: usize,
        index: u32,
    },
    Length(Box<Operand>),
    Arithmetic(Arithmetic, Precision, Box<[Operand; 2]>),
    AddMonths(Box<Operand>, i64),
}

/// What arithmetic is done in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Precision {
    Int,
    Float,
    Double,
    /// Whatever each row's JSON holds.
    PerRow,
}

impl Plan {
    pub fn bind(expr: &Expr, schema: &Schema) -> Result<Self> {
        let mut binder = Binder { schema, inputs: Vec::new() };
        Ok(Self { root: binder.condition(expr, false)?, inputs: binder.inputs })
    }
}

struct Binder<'a> {
    schema: &'a Schema,
    inputs: Vec<Input>,
}
