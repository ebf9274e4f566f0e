//! Columns of times, which Python's users mean otherwise than files do.

use std::sync::Arc;

use ebbstore::arrow::array::{
    Array, ArrayRef, RecordBatch, RecordBatchIterator, RecordBatchReader, Scalar,
    TimestampMicrosecondArray,
};
use ebbstore::arrow::compute::kernels::numeric::add;
use ebbstore::arrow::compute::{CastOptions, cast_with_options};
use ebbstore::arrow::datatypes::{DataType as Arrow, Field, Schema, TimeUnit};
use ebbstore::arrow::error::ArrowError;
use ebbstore::{Clock, SystemClock};

/// The names of the columns whose times have no zone.
pub fn naive_columns(columns: &Schema) -> Vec<String> {
    let is_naive =
        |kind: &Arrow| matches!(kind, Arrow::Timestamp(_, None) | Arrow::Date32 | Arrow::Date64);
    let naive = columns.fields().iter().filter(|column| is_naive(column.data_type()));
    naive.map(|column| column.name().clone()).collect()
}

/// Turns durations into times counted from now, in the columns that are bound for fields of times.
pub fn counting_from_now(
    batches: impl RecordBatchReader + Send + 'static,
    time_fields: Vec<String>,
) -> impl RecordBatchReader + Send + 'static {
    let now = TimestampMicrosecondArray::from(vec![SystemClock.now_micros()]).with_timezone("UTC");
    let given = batches.schema();
    let as_time = |column: &Arc<Field>| match column.data_type() {
        Arrow::Duration(_) if time_fields.contains(column.name()) => {
            Field::clone(column).with_data_type(now.data_type().clone())
        }
        _ => Field::clone(column),
    };
    let columns = Vec::from_iter(given.fields().iter().map(as_time));
    let schema = Arc::new(Schema::new_with_metadata(columns, given.metadata().clone()));
    let (target, now) = (schema.clone(), Scalar::new(now));
    let convert = move |batch: Result<RecordBatch, ArrowError>| {
        let column = |(values, field): (&ArrayRef, &Arc<Field>)| {
            if values.data_type() == field.data_type() {
                return Ok(values.clone());
            }
            let exactly = CastOptions { safe: false, ..CastOptions::default() };
            add(
                &now,
                &cast_with_options(values, &Arrow::Duration(TimeUnit::Microsecond), &exactly)?,
            )
        };
        let batch = batch?;
        if batch.schema() == target {
            return Ok(batch);
        }
        let columns = batch.columns().iter().zip(target.fields()).map(column);
        RecordBatch::try_new(target.clone(), columns.collect::<Result<_, _>>()?)
    };
    RecordBatchIterator::new(batches.map(convert), schema)
}
