//! What a chunk's bounds alone say about a filter.

use super::datum::{Constant, Datum};
use super::operator::{Arithmetic, Comparison};
use super::plan::{Condition, Operand, Plan, Precision, Test};
use crate::schema::{Bounds, FieldId};

pub(super) fn of(
    plan: &Plan,
    rows: usize,
    bounds: &dyn Fn(FieldId) -> Option<Bounds>,
) -> Option<bool> {
    let summarize = |bounds: Bounds| OperandBounds {
        nulls: bounds.nulls,
        range: bounds.range.map(|(low, high)| (low.into(), high.into())),
    };
    let inputs = plan.inputs.iter().map(|input| bounds(input.field.id()).map(summarize)).collect();
    Chunk { rows, inputs }.condition(&plan.root)
}

#[derive(Clone)]
struct OperandBounds {
    nulls: usize,
    range: Option<(Constant, Constant)>,
}

struct Chunk {
    rows: usize,
    inputs: Vec<Option<OperandBounds>>,
}

impl Chunk {
    fn condition(&self, condition: &Condition) -> Option<bool> {
        match condition {
            Condition::Constant(answer) => Some(*answer),
            Condition::Junction(junction, parts) => {
                let mut verdict = Some(!junction.decisive());
                for part in parts {
                    match self.condition(part) {
                        Some(answer) if answer == junction.decisive() => return Some(answer),
                        Some(_) => {}
                        None => verdict = None,
                    }
                }
                verdict
            }
            Condition::Leaf { operand, test, negated } => {
                let OperandBounds { nulls, range } = self.operand(operand)?;
                let all_null = nulls == self.rows;
                match test {
                    Test::IsNull => (all_null || nulls == 0).then_some(all_null != *negated),
                    _ if all_null => Some(false),
                    _ => {
                        let (low, high) = range?;
                        let matches = answer_throughout(test, &low, &high)? != *negated;
                        (!matches || nulls == 0).then_some(matches)
                    }
                }
            }
        }
    }

    fn operand(&self, operand: &Operand) -> Option<OperandBounds> {
        match operand {
            Operand::Column(input) => self.inputs.get(*input)?.clone(),
            // Chiefly a time and an interval. If neither end overflows, nothing between does.
            Operand::Arithmetic(
                op @ (Arithmetic::Add | Arithmetic::Subtract),
                Precision::Int,
                sides,
            ) => {
                let [moved, Operand::Constant(by)] = &**sides else { return None };
                let OperandBounds { nulls, range } = self.operand(moved)?;
                let (low, high) = range?;
                Some(OperandBounds {
                    nulls,
                    range: Some((low.apply(*op, by)?, high.apply(*op, by)?)),
                })
            }
            _ => None,
        }
    }
}

/// The test's answer, if it is the same for every value from `low` to `high`.
fn answer_throughout(test: &Test, low: &Datum<'_>, high: &Datum<'_>) -> Option<bool> {
    let if_single = || low.compare(Comparison::Eq, high)?.then_some(true);
    match test {
        Test::Compare(Comparison::Eq, value) => {
            let outside =
                value.compare(Comparison::Lt, low)? || value.compare(Comparison::Gt, high)?;
            if outside { Some(false) } else { if_single() }
        }
        Test::Compare(comparison, value) => {
            let at_low = low.compare(*comparison, value)?;
            (at_low == high.compare(*comparison, value)?).then_some(at_low)
        }
        Test::In(set) if set.meets(low, high) => if_single(),
        Test::In(_) => Some(false),
        Test::Like(pattern) => {
            let (low, high, prefix) = (low.as_text()?, high.as_text()?, pattern.prefix());
            if high < prefix || (low > prefix && !low.starts_with(prefix)) {
                return Some(false);
            }
            (pattern.is_only_prefix() && low.starts_with(prefix) && high.starts_with(prefix))
                .then_some(true)
        }
        _ => None,
    }
}
