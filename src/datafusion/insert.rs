//! `INSERT INTO`: a statement's rows as one write.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{Schema as ArrowSchema, SchemaRef};
use async_trait::async_trait;
use datafusion::datasource::sink::DataSink;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::TryStreamExt;
use tokio::sync::mpsc;

use super::bounds::scalar;
use super::off_thread;
use crate::error::{Error, ErrorKind};
use crate::{Collection, Field, Schema};

/// What DataFusion puts in the columns that a statement leaves out.
pub(super) fn defaults(schema: &Schema) -> HashMap<String, Expr> {
    let default = |field: &Field| {
        let constant = lit(scalar(field.default_value()?.clone()));
        Some((field.name().to_owned(), constant))
    };
    schema.fields().iter().filter_map(default).collect()
}

#[derive(Debug)]
pub(super) struct Sink {
    collection: Collection,
    /// All nullable, so that it is the engine that judges a NULL, and names its field and row.
    columns: SchemaRef,
    /// The fields that the engine fills in when they are left out, which SQL does with NULLs.
    generated: Vec<String>,
}

impl Sink {
    pub fn new(collection: Collection, schema: &Schema) -> Self {
        let columns = schema.fields().iter().map(|field| field.to_arrow().with_nullable(true));
        let columns = Arc::new(ArrowSchema::new(columns.collect::<Vec<_>>()));
        let generated = schema.has_auto_id().then(|| schema.key()).into_iter();
        let generated = generated.chain(schema.dynamic_field()).map(|f| f.name().into()).collect();
        Self { collection, columns, generated }
    }

    fn without_blanks(&self, mut rows: RecordBatch) -> RecordBatch {
        for name in &self.generated {
            if let Ok(at) = rows.schema_ref().index_of(name)
                && rows.column(at).logical_null_count() == rows.num_rows()
            {
                rows.remove_column(at);
            }
        }
        rows
    }
}

impl DisplayAs for Sink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EbbstoreInsert")
    }
}

#[async_trait]
impl DataSink for Sink {
    fn schema(&self) -> &SchemaRef {
        &self.columns
    }

    async fn write_all(
        &self,
        mut rows: SendableRecordBatchStream,
        _: &Arc<TaskContext>,
    ) -> Result<u64> {
        // `None` ends the rows. If the channel closes without it, the statement has failed or was
        // dropped, and nothing may be written.
        let (sender, mut receiver) = mpsc::channel::<Option<RecordBatch>>(2);
        let collection = self.collection.clone();
        let written = off_thread(move || {
            let abandoned = || Error::new(ErrorKind::Cancelled, "the statement did not finish");
            let batches =
                std::iter::from_fn(|| receiver.blocking_recv().ok_or_else(abandoned).transpose());
            collection.write().insert_all(batches.fuse())
        });
        loop {
            let batch = rows.try_next().await?.map(|batch| self.without_blanks(batch));
            let is_last = batch.is_none();
            if sender.send(batch).await.is_err() || is_last {
                return Ok(written.await?.rows());
            }
        }
    }
}
