//! Queries and compactions on a Ballista cluster.
//!
//! Start a [`Scheduler`] and any number of [`Executor`]s, and give them work through a [`Cluster`].
//! Executors open a collection under the same URL or path as the client, with their own
//! credentials. Nothing is authenticated or encrypted, so keep a cluster on a network you trust.
//!
//! ```no_run
//! use std::sync::Arc;
//! use ebbstore::{Collection, ballista::Cluster, datafusion::Table};
//!
//! let collection = Collection::open("/mnt/shared/events")?;
//! let cluster = Cluster::new("127.0.0.1:50050")?;
//! cluster.compact(&collection.compaction())?;
//!
//! let session = cluster.session()?;
//! session.register_table("t", Arc::new(Table::new(collection)))?;
//! let counts = tokio::runtime::Runtime::new()?.block_on(async {
//!     session.sql("SELECT kind, count(*) FROM t GROUP BY kind").await?.collect().await
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod answer;
mod cluster;
mod codec;
mod compact;
mod executor;
mod hold;
mod job;
mod network;
mod planner;
mod scheduler;
mod snapshot;
mod table;
mod task;

pub use cluster::Cluster;
pub use executor::Executor;
pub use scheduler::Scheduler;
