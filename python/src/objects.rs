//! Columns as plain Python values, with no data-frame library.

use ebbstore::arrow::array::{Array, AsArray};
use ebbstore::arrow::datatypes::{
    DataType as Arrow, Float16Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, TimestampMicrosecondType, UInt16Type, UInt32Type, UInt64Type,
};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyList};

type Objects<'py> = PyResult<Vec<Bound<'py, PyAny>>>;

/// A value for each row. A time is its microseconds.
pub fn to_objects<'py>(py: Python<'py>, column: &dyn Array) -> Objects<'py> {
    macro_rules! numbers {
        ($type:ty) => {
            each(py, column.as_primitive::<$type>())
        };
    }
    let list = |elements: &dyn Array| PyList::new(py, to_objects(py, elements)?);
    match column.data_type() {
        Arrow::Boolean => each(py, column.as_boolean()),
        Arrow::Int8 => numbers!(Int8Type),
        Arrow::Int16 => numbers!(Int16Type),
        Arrow::Int32 => numbers!(Int32Type),
        Arrow::Int64 => numbers!(Int64Type),
        Arrow::UInt32 => numbers!(UInt32Type),
        Arrow::UInt64 => numbers!(UInt64Type),
        Arrow::Float32 => numbers!(Float32Type),
        Arrow::Float64 => numbers!(Float64Type),
        Arrow::Timestamp(..) => numbers!(TimestampMicrosecondType),
        Arrow::Float16 => {
            each(py, column.as_primitive::<Float16Type>().iter().map(|v| v.map(f32::from)))
        }
        // Only bfloat16 is stored as these: the upper half of a float.
        Arrow::UInt16 => {
            let widen = |bits: u16| f32::from_bits(u32::from(bits) << 16);
            each(py, column.as_primitive::<UInt16Type>().iter().map(|bits| bits.map(widen)))
        }
        Arrow::Utf8 => each(py, column.as_string::<i32>()),
        Arrow::Binary => each(py, column.as_binary::<i32>()),
        Arrow::FixedSizeBinary(_) => each(py, column.as_fixed_size_binary()),
        Arrow::List(_) => nested(py, column.as_list::<i32>().iter(), |row| list(&row)),
        Arrow::FixedSizeList(..) => {
            nested(py, column.as_fixed_size_list().iter(), |row| list(&row))
        }
        Arrow::Map(..) => nested(py, column.as_map().iter(), |entries| {
            let (keys, values) =
                (to_objects(py, entries.column(0))?, to_objects(py, entries.column(1))?);
            keys.into_iter().zip(values).into_py_dict(py)
        }),
        other => Err(PyTypeError::new_err(format!("{other} has no Python form; use to_arrow()"))),
    }
}

fn each<'py>(py: Python<'py>, values: impl IntoIterator<Item: IntoPyObject<'py>>) -> Objects<'py> {
    values.into_iter().map(|value| value.into_bound_py_any(py)).collect()
}

fn nested<'py, R, T: IntoPyObject<'py>>(
    py: Python<'py>,
    rows: impl Iterator<Item = Option<R>>,
    convert: impl Fn(R) -> PyResult<T>,
) -> Objects<'py> {
    rows.map(|row| row.map(&convert).transpose()?.into_bound_py_any(py)).collect()
}
