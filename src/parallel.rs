//! Parallel work that is safe to wait for while holding a lock.
//!
//! A rayon thread that waits runs other tasks of its pool meanwhile. In the caller's pool, one of
//! those may be another write to the same collection, which would then block on a lock that its own
//! thread holds. So work done under a lock runs in a pool that callers' tasks never enter. It must
//! take none of the collection's locks itself. Plain reads hold none, and use the caller's pool.

use std::cell::Cell;
use std::panic::resume_unwind;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::Result;

/// Syncs and removals wait on the disk, not the processor, and the disk serves many at once.
pub(crate) const DISK_THREADS: usize = 32;

static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    ThreadPoolBuilder::new().thread_name(|number| format!("ebbstore-{number}")).build().ok()
});

/// A thread that waits for an object store has one request in flight, so there are this many
/// whatever the number of cores.
const NETWORK_THREADS: usize = 64;

/// Its tasks take none of the collection's locks either.
static NETWORK_POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let threads = thread::available_parallelism().map_or(0, usize::from).max(NETWORK_THREADS);
    let name = |number| format!("ebbstore-net-{number}");
    ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(name)
        .start_handler(|_| IS_ON_NETWORK.set(true))
        .build()
        .ok()
});

thread_local! {
    static IS_ON_NETWORK: Cell<bool> = const { Cell::new(false) };
}

/// Whether the caller is in a pool of one thread, which never waits, and so asks for a fixed order
/// of I/O.
pub(crate) fn is_serial() -> bool {
    rayon::current_thread_index().is_some() && rayon::current_num_threads() == 1
}

/// Whether the caller runs within [`on_network`].
pub(crate) fn is_on_network() -> bool {
    IS_ON_NETWORK.get()
}

/// Runs `work`, and any rayon calls within it, in the engine's own pool.
pub(crate) fn isolated<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    install(&POOL, work)
}

/// As [`isolated`], in a pool with threads enough to keep an object store busy.
pub(crate) fn on_network<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    install(&NETWORK_POOL, work)
}

fn install<T: Send>(pool: &LazyLock<Option<ThreadPool>>, work: impl FnOnce() -> T + Send) -> T {
    // The engine's pool waits for the network's, so that must never wait for it in turn.
    if is_serial() || is_on_network() {
        return work();
    }
    let is_on_rayon = rayon::current_thread_index().is_some();
    match &**pool {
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

/// Maps items to something that waits on the storage, many at once, keeping their order.
pub(crate) fn try_on_disk<I: Sync, T: Send>(
    items: &[I],
    action: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let taken = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let done = taken.map_while(|at| Some(action(items.get(at)?).map(|value| (at, value))));
        done.collect::<Result<Vec<_>>>()
    };
    let shares = thread::scope(|scope| {
        let helpers = if is_serial() { 0 } else { DISK_THREADS.min(items.len() / 4) };
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
        let helpers: Vec<_> = (0..helpers).filter_map(spawn).collect();
        let own = work();
        let others =
            helpers.into_iter().map(|h| h.join().unwrap_or_else(|panic| resume_unwind(panic)));
        [own].into_iter().chain(others).collect::<Result<Vec<_>>>()
    })?;
    let mut done: Vec<_> = shares.into_iter().flatten().collect();
    done.sort_unstable_by_key(|(at, _)| *at);
    Ok(done.into_iter().map(|(_, value)| value).collect())
}
