//! Binding of conditions.

use std::collections::BTreeMap;

use super::types::{Type, Typed};
use super::{Binder, Condition, Operand, Test};
use crate::error::Result;
use crate::filter::datum::{Constant, Datum, Set};
use crate::filter::like::Pattern;
use crate::filter::operator::{Comparison, Junction};
use crate::filter::syntax::{Expr, Function, Kind};

impl Binder<'_> {
    /// The condition that is true where `expr` is true, or if `negated`, where it is false.
    pub(super) fn condition(&mut self, expr: &Expr, negated: bool) -> Result<Condition> {
        match expr.parts() {
            (Kind::Not, Some(inner), _) => self.condition(inner, !negated),
            (Kind::Junction(junction), ..) => {
                let parts = expr.operands().map(|part| self.condition(part, negated));
                Ok(join(junction.under(negated), parts.collect::<Result<_>>()?))
            }
            (Kind::Compare(Comparison::Ne), Some(a), Some(b)) => {
                self.comparison(expr, Comparison::Eq, a, b, !negated)
            }
            (Kind::Compare(comparison), Some(a), Some(b)) => {
                self.comparison(expr, *comparison, a, b, negated)
            }
            (Kind::Call(Function::ContainsAll), Some(array), Some(list)) => {
                self.contains_all(array, list, negated)
            }
            _ => self.test(expr).map(|(operand, test)| leaf(operand, test, negated)),
        }
    }

    fn test(&mut self, expr: &Expr) -> Result<(Operand, Test)> {
        match expr.parts() {
            (Kind::In, Some(value), Some(list)) => {
                let Typed { operand, of } = self.variable(value)?;
                if let Type::Other(_) = of {
                    return Err(value.error(format!("{of} cannot be compared")));
                }
                Ok((operand, Test::In(Set::new(self.constants(list, &of)?))))
            }
            (Kind::Like, Some(text), Some(pattern)) => self.like(text, pattern),
            (Kind::IsNull, Some(value), _) => {
                let operand = match self.whole_field(value) {
                    Some(column) => column,
                    None => self.variable(value)?.operand,
                };
                Ok((operand, Test::IsNull))
            }
            (Kind::Exists, Some(path), _) => match self.operand(path)?.operand {
                operand @ Operand::Json { .. } => Ok((operand, Test::Exists)),
                _ => Err(path.error("`exists` takes a JSON path; for others write `is not null`")),
            },
            (Kind::Call(function), Some(array), Some(wanted)) => {
                let (array, element) = self.array(array)?;
                let wanted = match function {
                    Function::Contains => vec![self.constant(wanted, &element)?],
                    _ => self.constants(wanted, &element)?,
                };
                Ok((array, Test::ContainsAny(Set::new(wanted))))
            }
            _ => match self.operand(expr)? {
                Typed { operand, of: Type::Bool } => {
                    Ok((operand, Test::Compare(Comparison::Eq, Datum::Bool(true))))
                }
                Typed { of, .. } => Err(expr.error(format!(
                    "expected a condition, but this is {of}; compare it with something"
                ))),
            },
        }
    }

    /// The column of a declared field, whose NULLs need no look inside its values.
    fn whole_field(&mut self, expr: &Expr) -> Option<Operand> {
        let Kind::Path(name, steps) = expr.kind() else { return None };
        let field = self.schema.field(name).filter(|_| steps.is_empty())?;
        Some(Operand::Column(self.input(field)))
    }

    fn like(&mut self, text: &Expr, pattern: &Expr) -> Result<(Operand, Test)> {
        let Typed { operand, of } = self.variable(text)?;
        if !matches!(of, Type::Text | Type::Json) {
            return Err(text.error(format!("`like` needs a string, but {text} is {of}")));
        }
        let compiled = self.constant(pattern, &Type::Text)?.as_text().and_then(Pattern::new);
        let compiled =
            compiled.ok_or_else(|| pattern.error("the pattern ends with a backslash"))?;
        Ok((operand, Test::Like(compiled)))
    }

    fn comparison(
        &mut self,
        expr: &Expr,
        comparison: Comparison,
        left: &Expr,
        right: &Expr,
        negated: bool,
    ) -> Result<Condition> {
        let (a, b) = (self.operand(left)?, self.operand(right)?);
        let is_array = |side: &Typed| matches!(side.of, Type::Array(_) | Type::List);
        if !comparison.is_equality() && (is_array(&a) || is_array(&b)) {
            return Err(expr.error("arrays and lists have no order; only == and != compare them"));
        }
        if b.is_constant() {
            let test = Test::Compare(comparison, self.constant(right, &a.of)?);
            Ok(leaf(a.operand, test, negated))
        } else if a.is_constant() {
            let test = Test::Compare(comparison.mirrored(), self.constant(left, &b.of)?);
            Ok(leaf(b.operand, test, negated))
        } else if a.of.compares_with(&b.of) {
            Ok(leaf(a.operand, Test::CompareWith(comparison, b.operand), negated))
        } else {
            Err(expr.error(format!("cannot compare {} with {}", a.of, b.of)))
        }
    }

    fn contains_all(&mut self, array: &Expr, list: &Expr, negated: bool) -> Result<Condition> {
        let (array, element) = self.array(array)?;
        let wanted = Set::new(self.constants(list, &element)?);
        if wanted.members().is_empty() {
            // Every array holds all of nothing, but what is not an array stays unknown.
            let is_array = Test::Compare(Comparison::Ge, Datum::Int(0));
            return Ok(leaf(Operand::Length(Box::new(array)), is_array, negated));
        }
        let contains = |one: &Constant| {
            leaf(array.clone(), Test::ContainsAny(Set::new(vec![one.clone()])), negated)
        };
        Ok(join(Junction::And.under(negated), wanted.members().iter().map(contains).collect()))
    }
}

fn leaf(operand: Operand, test: Test, negated: bool) -> Condition {
    match (&operand, &test) {
        (Operand::Constant(a), Test::Compare(comparison, b)) => {
            Condition::Constant(a.compare(*comparison, b) == Some(!negated))
        }
        _ => Condition::Leaf { operand, test, negated },
    }
}

/// Joins conditions, cheapest first. `a == 1 or a == 2` becomes `a in [1, 2]`, which takes one
/// pass over the column however long the chain is; likewise `!=` under `and`.
fn join(junction: Junction, conditions: Vec<Condition>) -> Condition {
    let decisive = junction.decisive();
    let mut parts = Vec::new();
    let mut listed = BTreeMap::<usize, Vec<Constant>>::new();
    for condition in conditions {
        match condition {
            Condition::Constant(answer) if answer == decisive => return condition,
            Condition::Constant(_) => {}
            Condition::Leaf {
                operand: Operand::Column(input),
                test: Test::Compare(Comparison::Eq, value),
                negated,
            } if negated != decisive => listed.entry(input).or_default().push(value),
            _ => parts.push(condition),
        }
    }
    parts.extend(listed.into_iter().map(|(input, values)| {
        let test = match <[Constant; 1]>::try_from(values) {
            Ok([only]) => Test::Compare(Comparison::Eq, only),
            Err(values) => Test::In(Set::new(values)),
        };
        Condition::Leaf { operand: Operand::Column(input), test, negated: !decisive }
    }));
    parts.sort_by_key(|part| !matches!(part, Condition::Leaf { operand: Operand::Column(_), .. }));
    match <[Condition; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) if parts.is_empty() => Condition::Constant(!decisive),
        Err(parts) => Condition::Junction(junction, parts),
    }
}
