//! The client of a cluster.

use std::sync::Arc;

use ballista_core::extension::{SessionConfigExt, SessionStateExt};
use ballista_core::planner::BallistaQueryPlanner;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use url::Url;

use super::codec::Codec;
use super::compact;
use super::job::shared_name;
use super::network::session_config;
use super::planner::Planner;
use crate::compaction::MAX_ATTEMPTS;
use crate::error::{Error, Result};
use crate::{Compaction, Summary};

/// A [`Scheduler`](super::Scheduler) and its executors, as a client sees them.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub(super) host: String,
    pub(super) port: u16,
}

impl Cluster {
    /// The cluster whose scheduler is at `host:port`. Nothing connects until there is work.
    pub fn new(scheduler: &str) -> Result<Self> {
        let address = scheduler.strip_prefix("http://").unwrap_or(scheduler);
        // A scheme without a default port, so that port 80 is kept.
        let url = Url::parse(&format!("ballista://{address}")).ok();
        let url = url.filter(|url| url.username().is_empty() && matches!(url.path(), "" | "/"));
        let cluster = |url: Url| Some(Self { host: url.host_str()?.to_owned(), port: url.port()? });
        url.and_then(cluster)
            .ok_or_else(|| Error::invalid("give the scheduler as HOST:PORT, like 127.0.0.1:50050"))
    }

    /// A session whose statements run on the executors. Register a
    /// [`Table`](crate::datafusion::Table) with it as with any other.
    ///
    /// All the tasks of a statement see one snapshot of each table, unflushed rows included, and
    /// judge expiry at one time. This process keeps that snapshot's files until the rows are read.
    pub fn session(&self) -> Result<SessionContext> {
        let (url, codec) =
            (format!("http://{}:{}", self.host, self.port), Arc::new(Codec::default()));
        let config = session_config();
        let planner =
            BallistaQueryPlanner::with_extension(url.clone(), config.ballista_config(), codec);
        let config = config.with_ballista_query_planner(Arc::new(Planner(planner)));
        let state = SessionStateBuilder::new().with_default_features().with_config(config).build();
        Ok(SessionContext::new_with_state(state.upgrade_for_ballista(url)?))
    }

    /// As [`Compaction::run`], but the executors execute the plans, and this process commits their
    /// outcomes. It blocks, and reports no progress.
    pub fn compact(&self, compaction: &Compaction<'_>) -> Result<Summary> {
        let location = shared_name(&*compaction.collection.storage())?;
        compaction
            .run_with(MAX_ATTEMPTS, |plans| compact::execute(self.session()?, &location, plans))
    }
}
