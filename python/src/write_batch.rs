//! The steps of a batch. They are converted as they are given, and held until it is committed.

use ebbstore::arrow::array::RecordBatch;
use ebbstore::{Filter, Schema, Update};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::amendment::{Amendment, Given, shape_of_keys};
use crate::convert::arguments::{Optional, Target, to_filter, to_scalar};
use crate::errors::Result;
use crate::source::{self, Purpose};
use crate::work::{Bar, Shape};

/// A call that fails adds no step, so its caller may catch the error and go on.
#[pyclass(module = "ebbstore._native")]
pub struct WriteBatch {
    pub steps: ebbstore::WriteBatch,
    shape: Shape,
    /// Whether a step goes by a filter, or has many keys.
    may_be_slow: bool,
    /// The rows and keys that they were given.
    size: usize,
    schema: Schema,
}

impl WriteBatch {
    pub fn new(schema: Schema, shape: Shape) -> Self {
        Self { steps: ebbstore::WriteBatch::new(), shape, may_be_slow: false, size: 0, schema }
    }

    /// `None` if it is surely quick.
    pub fn shape(&self) -> Option<Shape> {
        let slow = self.may_be_slow.then(|| self.shape.sized(self.size));
        slow.or_else(|| shape_of_keys(self.shape, self.size))
    }

    fn read(
        &mut self,
        data: &Bound<'_, PyAny>,
        options: &Bound<'_, PyDict>,
        purpose: Purpose,
    ) -> Result<Vec<RecordBatch>> {
        let all: Vec<RecordBatch> =
            source::read(data, options, &self.schema, purpose, Bar::hidden(), |it| it.collect())?;
        self.size += all.iter().map(RecordBatch::num_rows).sum::<usize>();
        Ok(all)
    }
}

#[pymethods]
impl WriteBatch {
    fn insert(
        &mut self,
        data: &Bound<'_, PyAny>,
        options: &Bound<'_, PyDict>,
        partition: Option<&str>,
        if_absent: bool,
    ) -> Result<()> {
        for rows in self.read(data, options, Purpose::Insert)? {
            match (partition, if_absent) {
                (None, false) => self.steps.insert(&rows),
                (None, true) => self.steps.insert_if_absent(&rows),
                (Some(name), false) => self.steps.insert_into(name, &rows),
                (Some(name), true) => self.steps.insert_if_absent_into(name, &rows),
            };
        }
        Ok(())
    }

    fn update_rows(
        &mut self,
        data: &Bound<'_, PyAny>,
        options: &Bound<'_, PyDict>,
        given: Given,
    ) -> Result<()> {
        let amendment = Amendment::new(&given, &self.schema, &mut self.shape)?;
        for changes in self.read(data, options, Purpose::Update)? {
            self.steps.update_with(&amendment.refine(Update::rows(&changes)));
        }
        Ok(())
    }

    fn update(&mut self, keys: Optional, given: Given) -> Result<()> {
        let mut shape = self.shape.and(("update", keys.is_some()));
        let (update, shape) =
            Amendment::new(&given, &self.schema, &mut shape)?.into_update(keys, shape)?;
        self.may_be_slow |= shape.is_some();
        self.shape = shape.unwrap_or(self.shape);
        self.size += 1;
        self.steps.update_with(&update);
        Ok(())
    }

    fn delete(&mut self, keys: Optional, filter: Optional, params: Optional) -> Result<()> {
        match Target::new(keys, filter, params, &mut self.shape)? {
            Target::Keys(keys) => {
                self.size += keys.len();
                self.steps.delete_counting(&keys);
            }
            Target::Matching(filter) => {
                self.may_be_slow = true;
                self.steps.delete_where(&filter);
            }
        }
        Ok(())
    }

    fn require(
        &mut self,
        key: &Bound<'_, PyAny>,
        filter: Optional,
        params: Optional,
    ) -> Result<()> {
        let filter = to_filter(filter, params, &mut self.shape.clone())?;
        self.steps.require(to_scalar(key)?, &filter.unwrap_or_else(Filter::all));
        Ok(())
    }

    fn require_absent(&mut self, key: &Bound<'_, PyAny>) -> Result<()> {
        self.steps.require_absent(to_scalar(key)?);
        Ok(())
    }
}
