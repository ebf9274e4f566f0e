//! Keeping the engine's blocking calls off the asynchronous threads.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};

/// Starts the work at once.
pub(crate) fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> crate::Result<T> + Send + 'static,
) -> impl Future<Output = Result<T>> + Send {
    let task = tokio::task::spawn_blocking(work);
    async { Ok(task.await.map_err(|cause| DataFusionError::ExecutionJoin(cause.into()))??) }
}

/// The batches of an iterator, each made when it is asked for. No thread waits on a slow consumer.
pub(crate) fn blocking_stream<I>(
    schema: SchemaRef,
    start: impl FnOnce() -> crate::Result<I> + Send + 'static,
) -> SendableRecordBatchStream
where
    I: Iterator<Item = crate::Result<RecordBatch>> + Send + 'static,
{
    let next = |mut batches: I| {
        off_thread(move || Ok(batches.next().transpose()?.map(|batch| (batch, batches))))
    };
    let started = stream::once(async { off_thread(start).await });
    let batches = started.map_ok(move |batches| stream::try_unfold(batches, next)).try_flatten();
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
