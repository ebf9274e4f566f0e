//! The table provider.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::not_impl_err;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use super::insert::{Sink, defaults};
use super::off_thread;
use super::pushdown::Pushdown;
use super::scan::ScanExec;
use crate::error::{Error, ErrorKind};
use crate::{Collection, Schema, Snapshot};

/// A session, and when its statement began, in nanoseconds.
type StatementId = (String, i64);

/// A collection or a snapshot as a DataFusion table.
///
/// All the scans of it in one statement see one snapshot and judge expiry at one time. Its columns
/// are the fields that the schema had when it was made.
#[derive(Debug)]
pub struct Table {
    source: TableRows,
    pub(crate) pushdown: Pushdown,
    defaults: HashMap<String, Expr>,
    /// The snapshots of the statements whose plans are alive.
    running: Mutex<HashMap<StatementId, Weak<Snapshot>>>,
}

#[derive(Clone, Debug)]
enum TableRows {
    Collection(Collection),
    Snapshot(Snapshot),
}

impl Table {
    /// The present rows: each statement takes a new snapshot. `INSERT INTO` needs a writer's handle.
    pub fn new(collection: Collection) -> Self {
        Self::of(collection.schema(), TableRows::Collection(collection))
    }

    /// The rows of one snapshot, such as one [`as_of`](Snapshot::as_of) a time. It is read-only.
    pub fn of_snapshot(snapshot: Snapshot) -> Self {
        Self::of(snapshot.schema().clone(), TableRows::Snapshot(snapshot))
    }

    fn of(schema: Schema, source: TableRows) -> Self {
        let (defaults, running) = (defaults(&schema), Mutex::default());
        Self { source, pushdown: Pushdown { schema, is_on: true }, defaults, running }
    }

    /// Whether filters and limits are applied during the scan, as they are by default. The rows of
    /// a query are the same either way.
    #[must_use]
    pub fn pushdown(mut self, is_on: bool) -> Self {
        self.pushdown.is_on = is_on;
        self
    }

    /// The frozen snapshot of the statement that a session is planning.
    pub(crate) async fn snapshot_for(&self, session: &dyn Session) -> Result<Arc<Snapshot>> {
        let began = session.execution_props().query_execution_start_time;
        let id = began.and_then(|began| began.timestamp_nanos_opt());
        let id = id.map(|began| (session.session_id().to_owned(), began));
        if let Some(known) = id.as_ref().and_then(|id| self.running.lock().get(id)?.upgrade()) {
            return Ok(known);
        }
        let snapshot = match self.source.clone() {
            TableRows::Collection(collection) => off_thread(move || collection.snapshot()).await?,
            TableRows::Snapshot(snapshot) => snapshot,
        };
        let snapshot = Arc::new(snapshot.frozen());
        let Some(id) = id else { return Ok(snapshot) };
        let mut running = self.running.lock();
        // Two scans of one statement can be planned at once.
        if let Some(known) = running.get(&id).and_then(Weak::upgrade) {
            return Ok(known);
        }
        running.retain(|_, snapshot| snapshot.strong_count() > 0);
        running.insert(id, Arc::downgrade(&snapshot));
        Ok(snapshot)
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        self.pushdown.schema.to_arrow()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.defaults.get(column)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(self.pushdown.support(filters))
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let request = self.pushdown.request(projection, filters, limit)?;
        let snapshot = self.snapshot_for(session).await?;
        let partitions = session.config().target_partitions();
        Ok(Arc::new(off_thread(move || Ok(ScanExec::new(snapshot, request, partitions))).await?))
    }

    async fn insert_into(
        &self,
        _session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let TableRows::Collection(collection) = &self.source else {
            return Err(Error::new(ErrorKind::ReadOnly, "a snapshot cannot be written").into());
        };
        if operation == InsertOp::Overwrite {
            return not_impl_err!("INSERT OVERWRITE; INSERT INTO replaces rows by key");
        }
        let sink = Sink::new(collection.clone(), &self.pushdown.schema);
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)))
    }
}
