//! An operand's values for a block of rows.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type};

use crate::error::{Error, Result};
use crate::filter::datum::{Constant, Datum};

pub(super) enum Values<'a> {
    Typed(ArrayRef),
    /// From JSON, where each row has a type of its own.
    Json(&'a [Datum<'a>]),
    /// Computed from such values.
    Mixed(Vec<Constant>),
}

impl Values<'_> {
    pub fn repeat(value: &Constant, rows: usize) -> Self {
        match *value {
            Datum::Int(value) => Self::Typed(Arc::new(Int64Array::from_value(value, rows))),
            Datum::Float(value) => Self::Typed(Arc::new(Float64Array::from_value(value, rows))),
            _ => Self::Mixed(vec![value.clone(); rows]),
        }
    }

    pub fn to_ints(&self) -> Result<Int64Array> {
        match self {
            Self::Typed(column) => ints(column),
            _ => Ok(self.to_mixed()?.iter().map(Datum::as_int).collect()),
        }
    }

    pub fn to_floats(&self) -> Result<Float64Array> {
        match self {
            Self::Typed(column) => floats(column),
            _ => Ok(self.to_mixed()?.iter().map(Datum::as_float).collect()),
        }
    }

    pub fn to_mixed(&self) -> Result<Cow<'_, [Datum<'_>]>> {
        match self {
            Self::Typed(column) => mixed(column, 0, column.len()).map(Cow::Owned),
            Self::Json(values) => Ok(Cow::Borrowed(values)),
            Self::Mixed(values) => Ok(Cow::Borrowed(values)),
        }
    }
}

pub(super) fn ints(column: &dyn Array) -> Result<Int64Array> {
    Ok(cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

pub(super) fn floats(column: &dyn Array) -> Result<Float64Array> {
    Ok(cast(column, &DataType::Float64)?.as_primitive::<Float64Type>().clone())
}

pub(super) fn is_integer(column: &dyn Array) -> bool {
    column.data_type().is_integer() || column.data_type().is_temporal()
}

fn mixed(column: &dyn Array, start: usize, rows: usize) -> Result<Vec<Datum<'_>>> {
    let each = (start..start + rows).map(|row| column.is_valid(row).then_some(row));
    let or_missing = |value| Option::unwrap_or(value, Datum::Missing);
    if let Some(texts) = column.as_string_opt::<i32>() {
        Ok(each
            .map(|row| or_missing(row.map(|row| Datum::Text(texts.value(row).into()))))
            .collect())
    } else if let Some(flags) = column.as_boolean_opt() {
        Ok(each.map(|row| or_missing(row.map(|row| Datum::Bool(flags.value(row))))).collect())
    } else if let Some(lists) = column.as_list_opt::<i32>() {
        let list = |row| {
            let (first, length) = (lists.value_offsets()[row], lists.value_length(row));
            mixed(lists.values(), first as usize, length as usize).map(Datum::List)
        };
        each.map(|row: Option<usize>| row.map_or(Ok(Datum::Missing), list)).collect()
    } else if is_integer(column) {
        let numbers = ints(&column.slice(start, rows))?;
        Ok(numbers.iter().map(|number| or_missing(number.map(Datum::Int))).collect())
    } else if column.data_type().is_floating() {
        let numbers = floats(&column.slice(start, rows))?;
        Ok(numbers.iter().map(|number| or_missing(number.map(Datum::Float))).collect())
    } else {
        Err(mismatch(column))
    }
}

pub(super) fn mismatch(column: &dyn Array) -> Error {
    Error::corrupt(format!("a filtered column holds {}, unlike its field", column.data_type()))
}
