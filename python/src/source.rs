//! Rows on their way in: from files, an Arrow stream, or JSON that Python is still writing.

use std::io::{self, Cursor, Read};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use arrow_pyarrow::FromPyArrow;
use ebbstore::arrow::array::{RecordBatch, RecordBatchReader};
use ebbstore::arrow::datatypes::TimeUnit;
use ebbstore::arrow::ffi_stream::ArrowArrayStreamReader;
use ebbstore::formats::{Input, InputFormat, ReadOptions, Rows};
use ebbstore::{Error, ErrorKind};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyIterator, PyString};

use crate::callbacks::call_python;
use crate::errors::Result;
use crate::times::{counting_from_now, naive_columns};
use crate::values::invalid;
use crate::work::{Bar, tick};

/// What errors call rows that come from no file.
const NAME: &str = "data";

/// An input, and what Python raises while it is read.
pub struct Source {
    pub input: Input,
    pub raised: Raised,
    /// The columns of an Arrow stream whose times have no zone.
    pub naive: Vec<String>,
}

/// The engine sees only an error of its own kind, so the exception waits here for the call's end.
#[derive(Clone, Default)]
pub struct Raised(Arc<Mutex<Option<PyErr>>>);

impl Raised {
    fn keep(&self, exception: PyErr) -> Error {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(exception);
        Error::new(ErrorKind::Cancelled, "Python raised an exception")
    }

    /// The result, unless it failed because Python raised.
    pub fn or<T>(&self, result: ebbstore::Result<T>) -> Result<T> {
        let raised = || self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        result.map_err(|error| raised().map_or_else(|| error.into(), Into::into))
    }

    /// The batches, with a look at signals and the bar before each.
    pub fn watch<'a>(
        &'a self,
        rows: &'a mut Rows,
        bar: &'a Bar,
    ) -> impl Iterator<Item = ebbstore::Result<RecordBatch>> + 'a {
        let mut done = 0;
        rows.map(move |batch| {
            tick(bar, (done, 0)).map_err(|exception| self.keep(exception))?;
            batch.inspect(|batch| done += batch.num_rows() as u64)
        })
    }
}

impl Source {
    /// `data` is a list of paths, an iterator of pieces of JSON, or has `__arrow_c_stream__`.
    pub fn open(
        data: &Bound<'_, PyAny>,
        options: &Bound<'_, PyDict>,
        time_fields: Vec<String>,
    ) -> Result<Self> {
        let mut naive = Vec::new();
        let (py, options, raised) = (data.py(), read_options(options)?, Raised::default());
        let input = if data.hasattr("__arrow_c_stream__")? {
            let batches = call_python(|_| ArrowArrayStreamReader::from_pyarrow_bound(data))?;
            naive = naive_columns(&batches.schema());
            py.detach(|| {
                Input::from_batches(NAME, counting_from_now(batches, time_fields), &options)
            })
        } else if let Ok(pieces) = data.cast::<PyIterator>() {
            let pieces = pieces.clone().unbind();
            let json = Pieces { pieces, current: Cursor::default(), raised: raised.clone() };
            py.detach(|| Input::from_reader(NAME, json, &options.format(InputFormat::Json)))
        } else {
            let paths: Vec<PathBuf> = data.extract()?;
            py.detach(|| Input::open_all(paths, &options))
        };
        Ok(Self { input: raised.or(input)?, raised, naive })
    }
}

struct Pieces {
    pieces: Py<PyIterator>,
    current: Cursor<Vec<u8>>,
    raised: Raised,
}

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            let next = call_python(|py| {
                let piece = self.pieces.bind(py).clone().next();
                piece.map_or(Ok(Vec::new()), |piece| piece?.extract())
            });
            self.current = Cursor::new(next.map_err(|exception| self.raised.keep(exception))?);
        }
        self.current.read(buffer)
    }
}

fn read_options(given: &Bound<'_, PyDict>) -> Result<ReadOptions> {
    given.iter().try_fold(ReadOptions::new(), |options, (name, value)| {
        let text = || value.extract::<String>();
        Ok(match name.extract::<String>()?.as_str() {
            "ignore_columns" if value.is_instance_of::<PyString>() => {
                options.ignore_column(text()?)
            }
            "ignore_columns" => value
                .extract::<Vec<String>>()?
                .into_iter()
                .fold(options, ReadOptions::ignore_column),
            "column_types" => {
                let types: Vec<(String, String)> = (value.call_method0("items")?.try_iter()?)
                    .map(|pair| pair?.extract())
                    .collect::<PyResult<_>>()?;
                types.into_iter().try_fold(options, |options, (column, data_type)| {
                    data_type.parse().map(|data_type| options.column_type(column, data_type))
                })?
            }
            "unix_time" => options.unix_time(time_unit(&text()?)?),
            "input_format" => options.format(text()?.parse()?),
            "encoding" => options.encoding(text()?),
            "delimiter" => options.delimiter(value.extract()?),
            "decimal_mark" => options.decimal_mark(value.extract()?),
            "date_order" => options.date_order(text()?.parse()?),
            "null" => options.null_text(text()?),
            "escape" => options.escape(value.extract()?),
            "skip_footer" => options.skip_footer(value.extract()?),
            other => Err(PyTypeError::new_err(format!("unexpected keyword argument '{other}'")))?,
        })
    })
}

fn time_unit(name: &str) -> ebbstore::Result<TimeUnit> {
    match name {
        "s" => Ok(TimeUnit::Second),
        "ms" => Ok(TimeUnit::Millisecond),
        "us" => Ok(TimeUnit::Microsecond),
        "ns" => Ok(TimeUnit::Nanosecond),
        _ => Err(invalid(format!("unknown unit {name:?}; choose s, ms, us or ns"))),
    }
}
