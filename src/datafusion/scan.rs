//! The operator that reads a snapshot's segments.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};

use super::blocking_stream;
use super::bounds::add_bounds;
use super::pushdown::Request;
use super::shares::{Size, deal};
use crate::Snapshot;

#[derive(Debug)]
pub(super) struct ScanExec {
    snapshot: Arc<Snapshot>,
    request: Request,
    /// The rows and the segment ids of each partition.
    partitions: Vec<(Size, Vec<i64>)>,
    properties: Arc<PlanProperties>,
}

impl ScanExec {
    pub fn new(snapshot: Arc<Snapshot>, request: Request, most_partitions: usize) -> Self {
        let segments = snapshot.segments().iter().map(|s| (Size::of(s), s.id())).collect();
        let partition = |share: Vec<(Size, i64)>| {
            let (sizes, ids): (Vec<_>, _) = share.into_iter().unzip();
            (Size::total(sizes), ids)
        };
        let partitions: Vec<_> =
            deal(segments, most_partitions).into_iter().map(partition).collect();
        let properties = unordered(request.columns.clone(), partitions.len());
        Self { snapshot, request, partitions, properties }
    }

    fn partition(&self, at: usize) -> Result<&(Size, Vec<i64>)> {
        self.partitions.get(at).ok_or_else(|| internal_datafusion_err!("no partition {at}"))
    }
}

/// The properties of a finite stream of rows in no order.
pub(crate) fn unordered(columns: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    Arc::new(PlanProperties::new(
        EquivalenceProperties::new(columns),
        Partitioning::UnknownPartitioning(partitions),
        EmissionType::Incremental,
        Boundedness::Bounded,
    ))
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(f, "{}: ", self.name())?;
        }
        let segments: usize = self.partitions.iter().map(|(_, ids)| ids.len()).sum();
        write!(f, "segments={segments}, partitions={}, {}", self.partitions.len(), self.request)
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &'static str {
        "EbbstoreScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (_, ids) = self.partition(partition)?;
        let query = self.request.query(&self.snapshot).segments(ids.iter().copied());
        Ok(blocking_stream(self.schema(), move || query.scan()))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let partitions = match args.partition() {
            Some(partition) => std::slice::from_ref(self.partition(partition)?),
            None => &self.partitions,
        };
        let size = Size::total(partitions.iter().map(|(size, _)| *size));
        let mut ids: Vec<_> = partitions.iter().flat_map(|(_, ids)| ids).copied().collect();
        ids.sort_unstable();
        let mut statistics = size.statistics(&self.request);
        add_bounds(&mut statistics, &self.snapshot, &self.request, &ids);
        Ok(Arc::new(statistics))
    }
}
