//! Stopping long work from another thread.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::error::{Error, ErrorKind, Result};

/// Lets another thread stop long work: a count, scan or search, a large write or one by filter, a
/// compaction, an erasure, a backup, a verification, an import or an export. Clones share one signal.
///
/// Such work then fails with [`ErrorKind::Cancelled`] once the chunks in hand are done. The handle
/// stays usable, and a write is still all or nothing. A flush or a commit that has begun is finished.
///
/// ```
/// # use ebbstore::arrow::array::{RecordBatch, create_array};
/// use ebbstore::{Cancellation, Collection, DataType, ErrorKind, Field, Filter, Schema};
///
/// # let folder = tempfile::tempdir()?;
/// # let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
/// # let collection = Collection::create(&folder, &schema)?;
/// # collection.insert(&RecordBatch::try_from_iter([("id", create_array!(Int64, [1, 2]) as _)])?)?;
/// let query = collection.snapshot()?.query().filter(Filter::parse("id > 1")?);
/// let cancellation = Cancellation::new();
/// assert_eq!(cancellation.run(|| query.count())?, 1);
///
/// cancellation.cancel();
/// assert_eq!(cancellation.run(|| query.count()).unwrap_err().kind(), ErrorKind::Cancelled);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Cancellation(Arc<AtomicBool>);

impl Cancellation {
    /// One that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stops the work that it runs, now and later.
    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    /// Calls `work`. What that asks of this crate on the same thread can be cancelled.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        Scope(Some(self.clone())).enter(work)
    }
}

thread_local! {
    static CURRENT: RefCell<Scope> = const { RefCell::new(Scope(None)) };
}

/// The cancellation that some work runs under. A pool's thread takes turns at the tasks of many
/// callers, so each task enters the scope of its own.
#[derive(Clone)]
pub(super) struct Scope(Option<Cancellation>);

impl Scope {
    pub fn current() -> Self {
        CURRENT.with_borrow(Self::clone)
    }

    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _outer = Restore(CURRENT.replace(self.clone()));
        work()
    }
}

/// Puts a scope back, even after a panic.
struct Restore(Scope);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(Scope(self.0.0.take()));
    }
}

/// Runs work that must not stop halfway, or that tidies up after work that did.
pub(crate) fn uncancellable<T>(work: impl FnOnce() -> T) -> T {
    Scope(None).enter(work)
}

/// Fails if the caller's work has been cancelled.
pub(crate) fn check_cancellation() -> Result<()> {
    match CURRENT.with_borrow(|Scope(own)| own.as_ref().is_some_and(|own| own.0.load(Relaxed))) {
        true => Err(Error::new(ErrorKind::Cancelled, "cancelled")),
        false => Ok(()),
    }
}
