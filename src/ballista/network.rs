//! The addresses and settings that clients, the scheduler and executors have in common.

use std::net::{SocketAddr, TcpListener};

use ballista_core::error::BallistaError;
use ballista_core::extension::SessionConfigExt;
use datafusion::prelude::SessionConfig;

use crate::error::{Error, ErrorKind, Result};

/// A job carries a manifest and the unflushed rows, which are far more than gRPC's usual limit.
pub(super) const MAX_MESSAGE_BYTES: u32 = i32::MAX as u32;

pub(super) const HEARTBEAT_SECONDS: u64 = 1;

pub(super) fn session_config() -> SessionConfig {
    SessionConfig::new_with_ballista()
        .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES as usize)
}

pub(super) fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address)
        .map_err(|cause| Error::from(cause).context(format!("cannot listen on {address}")))
}

/// The host that others are told to connect to, as a URL writes it.
pub(super) fn reachable_host(bound: SocketAddr, advertised: Option<String>) -> Result<String> {
    match (advertised, bound) {
        (Some(host), _) => Ok(host),
        (None, _) if bound.ip().is_unspecified() => Err(Error::invalid(format!(
            "nobody can connect to {}; say which host name to advertise",
            bound.ip()
        ))),
        (None, SocketAddr::V4(bound)) => Ok(bound.ip().to_string()),
        (None, SocketAddr::V6(bound)) => Ok(format!("[{}]", bound.ip())),
    }
}

pub(super) fn failure(error: BallistaError) -> Error {
    Error::new(ErrorKind::Io, error)
}
