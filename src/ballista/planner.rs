//! The client's step before a statement goes to the scheduler: fixing its snapshots.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::planner::BallistaQueryPlanner;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, TableScan, WriteOp};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::protobuf::LogicalPlanNode;

use super::hold::HoldExec;
use super::job::ClusterJob;
use super::table::JobTable;
use crate::datafusion::change::Change;
use crate::datafusion::{Table, off_thread};

#[derive(Debug)]
pub(super) struct Planner(pub BallistaQueryPlanner<LogicalPlanNode>);

fn as_ours(table: &dyn TableProvider) -> Option<&Table> {
    (table as &dyn Any).downcast_ref()
}

fn scanned_by(plan: &LogicalPlan) -> Option<Arc<dyn TableProvider>> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    source_as_provider(&scan.source).ok()
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // The cluster finds the rows, and this process, being the one writer, writes them.
        if let LogicalPlan::Dml(DmlStatement { target, op: WriteOp::Insert(op), input, .. }) = plan
            && let Ok(table) = source_as_provider(target)
            && (as_ours(&*table).is_some() || (&*table as &dyn Any).is::<Change>())
        {
            return table.insert_into(session, self.distribute(input, session).await?, *op).await;
        }
        self.distribute(plan, session).await
    }
}

impl Planner {
    async fn distribute(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut tables = Vec::new();
        plan.apply_with_subqueries(|node| {
            let is_new = |table: &_| !tables.iter().any(|known| Arc::ptr_eq(known, table));
            tables.extend(scanned_by(node).filter(is_new));
            Ok(TreeNodeRecursion::Continue)
        })?;

        let (mut jobs, mut snapshots) = (Vec::new(), Vec::new());
        for table in tables {
            let Some(ours) = as_ours(&*table) else { continue };
            let (snapshot, pushes_down) = (ours.snapshot_for(session).await?, ours.pushdown.is_on);
            snapshots.push(snapshot.clone());
            let job = off_thread(move || JobTable::new(ClusterJob::scan(&snapshot, pushes_down)?))
                .await?;
            jobs.push((table, job));
        }

        let plan = plan.clone().transform_up_with_subqueries(|node| {
            let job = scanned_by(&node)
                .and_then(|scanned| jobs.iter().find(|(table, _)| Arc::ptr_eq(table, &scanned)));
            Ok(match (node, job) {
                (LogicalPlan::TableScan(scan), Some((table, job))) => {
                    // The snapshot may have fields that were added after the table was made.
                    let all = || (0..table.schema().fields().len()).collect();
                    let projection = Some(scan.projection.clone().unwrap_or_else(all));
                    let source = provider_as_source(job.clone());
                    Transformed::yes(LogicalPlan::TableScan(TableScan {
                        source,
                        projection,
                        ..scan
                    }))
                }
                (node, _) => Transformed::no(node),
            })
        })?;
        let input = self.0.create_physical_plan(&plan.data, session).await?;
        Ok(Arc::new(HoldExec { input, snapshots }))
    }
}
