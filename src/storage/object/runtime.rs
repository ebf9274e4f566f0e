//! Waiting for asynchronous work from any thread.
//!
//! The work runs on a runtime of our own, so the caller may be inside another, even one with a
//! single thread. It lasts as long as the process, since dropping one inside another would panic.

use std::sync::mpsc;

use tokio::runtime::{Builder, Runtime};

use crate::error::{Error, ErrorKind, Result};
use crate::parallel::PerProcess;

static RUNTIME: PerProcess<Result<Runtime>> = PerProcess::new(|| {
    Ok(Builder::new_multi_thread().thread_name("ebbstore-io").enable_all().build()?)
});

pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    RUNTIME.get().as_ref().map(|runtime| drop(runtime.spawn(work))).map_err(Clone::clone)
}

pub(crate) fn wait_for<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::sync_channel(1);
    spawn(async move { _ = sender.send(work.await) })?;
    receiver.recv().map_err(|_| Error::new(ErrorKind::Io, "the network client has panicked"))
}
