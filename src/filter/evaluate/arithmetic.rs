//! Arithmetic on columns. A row with no result becomes NULL rather than an error, which would let
//! a deleted or expired row fail a query.

use std::sync::Arc;

use arrow::array::{Array, ArrowPrimitiveType, PrimitiveArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};

use super::values::Values;
use crate::error::Result;
use crate::filter::datum::Datum;
use crate::filter::operator::Arithmetic;
use crate::filter::plan::Precision;

pub(super) fn apply(
    operator: Arithmetic,
    precision: Precision,
    a: &Values<'_>,
    b: &Values<'_>,
) -> Result<Values<'static>> {
    Ok(match precision {
        Precision::Int => combine(&a.to_ints()?, &b.to_ints()?, |a, b| operator.on_ints(a, b)),
        Precision::Double => {
            combine(&a.to_floats()?, &b.to_floats()?, |a, b| operator.on_floats(a, b))
        }
        Precision::Float => combine(&a.to_floats()?, &b.to_floats()?, |a, b| {
            let rounded = operator.on_floats(a, b)? as f32;
            rounded.is_finite().then_some(rounded.into())
        }),
        Precision::PerRow => {
            let (a, b) = (a.to_mixed()?, b.to_mixed()?);
            let results = a.iter().zip(b.iter()).map(|(a, b)| a.apply(operator, b));
            Values::Mixed(results.map(|result| result.unwrap_or(Datum::Missing)).collect())
        }
    })
}

fn combine<T: ArrowPrimitiveType>(
    a: &PrimitiveArray<T>,
    b: &PrimitiveArray<T>,
    operation: impl Fn(T::Native, T::Native) -> Option<T::Native>,
) -> Values<'static> {
    let mut results = a.values().to_vec();
    let others = b.values();
    let defined = BooleanBuffer::collect_bool(results.len(), |row| {
        operation(results[row], others[row]).map(|result| results[row] = result).is_some()
    });
    let given = NullBuffer::union(a.nulls(), b.nulls());
    let nulls = NullBuffer::union(given.as_ref(), Some(&defined.into()));
    Values::Typed(Arc::new(PrimitiveArray::<T>::new(results.into(), nulls)))
}
