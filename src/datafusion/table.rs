//! The table provider.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraint, Constraints, TableReference, not_impl_err};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use parking_lot::Mutex;

use super::change::ChangeRule;
use super::insert::{Sink, defaults};
use super::off_thread;
use super::pushdown::Pushdown;
use super::scan::ScanExec;
use crate::error::{Error, ErrorKind};
use crate::{Collection, Field, Schema, Snapshot};

const NEEDS_RULE: &str = "DELETE and UPDATE need a table that was added with Table::register";

/// A session, and when its statement began, in nanoseconds.
type StatementId = (String, i64);

/// A collection or a snapshot as a DataFusion table.
///
/// All the scans of it in one statement see one snapshot and judge expiry at one time. Its columns
/// are the fields that the schema had when it was made. Once one of those has been dropped or
/// renamed, statements fail as [`Stale`](ErrorKind::Stale), and a new table is needed.
#[derive(Debug)]
pub struct Table {
    source: TableRows,
    pub(crate) pushdown: Pushdown,
    defaults: HashMap<String, Expr>,
    key: Constraints,
    /// Held by the `DELETE` or `UPDATE` that is running.
    pub(super) changing: tokio::sync::Mutex<()>,
    /// The snapshots of the statements whose plans are alive.
    running: Mutex<HashMap<StatementId, Weak<Snapshot>>>,
}

#[derive(Clone, Debug)]
enum TableRows {
    Collection(Collection),
    Snapshot(Snapshot),
}

impl Table {
    /// The present rows: each statement takes a new snapshot. To write, it needs a writer's handle.
    pub fn new(collection: Collection) -> Self {
        Self::of(collection.schema(), TableRows::Collection(collection))
    }

    /// The rows of one snapshot, such as one [`as_of`](Snapshot::as_of) a time. It is read-only.
    pub fn of_snapshot(snapshot: Snapshot) -> Self {
        Self::of(snapshot.schema().clone(), TableRows::Snapshot(snapshot))
    }

    fn of(schema: Schema, source: TableRows) -> Self {
        let (defaults, running) = (defaults(&schema), Mutex::default());
        let key = Constraint::PrimaryKey(vec![schema.key_position()]);
        let (key, changing) = (Constraints::new_unverified(vec![key]), Default::default());
        Self {
            source,
            pushdown: Pushdown { schema, is_on: true },
            defaults,
            key,
            changing,
            running,
        }
    }

    /// Registers the table with a session, along with the rule that `DELETE` and `UPDATE` need.
    /// All other statements also work after the session's own `register_table`.
    pub fn register(self, session: &SessionContext, name: impl Into<TableReference>) -> Result<()> {
        if session.state().analyzer().rules.iter().all(|rule| rule.name() != ChangeRule.name()) {
            session.add_analyzer_rule(Arc::new(ChangeRule));
        }
        session.register_table(name, Arc::new(self)).map(drop)
    }

    /// Whether filters and limits are applied during the scan, as they are by default. The rows of
    /// a query are the same either way.
    #[must_use]
    pub fn pushdown(mut self, is_on: bool) -> Self {
        self.pushdown.is_on = is_on;
        self
    }

    pub(super) fn collection(&self) -> crate::Result<&Collection> {
        match &self.source {
            TableRows::Collection(collection) => Ok(collection),
            TableRows::Snapshot(_) => {
                Err(Error::new(ErrorKind::ReadOnly, "a snapshot cannot be written"))
            }
        }
    }

    /// Columns go by name, so each must still name the field that it did.
    pub(super) fn check_columns(&self, present: &Schema) -> crate::Result<()> {
        let is_gone = |own: &&Field| present.field(own.name()).map(Field::id) != Some(own.id());
        self.pushdown.schema.fields().iter().find(is_gone).map_or(Ok(()), |gone| {
            let message =
                format!("{:?} has been dropped or renamed; make a new table", gone.name());
            Err(Error::new(ErrorKind::Stale, message))
        })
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
        self.check_columns(snapshot.schema())?;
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

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.key)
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
        let collection = self.collection()?;
        self.check_columns(&collection.schema())?;
        if operation == InsertOp::Overwrite {
            return not_impl_err!("INSERT OVERWRITE; INSERT INTO replaces rows by key");
        }
        let sink = Sink::new(collection.clone(), &self.pushdown.schema);
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)))
    }

    async fn delete_from(&self, _: &dyn Session, _: Vec<Expr>) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("{NEEDS_RULE}")
    }

    async fn update(
        &self,
        _: &dyn Session,
        _: Vec<(String, Expr)>,
        _: Vec<Expr>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        not_impl_err!("{NEEDS_RULE}")
    }
}
