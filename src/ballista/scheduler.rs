//! Running Ballista's scheduler with our codec.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};

use super::codec::Codec;
use super::network::{
    HEARTBEAT_SECONDS, MAX_MESSAGE_BYTES, failure, listen, reachable_host, session_config,
};
use crate::error::Result;

/// Ballista's scheduler, able to plan our jobs. It reads no collection and keeps nothing on disk.
#[derive(Debug)]
#[must_use]
pub struct Scheduler {
    listener: TcpListener,
    address: SocketAddr,
    advertised_host: Option<String>,
    executor_timeout: Duration,
}

impl Scheduler {
    /// Starts to listen. Port 0 takes any free one.
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let listener = listen(address)?;
        let (address, executor_timeout) = (listener.local_addr()?, Duration::from_secs(30));
        Ok(Self { listener, address, advertised_host: None, executor_timeout })
    }

    /// The name by which executors reach it, if not the address that it is bound to.
    pub fn advertise(self, host: impl Into<String>) -> Self {
        Self { advertised_host: Some(host.into()), ..self }
    }

    /// How long an executor may be silent before its tasks go to others: 30 seconds by default,
    /// and at least 3.
    pub fn executor_timeout(self, executor_timeout: Duration) -> Self {
        Self { executor_timeout, ..self }
    }

    /// Serves until its tokio runtime ends, and calls `on_ready` with its address once it does.
    pub async fn serve(self, on_ready: impl FnOnce(SocketAddr)) -> Result<()> {
        let timeout = self.executor_timeout.as_secs().clamp(3 * HEARTBEAT_SECONDS, 1 << 30);
        let codec = Arc::new(Codec::default());
        let config = SchedulerConfig {
            bind_host: self.address.ip().to_string(),
            bind_port: self.address.port(),
            external_host: reachable_host(self.address, self.advertised_host)?,
            executor_timeout_seconds: timeout,
            expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
            no_executors_grace_period_seconds: timeout,
            // Finished jobs are kept in memory, each with its snapshot.
            finished_job_state_clean_up_interval_seconds: 300,
            grpc_server_max_decoding_message_size: MAX_MESSAGE_BYTES,
            grpc_server_max_encoding_message_size: MAX_MESSAGE_BYTES,
            grpc_client_max_message_size: MAX_MESSAGE_BYTES,
            override_config_producer: Some(Arc::new(session_config)),
            override_logical_codec: Some(codec.clone()),
            override_physical_codec: Some(codec),
            ..SchedulerConfig::default()
        };
        self.listener.set_nonblocking(true)?;
        let listener = tokio::net::TcpListener::from_std(self.listener)?;
        let cluster = BallistaCluster::new_from_config(&config).await.map_err(failure)?;
        let scheduler =
            create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config.into());
        let scheduler = scheduler.await.map_err(failure)?;
        on_ready(self.address);
        start_grpc_service_with_listener(listener, scheduler).await.map_err(failure)
    }
}
