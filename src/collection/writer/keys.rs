//! Generated keys.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{Int64Type, Schema as ArrowSchema};

use crate::error::{Error, Result};
use crate::query::View;
use crate::schema::Schema;
use crate::schema::conform::names::match_columns;
use crate::segment::Key;

/// Counts up from the greatest key ever written, so a generated key never replaces a row.
pub(in crate::collection) struct KeyGenerator {
    next: AtomicI64,
}

impl KeyGenerator {
    pub fn after(view: &View) -> Self {
        let generator = Self { next: AtomicI64::new(view.catalog().next_key) };
        let logged = view.growing.iter().flat_map(|growing| growing.row_chunks());
        logged.for_each(|chunk| generator.pass(view.schema(), &chunk.keys.max));
        generator
    }

    pub fn next(&self) -> i64 {
        self.next.load(SeqCst)
    }

    pub(super) fn pass(&self, schema: &Schema, key: &Key) {
        if let (true, Key::Int(key)) = (schema.has_auto_id(), key) {
            self.next.fetch_max(key.saturating_add(1), SeqCst);
        }
    }

    /// Conforms a batch to the schema, generating keys if it may and must.
    pub fn complete(
        &self,
        schema: &Schema,
        batch: &RecordBatch,
    ) -> Result<(RecordBatch, Option<Range<i64>>)> {
        if !schema.has_auto_id() {
            return Ok((schema.conform(batch)?, None));
        }
        let mut fields = batch.schema_ref().fields().to_vec();
        let names: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
        if match_columns(schema, &names)?.sources[schema.key_position()].is_some() {
            let batch = schema.conform(batch)?;
            let keys = batch.column(schema.key_position()).as_primitive::<Int64Type>();
            arrow::compute::max(keys).into_iter().for_each(|key| self.pass(schema, &Key::Int(key)));
            return Ok((batch, None));
        }
        let rows = i64::try_from(batch.num_rows()).unwrap_or(i64::MAX);
        let first = self.next.fetch_update(SeqCst, SeqCst, |next| next.checked_add(rows));
        let first = first.map_err(|_| Error::invalid("no keys are left to generate"))?;
        let mut columns = batch.columns().to_vec();
        fields.push(Arc::new(schema.key().to_arrow()));
        columns.push(Arc::new(Int64Array::from_iter_values(first..first + rows)));
        let keyed = RecordBatch::try_new(Arc::new(ArrowSchema::new(fields)), columns)?;
        Ok((schema.conform(&keyed)?, Some(first..first + rows)))
    }
}
