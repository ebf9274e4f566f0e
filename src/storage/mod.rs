//! The trait that all I/O goes through, and its back ends.
//!
//! Most programs never name these: [`Collection::open`](crate::Collection::open) takes a folder.

mod handled;
pub(crate) mod layout;
mod local;
mod location;
mod map;
#[cfg(feature = "object-store")]
pub(crate) mod object;
mod syncer;

use std::any::Any;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

pub use bytes::Bytes;
pub(crate) use handled::{Handled, Requests, replaced};
pub use local::LocalStorage;
pub(crate) use local::generation;
pub use location::Location;
#[cfg(feature = "object-store")]
pub use object::ObjectOptions;
#[cfg(feature = "object-store")]
pub use object_store;
pub(crate) use syncer::{Syncer, ancestors, sync_ancestors};

use crate::error::{Error, Result};
use crate::parallel;

/// A tree of files that are written once.
///
/// Paths are relative, with `/` between their parts; the root folder is `""`. Folders come and go
/// with the files in them. A missing file is [`NotFound`](crate::ErrorKind::NotFound).
///
/// The engine assumes no more than POSIX promises: a crash may lose or tear any content not yet
/// synced by [`sync_file`](Self::sync_file), and undo any creation or removal in a folder not yet
/// synced by [`sync_folder`](Self::sync_folder).
pub trait Storage: Debug + Send + Sync {
    /// How messages name a file.
    fn describe(&self, path: &str) -> String;

    /// The path or URL under which another process opens the same files, if there is one.
    fn shared_name(&self) -> Option<String> {
        None
    }

    /// Copies a whole file into memory.
    fn read(&self, path: &str) -> Result<Bytes>;

    /// Copies a file into memory from an offset on; nothing if the file ends before it.
    fn read_from(&self, path: &str, offset: u64) -> Result<Bytes> {
        let whole = self.read(path)?;
        Ok(whole.slice(usize::try_from(offset).unwrap_or(usize::MAX).min(whole.len())..))
    }

    /// Copies some ranges of a finished file into memory, one answer for each. An answer is short if
    /// the file ends before its range does. Returns `None`, for every file, to have them
    /// [read](Self::read) whole instead.
    ///
    /// Reading a few rows asks for a few small ranges, in ascending order, unless the file is mapped.
    fn read_ranges(&self, _path: &str, _ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        Ok(None)
    }

    /// Maps a finished file, or returns `None` to have it [read](Self::read) instead.
    fn map(&self, _path: &str) -> Result<Option<Bytes>> {
        Ok(None)
    }

    /// Creates a file from its parts, or fails with
    /// [`AlreadyExists`](crate::ErrorKind::AlreadyExists).
    fn write(&self, path: &str, parts: &[Bytes]) -> Result<()>;

    /// As [`write`](Self::write), but nobody sees the file in part, not even after a crash.
    fn publish(&self, path: &str, content: Bytes) -> Result<()>;

    /// Makes a file's content durable.
    fn sync_file(&self, path: &str) -> Result<()>;

    /// Makes the names in a folder durable.
    fn sync_folder(&self, folder: &str) -> Result<()>;

    /// The path and size of every file under a folder, at any depth and in any order. A missing
    /// folder has none.
    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>>;

    /// The paths of the files directly in a folder that sort after the path `after`, in any order.
    /// The engine finds the newest commit this way, so it is worth making cheaper than a
    /// [`list`](Self::list).
    fn list_after(&self, folder: &str, after: &str) -> Result<Vec<String>> {
        let paths = self.list(folder)?.into_iter().map(|(path, _)| path);
        Ok(paths.filter(|path| path.as_str() > after && is_directly_in(folder, path)).collect())
    }

    /// Removes a file. It is no error if there is none.
    fn remove(&self, path: &str) -> Result<()>;

    /// Removes files, in any order.
    fn remove_all(&self, paths: &[String]) -> Result<()> {
        paths.iter().try_for_each(|path| self.remove(path))
    }

    /// Locks an existing file without waiting, or returns `None` if a conflicting lock is held.
    /// Locks conflict within a process as they do between processes, and end with their holder.
    ///
    /// On an object store an exclusive lock need only show that no shared one was held before it.
    fn lock(&self, path: &str, mode: LockMode) -> Result<Option<Lock>>;

    /// Whether a [lock](Self::lock) still keeps others out. It does not once its file has been
    /// removed or replaced. A writer asks at each write, so this should be cheap.
    fn is_in_force(&self, _lock: &Lock) -> Result<bool> {
        Ok(true)
    }

    /// Memory that every process with this collection open sees, and that starts as zeros. With
    /// `None`, the collection cannot be [shared](crate::Options::shared). A reader does not
    /// `may_allocate`, and gets it only if a writer has had it.
    fn shared_words(&self, _may_allocate: bool) -> Result<Option<SharedWords>> {
        Ok(None)
    }

    /// The room that is left, if it is known. Work in the background then leaves some for writes.
    fn free_bytes(&self) -> Option<u64> {
        None
    }

    /// Whether this is an object store: files cannot grow, and a stalled writer cannot be told
    /// from a dead one. A new writer then fences out the old one rather than taking a lock, and
    /// [`open_log`](Self::open_log) is never called.
    fn is_object_store(&self) -> bool {
        false
    }

    /// Opens a write-ahead log file, the one kind that changes, creating it if need be.
    /// A storage that takes writes needs this, unless it [is an object store](Self::is_object_store).
    fn open_log(&self, path: &str) -> Result<Box<dyn LogFile>> {
        Err(Error::unsupported("this storage cannot append").in_file(self.describe(path)))
    }
}

/// Maps items to something that waits on a storage, many at once, keeping their order.
pub(crate) fn try_each<I: Sync, T: Send>(
    storage: &dyn Storage,
    items: &[I],
    action: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    match storage.is_object_store() && items.len() > 1 {
        true => parallel::on_network(|| parallel::try_map(items, &action)),
        false => parallel::try_on_disk(items, action),
    }
}

/// Runs two things that wait on a storage: at once on an object store, and elsewhere in order.
pub(crate) fn both<A: Send, B: Send>(
    storage: &dyn Storage,
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> (A, B) {
    match storage.is_object_store() {
        true => parallel::on_network(|| parallel::join(first, second)),
        false => (first(), second()),
    }
}

/// A number above zero that no other call, on any machine, is likely to return. Each comes from
/// the operating system, since a fork would copy any seed.
pub(crate) fn random_id() -> u64 {
    let seeded = || ahash::RandomState::new().hash_one((std::process::id(), Instant::now()));
    getrandom::u64().unwrap_or_else(|_| seeded()).max(1)
}

fn is_directly_in(folder: &str, path: &str) -> bool {
    path.rsplit_once('/').map_or("", |(parent, _)| parent) == folder
}

/// An open write-ahead log file.
pub trait LogFile: Send {
    /// Writes at an offset that is not past the end.
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()>;

    /// Cuts the file to this length.
    fn truncate(&mut self, length: u64) -> Result<()>;

    /// Makes the content and the length durable.
    fn sync(&mut self) -> Result<()>;
}

/// Which other locks a lock can stand beside.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum LockMode {
    /// Other shared ones.
    Shared,
    /// None.
    Exclusive,
}

/// A lock, held until this value is dropped.
pub type Lock = Box<dyn Any + Send + Sync>;

/// What [`Storage::shared_words`] gives.
pub type SharedWords = Arc<dyn AsRef<[AtomicU64; 32]> + Send + Sync>;
pub(crate) type Words = [AtomicU64; 32];
