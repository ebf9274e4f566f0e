//! What is committed.
//!
//! A [`Version`] is the catalog and the segments after one commit. Each commit is a numbered file
//! that holds an [`Edit`] of the version before, or now and then a checkpoint of the whole.
//! [`Versions`] is a writer's side: it commits, hands out ids, and removes files.

mod catalog;
mod commit;
mod edit;
mod files;
mod garbage;
mod ids;
mod lineage;
mod listing;
mod open;
pub(crate) mod pins;
pub(crate) mod proto;
mod protocol;
mod removal;
mod seat;
pub(crate) mod signals;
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
pub(crate) use lineage::{Lineage, Point, UNNAMED_BRANCH};
pub(crate) use listing::Listing;
pub(crate) use open::{check_occupied, check_vacant};
use protocol::Protocol;
pub(crate) use removal::{destroy, discard_unfinished_import, remove_empty_folders, sync_removals};
pub(crate) use seat::{Claim, Duty, Seat};
pub(crate) use version::Version;

use crate::error::{Error, ErrorKind, Result};
use crate::segment::Store;
use crate::storage::{Lock, Storage};
use crate::wal::LogWriter;

/// The side of a handle that reads, as the side that commits sees it.
pub(crate) trait Follower: Send + Sync {
    /// The newest version, whoever has committed it.
    fn newest(&self) -> Result<Arc<Version>>;

    /// Hears of each of the handle's own commits, in order, before it returns.
    fn committed(&self, version: &Arc<Version>, pin: Option<&Arc<Lock>>);
}

/// The versions of a collection, as a writer holds them. [`seat`] has the order of the locks.
pub(crate) struct Versions {
    store: Arc<Store>,
    protocol: &'static dyn Protocol,
    handle: Option<Arc<dyn Follower>>,
    ids: Mutex<Ids>,
    /// Changed only by the holder of [`Duty::Committing`].
    head: Mutex<Head>,
    /// Set by the first failure after which the files may not be what this writer believes.
    failure: OnceLock<Error>,
    /// Whether opening fenced the last writer out, rather than found it gone. It may then still
    /// add to the log.
    pub has_fenced: bool,
    /// Last, so that it is released last.
    pub seat: Arc<Seat>,
}

impl Versions {
    pub fn storage(&self) -> &dyn Storage {
        &*self.store.storage
    }

    /// The version that it last committed or built on. This waits for any commit that is under way.
    pub fn current(&self) -> Arc<Version> {
        self.head.lock().version.clone()
    }

    /// Tells a handle of the current version, and then of each later one.
    pub fn attach(&mut self, handle: Arc<dyn Follower>) {
        let head = self.head.get_mut();
        handle.committed(&head.version, head.pin.as_ref().map(|pin| &pin.shared));
        self.handle = Some(handle);
    }

    pub fn log_writer(&self) -> Box<dyn LogWriter> {
        self.protocol.log_writer(&self.store.storage)
    }

    /// Whether a write is in no file until the log is synced.
    pub fn stores_log_by_syncing(&self) -> bool {
        !self.protocol.has_locks()
    }

    /// Fails if another writer, or another collection, has taken over. Call it after a write is
    /// stored in the log, and before that is acknowledged. `seen` is any version that it has had.
    pub fn check_still_writer(&self, seen: &Version) -> Result<()> {
        if self.protocol.has_locks() {
            return self.seat.check();
        }
        // The newer commit may be this writer's own.
        match seen.is_newest()? || self.head.lock().version.is_newest()? {
            true => Ok(()),
            false => Err(files::superseded(self.storage())),
        }
    }

    /// Fails, for good, unless a version is the newest of this writer's own collection.
    fn check_is_own(&self, version: &Version) -> Result<()> {
        match version.is_newest()? {
            true => Ok(()),
            false => self.fatal(Err(files::superseded(self.storage()))),
        }
    }

    /// The failure that has ended its writing, if any has.
    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub fn check_usable(&self) -> Result<()> {
        self.seat.check_process()?;
        self.failure().map_or(Ok(()), |cause| {
            let message = format!("the collection must be reopened, after this: {cause}");
            Err(Error::new(ErrorKind::MustReopen, message))
        })
    }

    /// Passes a result on, and refuses all further writes if it is an error.
    pub fn fatal<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| _ = self.failure.set(error.clone()))
    }

    /// As `fatal`, if the error leaves it unknown what the files hold.
    pub fn fatal_if_in_doubt<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(Error::is_in_doubt) {
            self.fatal(result)
        } else {
            self.fatal_if_io(result)
        }
    }

    /// As `fatal`, for work that has changed nothing yet: only a failure of the storage counts.
    /// A shortage is none, and the writer must stay able to end it.
    pub fn fatal_if_io<T>(&self, result: Result<T>) -> Result<T> {
        match &result {
            Err(error) if error.kind() == ErrorKind::Io && !error.is_shortage() => {
                self.fatal(result)
            }
            _ => result,
        }
    }
}
