//! Parallel work that is safe to wait for while holding a lock.
//!
//! A rayon thread that waits runs other tasks of its pool meanwhile. In the caller's pool, one of
//! those may be another write to the same collection, which would then block on a lock that its own
//! thread holds. So work done under a lock runs in a pool that callers' tasks never enter. It must
//! take none of the collection's locks itself. Plain reads hold none, and use the caller's pool.

use std::panic::resume_unwind;
use std::sync::LazyLock;
use std::thread;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::Result;

static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    ThreadPoolBuilder::new().thread_name(|number| format!("ebbstore-{number}")).build().ok()
});

/// Runs `work`, and any rayon calls within it, in the engine's own pool.
pub(crate) fn isolated<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let is_on_rayon = rayon::current_thread_index().is_some();
    // A pool of one thread never waits, and asks for a fixed order of I/O.
    if is_on_rayon && rayon::current_num_threads() == 1 {
        return work();
    }
    match &*POOL {
        // Blocking on a plain thread keeps this one from running its own pool's tasks.
        Some(pool) if is_on_rayon && pool.current_thread_index().is_none() => {
            thread::scope(|scope| {
                scope
                    .spawn(|| pool.install(work))
                    .join()
                    .unwrap_or_else(|panic| resume_unwind(panic))
            })
        }
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// Maps items in the engine's own pool, keeping their order.
pub(crate) fn try_map<I: IntoParallelIterator + Send, T: Send>(
    items: I,
    map: impl Fn(I::Item) -> Result<T> + Send + Sync,
) -> Result<Vec<T>> {
    isolated(|| items.into_par_iter().map(map).collect())
}
