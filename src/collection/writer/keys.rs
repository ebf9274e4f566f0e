//! Generated keys.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{Int64Type, Schema as ArrowSchema};

use crate::error::{Error, Result};
use crate::query::View;
use crate::schema::Schema;
use crate::schema::conform::names::match_columns;
use crate::segment::Key;
use crate::versions::signals::{Signals, Word};

/// Counts up from the greatest key ever written, so a generated key never replaces a row. Shared
/// handles have one count between them.
pub(in crate::collection) struct KeyGenerator(Signals);

/// The least key that is above all those of a view, if keys are generated.
pub(in crate::collection) fn next_key_after(view: &View) -> i64 {
    let logged = view.growing().iter().flat_map(|growing| growing.row_chunks());
    logged
        .filter_map(|chunk| key_after(view.schema(), &chunk.keys.max))
        .fold(view.catalog().next_key, i64::max)
}

fn key_after(schema: &Schema, key: &Key) -> Option<i64> {
    if let (true, Key::Int(key)) = (schema.has_auto_id(), key) {
        Some(key.saturating_add(1))
    } else {
        None
    }
}

impl KeyGenerator {
    pub fn new(signals: Signals, view: &View) -> Self {
        let generator = Self(signals);
        generator.raise_to(next_key_after(view));
        generator
    }

    pub fn next(&self) -> i64 {
        i64::try_from(self.0.get(Word::NextKey)).unwrap_or(i64::MAX)
    }

    pub(super) fn pass(&self, schema: &Schema, key: &Key) {
        key_after(schema, key).into_iter().for_each(|next| self.raise_to(next));
    }

    fn raise_to(&self, next: i64) {
        self.0.word(Word::NextKey).fetch_max(next.max(1).unsigned_abs(), SeqCst);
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
        let after = |next: u64| Some(i64::try_from(next).ok()?.checked_add(rows)?.unsigned_abs());
        let first = self.0.word(Word::NextKey).fetch_update(SeqCst, SeqCst, after);
        let first = first.map_err(|_| Error::invalid("no keys are left to generate"))? as i64;
        let mut columns = batch.columns().to_vec();
        fields.push(Arc::new(schema.key().to_arrow()));
        columns.push(Arc::new(Int64Array::from_iter_values(first..first + rows)));
        let keyed = RecordBatch::try_new(Arc::new(ArrowSchema::new(fields)), columns)?;
        Ok((schema.conform(&keyed)?, Some(first..first + rows)))
    }
}
