//! The crate's errors as the package's exceptions.

use std::error::Error as _;
use std::io;

use ebbstore::Error;
use pyo3::prelude::*;

/// Either language's error, so that `?` takes both.
pub enum Failure {
    Engine(Error),
    Python(PyErr),
}

pub type Result<T, E = Failure> = std::result::Result<T, E>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Engine(error)
    }
}

impl From<ebbstore::arrow::error::ArrowError> for Failure {
    fn from(error: ebbstore::arrow::error::ArrowError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Engine(error) => {
                Python::attach(|py| exception(py, &error).map_or_else(|own| own, PyErr::from_value))
            }
            Failure::Python(error) => error,
        }
    }
}

fn exception<'py>(py: Python<'py>, error: &Error) -> PyResult<Bound<'py, PyAny>> {
    let cause = error.source().and_then(|source| source.downcast_ref::<io::Error>());
    let details = (
        format!("{:?}", error.kind()),
        error.to_string(),
        error.file(),
        cause.and_then(io::Error::raw_os_error),
        error.is_in_doubt(),
    );
    py.import("ebbstore._errors")?.call_method1("from_native", details)
}
