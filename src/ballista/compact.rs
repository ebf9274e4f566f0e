//! Compaction plans out to executors, and their outcomes back.

use std::collections::HashMap;

use arrow::array::AsArray;
use datafusion::prelude::SessionContext;
use prost::Message;

use super::answer::Answer;
use super::job::{ClusterJob, Unit};
use super::table::JobTable;
use crate::compaction::{Outcome, Plan};
use crate::envelope::required;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::object::runtime::wait_for;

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
    let table = JobTable::new(ClusterJob {
        location: location.to_owned(),
        units,
        ..ClusterJob::default()
    })?;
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
