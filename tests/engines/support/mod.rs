//! Servers, processes and rows for the tests.

pub mod azure;
pub mod rows;
pub mod s3;

use std::process::{Child, Command, Output};

use datafusion::prelude::SessionContext;
use ebbstore::arrow::array::RecordBatch;
use ebbstore::arrow::util::display::{ArrayFormatter, FormatOptions};

/// A child process that is killed however the test ends.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The command, with nothing in its environment.
pub fn ebbstore() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebbstore"));
    command.env_clear();
    command
}

#[track_caller]
pub fn stdout_of(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{:?}: {}", command.get_args(), String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// All that a command which must fail prints.
#[track_caller]
pub fn failure_of(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let printed = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(!status.success() && !printed.contains("bug in ebbstore"), "{printed}");
    printed
}

/// A line for each row, sorted.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let (options, mut lines) = (FormatOptions::new().with_null("NULL"), Vec::new());
    for batch in batches {
        let columns =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns: Vec<_> = columns.map(Result::unwrap).collect();
        lines.extend((0..batch.num_rows()).map(|row| {
            columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|")
        }));
    }
    lines.sort();
    lines
}

pub async fn try_query(session: &SessionContext, sql: &str) -> ebbstore::Result<Vec<String>> {
    Ok(lines(&session.sql(sql).await?.collect().await?))
}

pub async fn query(session: &SessionContext, sql: &str) -> Vec<String> {
    try_query(session, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
}
