//! Locks on files, which end with their holder even if it has forked.
//!
//! A `flock` belongs to an open file, and a child of `fork` shares its parent's open files. Left
//! alone, the child would keep each lock after the parent's death, or release it by dropping its
//! copy. So the locked files lie in one table, which a child empties before `fork` returns.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::FileId;
use crate::storage::LockMode;

static TABLE: Mutex<Table> = Mutex::new(Table { files: Vec::new(), forks: 0 });
static GENERATION: AtomicU64 = AtomicU64::new(0);

/// How many forks lie between this process and the first that locked a file.
pub(crate) fn generation() -> u64 {
    GENERATION.load(Relaxed)
}

struct Table {
    files: Vec<Option<File>>,
    /// How often this process has forked.
    forks: u64,
}

/// It is std's mutex, since `parking_lot`'s keeps its waiters where a child would find them.
fn table() -> MutexGuard<'static, Table> {
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct FileLock {
    slot: usize,
    generation: u64,
    path: PathBuf,
    id: FileId,
}

impl FileLock {
    /// `None` if a conflicting lock is held.
    pub fn try_new(path: &Path, mode: LockMode) -> io::Result<Option<Self>> {
        #[cfg(unix)]
        forking::watch();
        loop {
            let forks = table().forks;
            let file = open(path, mode)?;
            let id = FileId::of(&file.metadata()?);
            let mut table = table();
            // A child that was forked just now has this file open, and does not know it.
            if table.forks != forks {
                continue;
            }
            let attempt = match mode {
                LockMode::Shared => file.try_lock_shared(),
                LockMode::Exclusive => file.try_lock(),
            };
            match attempt {
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(error)) => return Err(error),
            }
            let slot = table.files.iter().rposition(Option::is_none).unwrap_or(table.files.len());
            match table.files.get_mut(slot) {
                Some(free) => *free = Some(file),
                None => table.files.push(Some(file)),
            }
            return Ok(Some(Self { slot, generation: generation(), path: path.into(), id }));
        }
    }

    /// Whether this process holds it, on the file that has its path now.
    pub fn is_in_force(&self) -> io::Result<bool> {
        let found = super::unless_missing(fs::metadata(&self.path))?;
        let is_in_place = found.is_some_and(|found| FileId::of(&found) == self.id);
        Ok(is_in_place && generation() == self.generation)
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        let mut table = table();
        if generation() == self.generation
            && let Some(file) = table.files.get_mut(self.slot).and_then(Option::take)
        {
            // Closing alone would leave the lock with a child that is about to run another program.
            _ = file.unlock();
        }
    }
}

/// NFS grants an exclusive lock only on a file that is open for writing. Other file systems grant
/// it anyway, which serves for a file that the caller may only read.
fn open(path: &Path, mode: LockMode) -> io::Result<File> {
    let for_writing =
        (mode == LockMode::Exclusive).then(|| OpenOptions::new().read(true).write(true).open(path));
    for_writing.and_then(Result::ok).map_or_else(|| File::open(path), Ok)
}

#[cfg(unix)]
mod forking {
    use std::cell::RefCell;
    use std::sync::{MutexGuard, Once};

    use super::{GENERATION, Relaxed, Table, table};

    thread_local! {
        /// Keeps the table still from just before a fork until just after it.
        static HELD: RefCell<Option<MutexGuard<'static, Table>>> = const { RefCell::new(None) };
    }

    #[expect(unsafe_code)]
    pub fn watch() {
        static REGISTERED: Once = Once::new();
        // SAFETY: the handlers are plain functions that never unwind. The child's takes no lock
        // and allocates nothing: it closes files, and releases a mutex that its own thread holds.
        REGISTERED.call_once(|| unsafe {
            libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
        });
    }

    extern "C" fn before() {
        let mut table = table();
        table.forks += 1;
        _ = HELD.try_with(|held| held.replace(Some(table)));
    }

    extern "C" fn in_parent() {
        _ = HELD.try_with(RefCell::take);
    }

    extern "C" fn in_child() {
        if let Ok(Some(mut table)) = HELD.try_with(RefCell::take) {
            GENERATION.fetch_add(1, Relaxed);
            table.files.clear();
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn an_exclusive_lock_is_taken_on_a_file_that_is_open_for_writing() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(open(file.path(), LockMode::Exclusive).unwrap().write(b"x").is_ok());
        assert!(open(file.path(), LockMode::Shared).unwrap().write(b"x").is_err());
    }
}
