//! What is committed.
//!
//! A [`Version`] is the catalog and the segments after one commit. Each commit is a numbered file
//! that holds an [`Edit`] of the version before, or now and then a checkpoint of the whole.
//! [`Versions`] is the writer's side: it alone commits, hands out ids, and removes files.

mod catalog;
mod commit;
mod edit;
mod files;
mod garbage;
mod ids;
mod listing;
mod open;
pub(crate) mod pins;
pub(crate) mod proto;
mod protocol;
mod version;

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

pub use catalog::DEFAULT_PARTITION;
pub(crate) use catalog::{BackupSource, Catalog, DEFAULT_PARTITION_ID};
pub(crate) use commit::Commit;
use commit::Head;
pub(crate) use edit::{Edit, Manifest};
pub(crate) use files::{has_collection_files, newest_number, read_file, stale_manifest};
pub use garbage::Freed;
use ids::Ids;
pub(crate) use ids::WriteJob;
pub(crate) use listing::Listing;
pub(crate) use open::{discard_unfinished_import, lock_for_writing};
use protocol::Protocol;
pub(crate) use version::Version;

use crate::error::{Error, ErrorKind, Result};
use crate::segment::Store;
use crate::storage::{Lock, Storage};
use crate::wal::{LogPosition, LogWriter};

/// Hears of each new version and its pin, in order, before the commit returns.
type Listener = Box<dyn Fn(&Arc<Version>, &Arc<Lock>) + Send + Sync>;

/// The versions of a collection, as its one writer holds them.
///
/// Locks are taken in the order of the fields.
pub(crate) struct Versions {
    store: Arc<Store>,
    protocol: &'static dyn Protocol,
    listener: Option<Listener>,
    /// Its holder alone removes data files.
    collecting: Mutex<()>,
    ids: Mutex<Ids>,
    /// Its holder alone commits.
    head: Mutex<Head>,
    /// Set by the first failure after which the files may not be what this writer believes.
    failure: OnceLock<Error>,
    /// Keeps other writers out, where a lock can. Last, so that it is released last.
    lock: Option<Lock>,
}

impl Versions {
    pub fn storage(&self) -> &dyn Storage {
        &*self.store.storage
    }

    /// The newest version. This waits for any commit that is under way.
    pub fn current(&self) -> Arc<Version> {
        self.head.lock().version.clone()
    }

    /// Waits for any commit that is under way, and keeps the next one waiting.
    pub fn pause_commits(&self) -> impl Drop {
        self.head.lock()
    }

    /// Tells `listener` of the current version, and then of each later one.
    pub fn announce_to(
        &mut self,
        listener: impl Fn(&Arc<Version>, &Arc<Lock>) + Send + Sync + 'static,
    ) {
        let head = self.head.get_mut();
        listener(&head.version, &head.pin);
        self.listener = Some(Box::new(listener));
    }

    /// The write-ahead log, going on from where its replay ended.
    pub fn resume_log(&self, end: LogPosition) -> Result<Box<dyn LogWriter>> {
        self.protocol.resume_log(self.store.storage.clone(), end)
    }

    /// Fails if another writer has taken over. Call it after a write is stored in the log, and
    /// before that is acknowledged. `seen` is the number of any version that this writer has had.
    pub fn check_still_writer(&self, seen: u64) -> Result<()> {
        if self.protocol.is_still_writer(self.storage(), seen)? {
            return Ok(());
        }
        // The newer commit may be this writer's own.
        let head = self.head.lock();
        match self.protocol.is_still_writer(self.storage(), head.version.number())? {
            true => Ok(()),
            false => Err(files::superseded(self.storage())),
        }
    }

    pub fn check_usable(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| {
            let message = format!("the collection must be reopened, after this: {cause}");
            Err(Error::new(ErrorKind::MustReopen, message))
        })
    }

    /// Passes a result on, and refuses all further writes if it is an error.
    pub fn fatal<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| _ = self.failure.set(error.clone()))
    }

    /// As `fatal`, for work that has changed nothing yet: only a failure of the storage counts.
    /// A full disk is none: the writer must stay able to make room.
    pub fn fatal_if_io<T>(&self, result: Result<T>) -> Result<T> {
        match &result {
            Err(error) if error.kind() == ErrorKind::Io && !error.is_disk_full() => {
                self.fatal(result)
            }
            _ => result,
        }
    }
}
