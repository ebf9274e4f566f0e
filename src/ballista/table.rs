//! A job as a table that the scheduler turns into tasks.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::answer::answer_columns;
use super::job::{ClusterJob, Unit};
use super::snapshot::Frame;
use super::task::{Orders, TaskExec};
use crate::datafusion::pushdown::Pushdown;
use crate::datafusion::shares::{Size, deal};

/// Past this many segments or plans, a task takes several.
const MAX_PARTITIONS: usize = 1024;

pub(super) struct JobTable {
    pub job: ClusterJob,
    pushdown: Option<Pushdown>,
}

impl JobTable {
    pub fn new(job: ClusterJob) -> crate::Result<Arc<Self>> {
        let schema = job.frame.as_ref().map(Frame::schema).transpose()?;
        let pushdown = schema.map(|schema| Pushdown { schema, is_on: job.pushes_down });
        Ok(Arc::new(Self { job, pushdown }))
    }
}

#[async_trait]
impl TableProvider for JobTable {
    fn schema(&self) -> SchemaRef {
        self.pushdown.as_ref().map_or_else(answer_columns, |pushdown| pushdown.schema.to_arrow())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let none = || vec![TableProviderFilterPushDown::Unsupported; filters.len()];
        Ok(self.pushdown.as_ref().map_or_else(none, |pushdown| pushdown.support(filters)))
    }

    /// Ballista gives each task its own partitions of a source in memory, but the whole of a source
    /// that it does not know. So the units are rows in memory, and our operator sits above them.
    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let size = |unit: &Unit| Size { rows: unit.rows, is_exact: false };
        let units = self.job.units.iter().map(|unit| (size(unit), &unit.content[..]));
        let partition = |share: Vec<(Size, &[u8])>| {
            let units = BinaryArray::from_iter_values(share.iter().map(|(_, content)| content));
            Ok(vec![RecordBatch::try_from_iter([("unit", Arc::new(units) as ArrayRef)])?])
        };
        let partitions = deal(units.collect(), MAX_PARTITIONS).into_iter().map(partition);
        let partitions = partitions.collect::<Result<Vec<_>>>()?;
        let input = MemorySourceConfig::try_new_exec(&partitions, partitions[0][0].schema(), None)?;

        let mut orders = Orders::new(&self.job);
        if let Some(pushdown) = &self.pushdown {
            orders.ask(&pushdown.request(projection, filters, limit)?);
        }
        let total = Size::total(self.job.units.iter().map(size));
        Ok(Arc::new(TaskExec::new(orders, input)?.sized(total.rows)))
    }
}

impl fmt::Debug for JobTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JobTable").field(&self.job.location).finish()
    }
}
