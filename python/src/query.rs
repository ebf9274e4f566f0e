//! Snapshots, and reads of them.

use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use ebbstore::arrow::datatypes::{DataType as Arrow, Field as ArrowField, Schema as ArrowSchema};
use ebbstore::{QueryVector, Schema, Search, Timestamp};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyCapsule;

use crate::batches::Batches;
use crate::errors::Result;
use crate::owned::Owned;
use crate::values::{FilterText, Keys, Place, Scalar, invalid};
use crate::work::{Bar, interruptible, watched};
use crate::{reports, stream};

#[pyclass(frozen, module = "ebbstore._native")]
pub struct Snapshot(Owned<ebbstore::Snapshot>);

impl From<ebbstore::Snapshot> for Snapshot {
    fn from(snapshot: ebbstore::Snapshot) -> Self {
        Self(Owned::new(snapshot))
    }
}

#[pymethods]
impl Snapshot {
    fn schema(&self) -> Result<String> {
        Ok(reports::schema(self.0.get()?.schema()))
    }

    fn last_write(&self) -> Result<u64> {
        Ok(self.0.get()?.last_write().raw())
    }

    fn as_of(&self, raw: u64) -> Result<Self> {
        Ok(self.0.get()?.as_of(Timestamp::from_raw(raw))?.into())
    }

    fn close(&self) {
        self.0.take();
    }

    fn query(
        &self,
        filter: Option<FilterText>,
        fields: Option<Vec<String>>,
        partitions: Option<Vec<String>>,
    ) -> Result<Query> {
        // Frozen, so that reading its rows again gives the same ones.
        let snapshot = self.0.get()?.frozen();
        let mut query = fields.into_iter().fold(snapshot.query(), ebbstore::Query::fields);
        query = partitions.into_iter().fold(query, ebbstore::Query::partitions);
        query =
            filter.map(FilterText::parse).transpose()?.into_iter().fold(query, |q, f| q.filter(f));
        Ok(Query { query: Owned::new(query), schema: snapshot.schema().clone() })
    }

    fn export_milvus(&self, py: Python<'_>, to: Place, bar: Bar) -> Result<String> {
        let snapshot = self.0.get()?;
        let exported = watched(py, &bar, |_| ebbstore::milvus::export(&snapshot, to.locate()?))?;
        Ok(reports::exported(&exported))
    }
}

#[pyclass(frozen, module = "ebbstore._native")]
pub struct Query {
    query: Owned<ebbstore::Query>,
    schema: Schema,
}

#[derive(FromPyObject)]
enum Vector {
    /// Floats, or the bits of a binary vector.
    Dense(PyBackedBytes),
    Sparse(Vec<(u32, f32)>),
}

#[derive(FromPyObject)]
struct SearchSpec {
    vectors: Vec<Vector>,
    is_binary: bool,
    /// Whether the rows get a column that numbers the vectors.
    is_many: bool,
    field: Option<String>,
    metric: Option<String>,
    top: usize,
}

#[pymethods]
impl Query {
    fn paged(&self, in_key_order: bool, offset: u64, limit: Option<u64>) -> Result<Self> {
        let query = self.query.get()?.offset(offset).limit(limit.unwrap_or(u64::MAX));
        let query = if in_key_order { query.in_key_order() } else { query };
        Ok(Self { query: Owned::new(query), schema: self.schema.clone() })
    }

    /// Its columns, with no row. This fails if the query is wrong.
    fn empty(&self) -> Result<Batches> {
        let query = self.query.get()?;
        Ok(self.batch(query.get_many(&Keys::Ints(Vec::new()).into_array())?))
    }

    fn count(&self, py: Python<'_>) -> Result<u64> {
        let query = self.query.get()?;
        interruptible(py, || query.count())
    }

    fn get(&self, py: Python<'_>, key: Scalar) -> Result<Option<Batches>> {
        let query = self.query.get()?;
        Ok(py.detach(|| query.get(key))?.map(|row| self.batch(row)))
    }

    fn get_many(&self, py: Python<'_>, keys: Keys) -> Result<Batches> {
        let query = self.query.get()?;
        Ok(self.batch(interruptible(py, || query.get_many(&keys.into_array()))?))
    }

    fn collect(&self, py: Python<'_>) -> Result<Batches> {
        let query = self.query.get()?;
        interruptible(py, || {
            let scan = query.scan()?;
            Ok(Batches::new(&self.schema, scan.schema(), scan.collect::<Result<_, _>>()?))
        })
    }

    fn scan(&self, py: Python<'_>) -> Result<Scan> {
        let query = self.query.get()?;
        Ok(Scan { scan: Owned::new(py.detach(|| query.scan())?), schema: self.schema.clone() })
    }

    fn stream<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyCapsule>> {
        let query = self.query.get()?;
        Ok(stream::of_scan(py, py.detach(|| query.scan())?)?)
    }

    fn search(&self, py: Python<'_>, spec: SearchSpec) -> Result<Batches> {
        let vector = |vector: &Vector| match vector {
            Vector::Dense(bytes) if spec.is_binary => QueryVector::binary(&bytes[..]),
            Vector::Dense(bytes) => {
                Vec::from_iter(bytes.as_chunks().0.iter().copied().map(f32::from_ne_bytes)).into()
            }
            Vector::Sparse(pairs) => QueryVector::sparse(pairs.iter().copied()),
        };
        let mut search = Search::near_each(spec.vectors.iter().map(vector)).top(spec.top);
        search = spec.field.into_iter().fold(search, Search::field);
        search =
            spec.metric.map(|m| m.parse()).transpose()?.into_iter().fold(search, Search::metric);
        let query = self.query.get()?;
        let mut found = interruptible(py, || query.search(&search))?;
        if spec.is_many {
            found = found.iter().zip(0..).map(numbered).collect::<Result<_>>()?;
        }
        let columns = found.first().ok_or_else(|| invalid("there is no vector to search for"))?;
        Ok(Batches::new(&self.schema, columns.schema(), found))
    }
}

impl Query {
    fn batch(&self, rows: RecordBatch) -> Batches {
        Batches::new(&self.schema, rows.schema(), vec![rows])
    }
}

/// A pass over a query's rows, a batch at a time.
#[pyclass(frozen, module = "ebbstore._native")]
pub struct Scan {
    scan: Owned<ebbstore::Scan>,
    schema: Schema,
}

#[pymethods]
impl Scan {
    fn next(&self, py: Python<'_>) -> Result<Option<Batches>> {
        let rows = interruptible(py, || self.scan.with(Iterator::next)?.transpose())?;
        Ok(rows.map(|rows| Batches::new(&self.schema, rows.schema(), vec![rows])))
    }
}

/// Puts the number of the query vector before its rows.
fn numbered((rows, number): (&RecordBatch, u64)) -> Result<RecordBatch> {
    let is_free = |name: &String| rows.column_by_name(name).is_none();
    let name = (0..).map(|count| "_".repeat(count) + "query").find(is_free).unwrap_or_default();
    let field = Arc::new(ArrowField::new(name, Arrow::UInt64, false));
    let numbers: ArrayRef = Arc::new(UInt64Array::from_value(number, rows.num_rows()));
    let fields = [field].into_iter().chain(rows.schema_ref().fields().iter().cloned());
    let columns = [numbers].into_iter().chain(rows.columns().iter().cloned());
    Ok(RecordBatch::try_new(Arc::new(ArrowSchema::new(Vec::from_iter(fields))), columns.collect())?)
}
