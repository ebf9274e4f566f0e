//! Running long work so that Ctrl-C stops it, and a progress bar shows it.

use std::panic::resume_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use ebbstore::Cancellation;
use pyo3::prelude::*;

use crate::callbacks::call_python;
use crate::errors::Result;

const TICK: Duration = Duration::from_millis(50);

/// How much of some work is done, and of how much. A total of 0 is unknown.
#[derive(Clone, Default)]
pub struct Meter(Arc<[AtomicU64; 2]>);

impl Meter {
    pub fn set(&self, done: u64, total: u64) {
        self.0[0].store(done, Relaxed);
        self.0[1].store(total, Relaxed);
    }

    fn read(&self) -> (u64, u64) {
        (self.0[0].load(Relaxed), self.0[1].load(Relaxed))
    }
}

/// A Python function that is told what a [`Meter`] reads, now and then.
pub type Bar = Option<Py<PyAny>>;

/// Runs Python's signal handlers and the bar. The caller has released the GIL.
pub fn tick(bar: &Bar, progress: (u64, u64)) -> PyResult<()> {
    call_python(|py| {
        py.check_signals()?;
        bar.iter().try_for_each(|bar| bar.call1(py, progress).map(drop))
    })
}

/// As [`watched`], without a bar.
pub fn interruptible<T: Send>(
    py: Python<'_>,
    work: impl FnOnce() -> ebbstore::Result<T> + Send,
) -> Result<T> {
    watched(py, &None, |_| work())
}

/// Python runs its signal handlers only on the main thread, and only when asked to. So `work` gets
/// another thread, and this one keeps asking. If a handler raises, the work is cancelled and awaited.
pub fn watched<T: Send>(
    py: Python<'_>,
    bar: &Bar,
    work: impl FnOnce(Meter) -> ebbstore::Result<T> + Send,
) -> Result<T> {
    let (cancellation, meter) = (Cancellation::new(), Meter::default());
    py.detach(|| {
        thread::scope(|threads| {
            let (running, ended) = mpsc::channel::<()>();
            let work = || {
                let _running = running;
                cancellation.run(|| work(meter.clone()))
            };
            let worker = thread::Builder::new().spawn_scoped(threads, work).map_err(PyErr::from)?;
            let mut ticked = Ok(());
            while ticked.is_ok() && ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout)
            {
                ticked = tick(bar, meter.read()).inspect_err(|_| cancellation.cancel());
            }
            let result = worker.join().unwrap_or_else(|panic| resume_unwind(panic));
            ticked?;
            Ok(result?)
        })
    })
}
