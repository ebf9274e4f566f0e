//! Compaction plans out to executors, and their outcomes back.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use datafusion::prelude::SessionContext;
use prost::Message;

use super::job::{Job, JobTable, Unit};
use crate::compaction::{Executor, Outcome, Plan};
use crate::envelope::required;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Storage;
use crate::storage::object::runtime::wait_for;

/// Failures that concern one plan. They come back as answers, so that the other plans still land.
const PLAN_FAILURES: [ErrorKind; 3] =
    [ErrorKind::Corrupt, ErrorKind::Unsupported, ErrorKind::Stale];

#[derive(Message)]
struct Answer {
    /// Tells the plans of a round apart.
    #[prost(int64, tag = "1")]
    first_id: i64,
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

/// The client's part: runs one round as one job, and pairs each plan with what came of it.
pub(super) fn execute(
    session: SessionContext,
    location: &str,
    plans: Vec<Plan>,
) -> Result<impl Iterator<Item = (Result<Outcome>, Plan)> + use<>> {
    let unit = |plan: &Plan| Unit {
        content: plan.to_bytes().into(),
        rows: plan.inputs().map(|input| input.num_of_rows()).sum(),
    };
    let units = plans.iter().map(unit).collect();
    let table = JobTable::new(Job { location: location.to_owned(), units, ..Job::default() })?;
    let batches = wait_for(async move { session.read_table(table)?.collect().await })?;
    let batches = batches.map_err(|error| Error::from(error).with_kind(ErrorKind::Io))?;

    let mut answers = HashMap::new();
    for batch in &batches {
        let column = batch.columns().first().and_then(|column| column.as_binary_opt::<i32>());
        for answer in required(column, "column of answers")?.iter().flatten() {
            let answer = Answer::decode(answer).map_err(Error::corrupt)?;
            answers.insert(answer.first_id, answer);
        }
    }
    Ok(plans.into_iter().map(move |plan| {
        let lost = || Error::new(ErrorKind::Io, format!("no executor answered for {plan}"));
        (answers.remove(&plan.first_id).ok_or_else(lost).and_then(Answer::into_outcome), plan)
    }))
}

impl Answer {
    fn into_outcome(self) -> Result<Outcome> {
        let Some(failure) = self.failure else { return Outcome::from_bytes(&self.outcome) };
        let kind = PLAN_FAILURES.get(failure as usize).copied().unwrap_or(ErrorKind::Io);
        Err(self.file.into_iter().fold(Error::new(kind, self.message), Error::in_file))
    }
}
