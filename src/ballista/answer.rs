//! What an executor sends back for a compaction plan.

use std::sync::Arc;

use arrow::array::{BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use prost::Message;

use crate::compaction::{Executor, Outcome, Plan};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Storage;

/// Failures that concern one plan. They come back as answers, so that the other plans still commit.
const PLAN_FAILURES: [ErrorKind; 3] =
    [ErrorKind::Corrupt, ErrorKind::Unsupported, ErrorKind::Stale];

#[derive(Message)]
pub(super) struct Answer {
    /// Tells the plans of a round apart.
    #[prost(int64, tag = "1")]
    pub first_id: i64,
    #[prost(bytes = "vec", tag = "2")]
    outcome: Vec<u8>,
    /// A position in `PLAN_FAILURES`.
    #[prost(uint64, optional, tag = "3")]
    failure: Option<u64>,
    #[prost(string, tag = "4")]
    message: String,
    #[prost(string, optional, tag = "5")]
    file: Option<String>,
}

pub(super) fn answer_columns() -> SchemaRef {
    Arc::new(Schema::new(vec![Field::new("answer", DataType::Binary, false)]))
}

/// An executor's part. Each call claims ids of its own, so running it twice does no harm.
pub(super) fn answer(storage: Arc<dyn Storage>, plan: &Bytes) -> Result<RecordBatch> {
    let plan = Plan::from_bytes(plan)?;
    let mut answer = Answer { first_id: plan.first_id, ..Answer::default() };
    match Executor::new(storage).execute(&plan) {
        Ok(outcome) => answer.outcome = outcome.to_bytes(),
        Err(error) => {
            let failure = PLAN_FAILURES.iter().position(|kind| *kind == error.kind());
            answer.failure = Some(failure.ok_or_else(|| error.clone())? as u64);
            answer.file = error.file().map(str::to_owned);
            let text = error.to_string();
            let bare = text.strip_prefix(error.file().unwrap_or_default()).unwrap_or(&text);
            answer.message = bare.trim_start_matches([':', ',', ' ']).to_owned();
        }
    }
    let column = BinaryArray::from_iter_values([answer.encode_to_vec()]);
    Ok(RecordBatch::try_new(answer_columns(), vec![Arc::new(column)])?)
}

impl Answer {
    pub fn into_outcome(self) -> Result<Outcome> {
        let Some(failure) = self.failure else { return Outcome::from_bytes(&self.outcome) };
        let kind = PLAN_FAILURES.get(failure as usize).copied().unwrap_or(ErrorKind::Io);
        Err(self.file.into_iter().fold(Error::new(kind, self.message), Error::in_file))
    }
}
