//! Rows that have been read.

use ebbstore::arrow::array::RecordBatch;
use ebbstore::arrow::datatypes::SchemaRef;
use ebbstore::formats::{OutputFormat, Writer};
use ebbstore::{DataType, Schema};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::Result;
use crate::objects::{to_objects, widen_bfloat16};
use crate::stream;

/// They hold their memory and their maps by themselves, whatever becomes of the collection.
#[pyclass(frozen, module = "ebbstore._native")]
pub struct Batches {
    schema: Schema,
    columns: SchemaRef,
    batches: Vec<RecordBatch>,
}

/// A column's name, what its values still need, and those.
type Column<'py> = (String, Option<&'static str>, Vec<Bound<'py, PyAny>>);

impl Batches {
    pub fn new(schema: &Schema, columns: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self { schema: schema.clone(), columns, batches }
    }
}

#[pymethods]
impl Batches {
    fn count(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn names(&self) -> Vec<&str> {
        self.columns.fields().iter().map(|column| column.name().as_str()).collect()
    }

    fn slice(&self, mut offset: usize, mut limit: usize) -> Self {
        let slice = |batch: &RecordBatch| {
            let skipped = offset.min(batch.num_rows());
            let taken = limit.min(batch.num_rows() - skipped);
            (offset, limit) = (offset - skipped, limit - taken);
            (taken > 0).then(|| batch.slice(skipped, taken))
        };
        Self::new(
            &self.schema,
            self.columns.clone(),
            self.batches.iter().filter_map(slice).collect(),
        )
    }

    /// With floats in the place of bfloat16's bits, for which Arrow has no type.
    fn widened(&self) -> Result<Self> {
        let widen = |batch: &RecordBatch| {
            let named = batch.schema_ref().fields().iter().zip(batch.columns());
            let columns =
                named.map(|(f, column)| (f.name(), widen_bfloat16(column), f.is_nullable()));
            RecordBatch::try_from_iter_with_nullable(columns)
        };
        let columns = widen(&RecordBatch::new_empty(self.columns.clone()))?.schema();
        let batches = self.batches.iter().map(widen).collect::<Result<_, _>>()?;
        Ok(Self::new(&self.schema, columns, batches))
    }

    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The interface lets a producer keep its own types.
        drop(requested_schema);
        stream::of_batches(py, self.columns.clone(), self.batches.clone().into_iter().map(Ok))
    }

    /// Times come as microseconds, and JSON as text.
    fn columns<'py>(&self, py: Python<'py>) -> PyResult<Vec<Column<'py>>> {
        let column = |(position, name): (usize, &str)| {
            let mut values = Vec::with_capacity(self.count());
            for batch in &self.batches {
                values.extend(to_objects(py, batch.column(position))?);
            }
            let need = self.schema.field(name).and_then(|field| match field.data_type() {
                _ if field.is_dynamic() => Some("members"),
                DataType::Json => Some("json"),
                DataType::Timestamptz => Some("time"),
                _ => None,
            });
            Ok((name.to_owned(), need, values))
        };
        self.names().into_iter().enumerate().map(column).collect()
    }

    fn table(&self) -> Result<String> {
        let mut writer =
            Writer::new(Vec::new(), OutputFormat::Table, &self.columns, self.schema.fields());
        self.batches.iter().try_for_each(|batch| writer.write(batch))?;
        Ok(String::from_utf8_lossy(&writer.finish()?).into_owned())
    }
}
