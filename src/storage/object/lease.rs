//! Shared locks as leases: empty objects that their holder renews, and that lapse if it dies.
//!
//! An exclusive lock only looks for leases, and keeps nobody out afterwards. That is enough, since
//! a pin on manifest `v` counts only if no commit has replaced its segments once the lease is stored:
//!
//! 1. The reader stores its lease, and then lists the manifests.
//! 2. The collector commits such a change, and then lists the leases.
//!
//! Each writes before it reads, and listings are strongly consistent, so at least one sees what the
//! other wrote. Either the reader starts again from that commit, or the collector spares `v`.
//!
//! Age is judged by the store's clock alone. A holder that is cut off for a whole term may lose its
//! files. Its reads then fail; they cannot go wrong, because no path is ever used twice.

use std::collections::HashMap;
use std::sync::{Arc, Once};
use std::time::Duration;

use object_store::Error::{NotImplemented, NotSupported, PermissionDenied, Unauthenticated};
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::bucket::{Bucket, Object, token};
use super::{ObjectStorage, runtime};
use crate::error::Result;
use crate::storage::Lock;

/// A lease is `lease/{locked path}/{holder}-{token}-{term in milliseconds}`.
pub(super) const FOLDER: &str = "lease/";
/// Created once, and ever after refused, which shows that the store refuses overwrites.
pub(super) const PROBE: &str = "lease/probe";
/// Reading the store's clock takes a lease on this, under a new name each time: some services allow
/// one write a second to a name. If it is not removed, it lapses like any other.
const CLOCK: &str = "clock";

const RENEWALS_PER_TERM: u32 = 4;
/// How long closing waits for leases to be removed. Any that are left will lapse.
const CLOSING_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Leases {
    holder: String,
    term: Duration,
    own: Arc<Own>,
    warned: Once,
}

/// Shared by the storage and its locks.
#[derive(Default)]
struct Own {
    /// How many locks are held on each path.
    held: Mutex<HashMap<String, usize>>,
    stored: Arc<Stored>,
}

/// The lease objects that have yet to be removed.
#[derive(Default)]
struct Stored {
    count: Mutex<usize>,
    fell: Condvar,
}

/// While the storage is open, dropping this does not wait for the network.
struct Held {
    /// First, so that removal has begun by the time that `own` waits for it.
    _ends_renewal: oneshot::Sender<()>,
    own: Arc<Own>,
    path: String,
}

impl Leases {
    pub fn new(term: Duration) -> Self {
        Self { holder: token(), term, own: Arc::default(), warned: Once::new() }
    }

    fn new_name(&self, path: &str) -> String {
        format!("{FOLDER}{path}/{}-{}-{}", self.holder, token(), self.term.as_millis())
    }

    pub fn take(&self, storage: &ObjectStorage, path: &str) -> Result<Lock> {
        let (sender, released) = oneshot::channel();
        *self.own.held.lock().entry(path.to_owned()).or_default() += 1;
        let held = Held { own: self.own.clone(), path: path.to_owned(), _ends_renewal: sender };

        let lease = self.new_name(path);
        let is_stored =
            storage.request(&lease, async |bucket, lease| match bucket.touch(&lease).await {
                Err(PermissionDenied { .. } | Unauthenticated { .. }) => Ok(false),
                Err(NotImplemented { .. } | NotSupported { .. }) => Ok(false),
                answer => answer.map(|()| true),
            })?;
        if is_stored {
            let (bucket, stored, term) =
                (storage.bucket.clone(), self.own.stored.clone(), self.term);
            *stored.count.lock() += 1;
            runtime::spawn(async move {
                keep_until(&bucket, lease, term, released).await;
                *stored.count.lock() -= 1;
                stored.fell.notify_all();
            })?;
        } else {
            self.warned.call_once(|| {
                tracing::warn!("no lease can be written, so a long read may lose its files");
            });
        }
        Ok(Box::new(held))
    }

    /// Whether anybody holds a lock on a path. Lapsed leases are removed on the way.
    pub fn is_held(&self, storage: &ObjectStorage, path: &str) -> Result<bool> {
        if self.own.held.lock().contains_key(path) {
            return Ok(true);
        }
        let (holder, wanted) = (self.holder.clone(), format!("{FOLDER}{path}/"));
        let clock = self.new_name(CLOCK);
        storage.request(FOLDER, async move |bucket, folder| {
            let mut leases = bucket.list(&folder, None).await?;
            leases.retain(|lease| lease.path != PROBE && !lease.path.contains(&holder));
            if leases.is_empty() {
                return Ok(false);
            }
            let now = bucket.now(&clock).await?;
            let (live, lapsed): (Vec<_>, Vec<_>) =
                leases.into_iter().partition(|l| is_live(l, now));
            // A holder that renews at this very moment loses its lease, but it had been too late.
            let done: Vec<_> = lapsed.into_iter().map(|lease| lease.path).chain([clock]).collect();
            bucket.remove(&done).await?;
            Ok(live.iter().any(|lease| lease.path.starts_with(&wanted)))
        })
    }
}

/// An object that is no lease counts as live, so that it is left alone.
fn is_live(lease: &Object, now: i64) -> bool {
    let term = lease.path.rsplit_once('-').and_then(|(_, term)| term.parse().ok());
    term.is_none_or(|term| now <= lease.written_at.saturating_add(term))
}

async fn keep_until(
    bucket: &Bucket,
    lease: String,
    term: Duration,
    mut released: oneshot::Receiver<()>,
) {
    let interval = term / RENEWALS_PER_TERM;
    while timeout(interval, &mut released).await.is_err() {
        // A request that hangs must not use up the term.
        if !matches!(timeout(interval, bucket.touch(&lease)).await, Ok(Ok(()))) {
            tracing::warn!(lease, "a lease was not renewed");
        }
    }
    if bucket.remove(&[lease]).await.is_err() {
        tracing::debug!("a lease is left to lapse");
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut held = self.own.held.lock();
        match held.get_mut(&self.path) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = held.remove(&self.path),
        }
    }
}

/// The process may be about to exit, which would leave its leases behind for a term.
impl Drop for Own {
    fn drop(&mut self) {
        let Stored { count, fell } = &*self.stored;
        fell.wait_while_for(&mut count.lock(), |count| *count > 0, CLOSING_WAIT);
    }
}
