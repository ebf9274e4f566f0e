//! `ebbstore sql`

use std::path::PathBuf;

use crate::args::{OutputArgs, Time};
use crate::context::Context;
use crate::failure::Result;

const EXAMPLES: &str = "\
Examples:
  ebbstore sql events 'SELECT kind, count(*) FROM t GROUP BY kind'
  ebbstore sql events 'SELECT * FROM t WHERE score > 0.5' --as-of -2h -o then.parquet
  ebbstore sql events \"INSERT INTO t (id, kind) VALUES (7, 'click')\"";

/// Run a SELECT or an INSERT on the table t
///
/// Needs the feature `datafusion`. Only an INSERT opens the collection for writing.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The collection
    dir: PathBuf,

    /// One statement, in DataFusion's SQL
    query: String,

    /// The rows as they were at this time; a future one previews what will be left
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    as_of: Option<Time>,

    /// Run on the executors of this scheduler
    #[arg(long, value_name = "HOST:PORT")]
    cluster: Option<String>,

    #[command(flatten)]
    output: OutputArgs,
}

#[cfg(not(feature = "datafusion"))]
impl Args {
    pub fn run(self, _: &Context) -> Result {
        Err(crate::failure::Failure::lacks_feature("datafusion"))
    }
}

#[cfg(feature = "datafusion")]
mod run {
    use std::io::Write;
    use std::sync::Arc;

    use datafusion::error::DataFusionError;
    use datafusion::prelude::{SQLOptions, SessionContext};
    use datafusion::sql::parser::{DFParser, Statement};
    use datafusion::sql::sqlparser::ast;
    use ebbstore::Collection;
    use ebbstore::arrow::array::RecordBatch;
    use ebbstore::arrow::util::display::array_value_to_string;
    use ebbstore::datafusion::Table;
    use ebbstore::formats::OutputFormat;
    use futures::StreamExt;
    use tokio::runtime::Runtime;

    use super::{Args, Context, Result};
    use crate::destination::write_to;
    use crate::failure::Failure;

    impl Args {
        pub fn run(self, context: &Context) -> Result {
            let is_for_reading = self.output.format()? == OutputFormat::Table;
            let (session, statement) = (self.session()?, self.statement()?);
            let is_insert = match &statement {
                Statement::Statement(inner) => matches!(**inner, ast::Statement::Insert(_)),
                _ => false,
            };
            let is_explain = matches!(statement, Statement::Explain(_));
            let collection = match (is_insert, self.as_of) {
                (true, Some(_)) => {
                    return Err(Failure::usage("an INSERT cannot be --as-of a time"));
                }
                (true, None) => context.open(&self.dir)?,
                (false, _) => context.open_read_only(&self.dir)?,
            };
            session.register_table("t", Arc::new(self.table(&collection, context)?))?;

            let runtime = Runtime::new()?;
            let mut rows = runtime.block_on(async {
                let plan = session.state().statement_to_plan(statement).await?;
                SQLOptions::new()
                    .with_allow_ddl(false)
                    .with_allow_statements(false)
                    .with_allow_dml(is_insert)
                    .verify_plan(&plan)?;
                session.execute_logical_plan(plan).await?.execute_stream().await
            })?;
            let columns = rows.schema();
            let batches =
                std::iter::from_fn(|| Some(runtime.block_on(rows.next())?.map_err(Into::into)));
            if is_explain && is_for_reading {
                return write_to(self.output.file(), |out| write_plans(out, batches));
            }
            self.output.write_rows(&columns, collection.schema().fields(), batches)
        }

        fn statement(&self) -> Result<Statement> {
            let mut statements = DFParser::parse_sql(&self.query)?;
            let only = statements.pop_front().filter(|_| statements.is_empty());
            only.ok_or_else(|| Failure::usage("give exactly one statement"))
        }

        fn table(&self, collection: &Collection, context: &Context) -> Result<Table> {
            let Some(time) = self.as_of else { return Ok(Table::new(collection.clone())) };
            Ok(Table::of_snapshot(time.snapshot(collection, context)?))
        }

        fn session(&self) -> Result<SessionContext> {
            match &self.cluster {
                None => Ok(SessionContext::new()),
                #[cfg(feature = "ballista")]
                Some(scheduler) => Ok(ebbstore::ballista::Cluster::new(scheduler)?.session()?),
                #[cfg(not(feature = "ballista"))]
                Some(_) => Err(Failure::lacks_feature("ballista")),
            }
        }
    }

    /// A table would cut each plan down to one line.
    fn write_plans(
        out: &mut dyn Write,
        batches: impl Iterator<Item = ebbstore::Result<RecordBatch>>,
    ) -> Result {
        for batch in batches {
            let batch = batch?;
            for row in 0..batch.num_rows() {
                for column in batch.columns() {
                    writeln!(out, "{}", array_value_to_string(column, row)?.trim_end())?;
                }
                writeln!(out)?;
            }
        }
        Ok(())
    }

    impl From<DataFusionError> for Failure {
        fn from(error: DataFusionError) -> Self {
            ebbstore::Error::from(error).into()
        }
    }
}
