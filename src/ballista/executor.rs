//! Running Ballista's executor with our codec.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};

use super::cluster::Cluster;
use super::codec::Codec;
use super::network::{
    HEARTBEAT_SECONDS, MAX_MESSAGE_BYTES, failure, listen, reachable_host, session_config,
};
use crate::error::{Error, Result};

/// Ballista's executor, able to run our tasks. A process can run one, once.
///
/// It opens collections as a [`Location`](crate::Location) does, so with the credentials in its
/// own environment.
#[derive(Clone, Debug)]
#[must_use]
pub struct Executor {
    cluster: Cluster,
    ip: IpAddr,
    ports: (u16, u16),
    advertised_host: Option<String>,
    slots: Option<NonZeroUsize>,
    work_folder: PathBuf,
}

impl Executor {
    /// An executor for a cluster, on two free ports of the loopback address.
    pub fn new(cluster: Cluster) -> Self {
        let (ip, work_folder) = (Ipv4Addr::LOCALHOST.into(), std::env::temp_dir());
        Self { cluster, ip, ports: (0, 0), advertised_host: None, slots: None, work_folder }
    }

    /// The address to listen on.
    pub fn bind(self, ip: IpAddr) -> Self {
        Self { ip, ..self }
    }

    /// The port that serves results, and the one that takes tasks. 0 is any free one.
    pub fn ports(self, results: u16, tasks: u16) -> Self {
        Self { ports: (results, tasks), ..self }
    }

    /// The name by which others reach it, if not the address that it is bound to.
    pub fn advertise(self, host: impl Into<String>) -> Self {
        Self { advertised_host: Some(host.into()), ..self }
    }

    /// How many partitions it works on at once: by default, as many as there are cores.
    pub fn slots(self, slots: NonZeroUsize) -> Self {
        Self { slots: Some(slots), ..self }
    }

    /// Where it makes a folder for the results of tasks: the system's temporary folder by default.
    pub fn work_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { work_folder: folder.into(), ..self }
    }

    /// Serves until the process is interrupted or terminated, and calls `on_ready` with its
    /// address once the scheduler knows of it. It needs a tokio runtime.
    pub async fn serve(self, on_ready: impl FnOnce(SocketAddr)) -> Result<()> {
        let work = tempfile::Builder::new().prefix("ebbstore-").tempdir_in(&self.work_folder)?;
        let unnamed = || Error::invalid("the work folder's name is not UTF-8");
        let config = self.config(work.path().to_str().ok_or_else(unnamed)?)?;
        let (health, address) = (config.health.clone(), SocketAddr::new(self.ip, config.port));
        let mut serving = pin!(start_executor_process(Arc::new(config)));
        let Cluster { host, port } = &self.cluster;
        let explain = |error| failure(error).context(format!("executor for {host}:{port}"));
        // Ballista offers only a flag to look at.
        while !health.is_ready() {
            if let Ok(ended) = tokio::time::timeout(Duration::from_millis(20), &mut serving).await {
                return ended.map_err(explain);
            }
        }
        on_ready(address);
        serving.await.map_err(explain)
    }

    fn config(&self, work_folder: &str) -> Result<ExecutorProcessConfig> {
        // Ballista must be told port numbers, so free ones are found by binding and letting go.
        let results = listen(SocketAddr::new(self.ip, self.ports.0))?;
        let tasks = listen(SocketAddr::new(self.ip, self.ports.1))?;
        let (results, tasks) = (results.local_addr()?, tasks.local_addr()?);
        let codec = Arc::new(Codec::default());
        Ok(ExecutorProcessConfig {
            bind_host: match self.ip {
                IpAddr::V4(ip) => ip.to_string(),
                IpAddr::V6(ip) => format!("[{ip}]"),
            },
            external_host: Some(reachable_host(results, self.advertised_host.clone())?),
            port: results.port(),
            grpc_port: tasks.port(),
            scheduler_host: self.cluster.host.clone(),
            scheduler_port: self.cluster.port,
            // Zero stands for the number of cores.
            vcores: self.slots.map_or(0, NonZeroUsize::get),
            work_dir: Some(work_folder.to_owned()),
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            grpc_max_decoding_message_size: MAX_MESSAGE_BYTES,
            grpc_max_encoding_message_size: MAX_MESSAGE_BYTES,
            override_config_producer: Some(Arc::new(session_config)),
            override_logical_codec: Some(codec.clone()),
            override_physical_codec: Some(codec),
            ..ExecutorProcessConfig::default()
        })
    }
}
