//! The operator that executors run: units of work in, rows out.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Schema as ArrowSchema;
use bytes::Bytes;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    StatisticsArgs,
};
use futures::TryStreamExt;
use parking_lot::Mutex;
use prost::Message;

use super::answer::{answer, answer_columns};
use super::job::ClusterJob;
use super::snapshot::Frame;
use crate::datafusion::blocking_stream;
use crate::datafusion::pushdown::Request;
use crate::datafusion::scan::unordered;
use crate::datafusion::shares::Size;
use crate::envelope::required;
use crate::storage::Storage;
use crate::{Error, ErrorKind, Filter, Location};

/// What to do with each unit of a [`ClusterJob`].
#[derive(Clone, PartialEq, Message)]
pub(super) struct Orders {
    #[prost(string, tag = "1")]
    location: String,
    #[prost(message, optional, tag = "2")]
    frame: Option<Frame>,
    #[prost(string, repeated, tag = "3")]
    fields: Vec<String>,
    #[prost(string, optional, tag = "4")]
    filter: Option<String>,
    #[prost(uint64, optional, tag = "5")]
    limit: Option<u64>,
}

type Batches = Box<dyn Iterator<Item = crate::Result<RecordBatch>> + Send>;

impl Orders {
    pub fn new(job: &ClusterJob) -> Self {
        Self { location: job.location.clone(), frame: job.frame.clone(), ..Self::default() }
    }

    pub fn ask(&mut self, request: &Request) {
        self.fields = request.columns.fields().iter().map(|field| field.name().clone()).collect();
        self.filter = request.filter.as_ref().map(Filter::to_string);
        self.limit = request.limit.map(|limit| limit as u64);
    }

    /// `None` for compactions.
    fn request(&self) -> crate::Result<Option<Request>> {
        let Some(schema) = self.frame.as_ref().map(Frame::schema).transpose()? else {
            return Ok(None);
        };
        let columns = self.fields.iter().map(|name| Ok(schema.require_field(name)?.to_arrow()));
        Ok(Some(Request {
            columns: Arc::new(ArrowSchema::new(columns.collect::<crate::Result<Vec<_>>>()?)),
            filter: self.filter.as_deref().map(Filter::parse).transpose()?,
            limit: self.limit.map(|limit| usize::try_from(limit).unwrap_or(usize::MAX)),
        }))
    }

    fn carry_out(&self, request: Option<&Request>, units: &RecordBatch) -> crate::Result<Batches> {
        let units = units.columns().first().and_then(|column| column.as_binary_opt::<i32>());
        let units = required(units, "column of units")?.iter().flatten();
        let units: Vec<_> = units.map(Bytes::copy_from_slice).collect();
        let storage = open(&self.location)?;
        Ok(match self.frame.as_ref().zip(request) {
            Some((frame, request)) => {
                Box::new(request.query(&frame.assemble(storage, &units)?).scan()?)
            }
            None => Box::new(units.into_iter().map(move |plan| answer(storage.clone(), &plan))),
        })
    }
}

/// Tasks share a storage, for its connections and its local copies.
fn open(location: &str) -> crate::Result<Arc<dyn Storage>> {
    const KEPT: usize = 4;
    static RECENT: Mutex<VecDeque<(String, Arc<dyn Storage>)>> = Mutex::new(VecDeque::new());
    let mut recent = RECENT.lock();
    let known = recent.iter().position(|(name, _)| name == location);
    let (name, storage) = match known.and_then(|at| recent.remove(at)) {
        Some(known) => known,
        None => (location.to_owned(), Location::from(location).into_storage()?),
    };
    recent.push_front((name, storage.clone()));
    recent.truncate(KEPT);
    Ok(storage)
}

/// Ballista runs a task again only after what it knows for an I/O error.
fn retryable(error: DataFusionError) -> DataFusionError {
    match Error::from(error) {
        error if error.kind() == ErrorKind::Io => std::io::Error::other(error).into(),
        error => error.into(),
    }
}

#[derive(Clone)]
pub(super) struct TaskExec {
    pub orders: Arc<Orders>,
    request: Option<Request>,
    input: Arc<dyn ExecutionPlan>,
    /// The rows of the whole job, as known to the scheduler.
    rows: Option<u64>,
    properties: Arc<PlanProperties>,
}

impl TaskExec {
    pub fn new(orders: Orders, input: Arc<dyn ExecutionPlan>) -> Result<Self> {
        let request = orders.request()?;
        let columns = request.as_ref().map_or_else(answer_columns, |r| r.columns.clone());
        let properties = unordered(columns, input.output_partitioning().partition_count());
        Ok(Self { orders: Arc::new(orders), request, input, rows: None, properties })
    }

    pub fn sized(self, rows: u64) -> Self {
        Self { rows: Some(rows), ..self }
    }
}

impl fmt::Debug for TaskExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name(), self.orders.location)?;
        self.request.iter().try_for_each(|request| write!(f, ", {request}"))
    }
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &'static str {
        if self.request.is_some() { "EbbstoreScan" } else { "EbbstoreCompact" }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input =
            children.pop().ok_or_else(|| internal_datafusion_err!("a task has no input"))?;
        let properties = unordered(self.schema(), input.output_partitioning().partition_count());
        Ok(Arc::new(Self { input, properties, ..Self::clone(&self) }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let task = self.clone();
        let carry_out = move |units: RecordBatch| {
            let task = task.clone();
            blocking_stream(task.schema(), move || {
                task.orders.carry_out(task.request.as_ref(), &units)
            })
        };
        let batches = self.input.execute(partition, context)?.map_ok(carry_out).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.map_err(retryable))))
    }

    /// Never exact: the scheduler cuts the input down to one task's share without saying so.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(match (&self.request, self.rows, args.partition()) {
            (Some(request), Some(rows), None) => Size { rows, is_exact: false }.statistics(request),
            _ => Statistics::new_unknown(&self.schema()),
        }))
    }
}
