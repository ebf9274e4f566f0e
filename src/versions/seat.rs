//! A writing handle's place at a collection: its lock, and the duties that it takes turns at.
//!
//! An exclusive handle keeps all other writers out, so its threads need only a mutex for each duty.
//! A shared handle also locks the duty's file, which the system frees if the process dies.
//!
//! # The order of locks
//!
//! Duties are taken in the order of [`Duty`]. Each comes before the next because its holder needs that:
//!
//! | Holder of | Goes on to |
//! |---|---|
//! | `Compacting` | Flush, which starts with the turn |
//! | `Turn` | Flush, if its write turns out too large for the log. A flush therefore gives the turn back and never asks for it again, and one who wants both only *tries* for `Flushing` |
//! | `Flushing` | Remove its files, if it has run out of room |
//! | `Collecting` | Ask which ids are in use, and look at the newest version |
//! | `Committing` | Show the new version |
//!
//! The lock of the ids lies between the last two, since a lease of ids is a commit. After them all
//! come the log's writer, the handle's tail, and then what it shows. A read takes only the last two, and no caller's
//! stream is read under any lock.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::protocol;
use super::signals::{Signals, Word};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::check_cancellation;
use crate::storage::layout::{DUTIES, LOCK};
use crate::storage::{Lock, LockMode, Storage, generation, replaced};

/// A wait starts with the first pause, and doubles it up to the second.
const PAUSES: [Duration; 2] = [Duration::from_micros(20), Duration::from_millis(2)];

/// For how long a look at the lock file vouches for the writes after it. The look takes as long as a small write.
///
/// A writer acknowledges a logged write only if it saw its lock in force less than this before the write
/// ended. Any later writer got its own lock after that look, and waits this long before it reads the
/// log. So it finds every write that was acknowledged.
const LOCK_TERM: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Duty {
    /// Runs compactions or an erasure. Two at once would plan the same work.
    Compacting,
    /// Hands out timestamps, and adds to the log.
    Turn,
    /// Moves writes from the log to segments.
    Flushing,
    /// Removes data files.
    Collecting,
    /// Makes the next version.
    Committing,
}

impl Duty {
    const NAMES: [&str; 5] = ["compacting", "writing", "flushing", "collecting", "committing"];

    pub(super) fn paths() -> [String; 5] {
        Self::NAMES.map(|name| format!("{DUTIES}/{name}"))
    }
}

pub(crate) struct Seat {
    storage: Arc<dyn Storage>,
    pub signals: Signals,
    /// If it is shared, how long it waits for another process.
    patience: Option<Duration>,
    duties: [(Mutex<()>, String); 5],
    /// Whether the lock file had to be made, so that a writer may still have the one that went.
    made_lock: bool,
    /// When it started on the last look that found its lock in force.
    looked_at: Mutex<Option<Instant>>,
    /// That of the process which took it.
    generation: u64,
    /// `None` where nothing can keep writers out.
    lock: Option<Arc<Lock>>,
}

/// A duty, held until this is dropped.
pub(crate) struct Claim<'a> {
    _of_processes: Option<Lock>,
    _of_threads: MutexGuard<'a, ()>,
}

impl Seat {
    /// Keeps all other writers out, where a lock can.
    pub fn exclusive(storage: &Arc<dyn Storage>) -> Result<Self> {
        Self::take(storage, None)
    }

    /// With `patience`, the seat is one of any number that are shared.
    pub fn take(storage: &Arc<dyn Storage>, patience: Option<Duration>) -> Result<Self> {
        let mode = if patience.is_some() { LockMode::Shared } else { LockMode::Exclusive };
        let (lock, made_lock, words) = match protocol::of(&**storage).has_locks() {
            true => {
                let (lock, made_lock) = lock_file(&**storage, LOCK, mode)?;
                let lock = lock.ok_or_else(|| refusal(&**storage, mode))?;
                std::thread::sleep(LOCK_TERM);
                // An exclusive handle can do without, as it must on a full disk.
                let words = storage.shared_words(true);
                (
                    Some(Arc::new(lock)),
                    made_lock,
                    if patience.is_some() { words? } else { words.unwrap_or(None) },
                )
            }
            false => (None, false, None),
        };
        if patience.is_some() && words.is_none() {
            let message = "handles are shared through locks and memory, which takes a mapped \
                folder on one Unix machine; a bucket has one writer at a time";
            return Err(Error::unsupported(message).in_file(storage.describe("")));
        }
        let signals = Signals::new(words);
        if patience.is_none() {
            signals.end_log_change();
            [Word::NextKey, Word::LastUpdate, Word::Answered]
                .into_iter()
                .for_each(|word| signals.set(word, 0));
        }
        signals.word(Word::Opener).store(std::process::id().into(), SeqCst);
        let duties = Duty::paths().map(|path| (Mutex::new(()), path));
        let (looked_at, generation) = (Mutex::default(), generation());
        Ok(Self {
            storage: storage.clone(),
            signals,
            patience,
            duties,
            made_lock,
            looked_at,
            generation,
            lock,
        })
    }

    pub fn is_shared(&self) -> bool {
        self.patience.is_some()
    }

    /// Whether an earlier writer may be alive, and unaware of this one.
    pub(super) fn must_fence(&self) -> bool {
        self.lock.is_none() || self.made_lock
    }

    pub fn lock(&self) -> Weak<Lock> {
        self.lock.as_ref().map_or_else(Weak::new, Arc::downgrade)
    }

    /// Fails if its lock keeps nobody out any more.
    pub fn check(&self) -> Result<()> {
        match &self.lock {
            Some(lock) if !self.storage.is_in_force(lock)? => Err(replaced(&*self.storage)),
            _ => Ok(()),
        }
    }

    /// Fails if a write that has just been added to the log may be missed by another writer.
    pub fn check_after_append(&self) -> Result<()> {
        let (mut looked_at, now) = (self.looked_at.lock(), Instant::now());
        if looked_at.is_none_or(|then| now - then >= LOCK_TERM) {
            self.check()?;
            *looked_at = Some(now);
        }
        Ok(())
    }

    /// Fails in a child of `fork`, whose appends would land on those of its parent.
    pub fn check_process(&self) -> Result<()> {
        if self.generation == generation() { Ok(()) } else { Err(replaced(&*self.storage)) }
    }

    /// Waits for its own threads for as long as they take, and for another process up to a limit.
    pub fn claim(&self, duty: Duty) -> Result<Claim<'_>> {
        let Some(patience) = self.patience else {
            return Ok(Claim {
                _of_processes: None,
                _of_threads: self.duties[duty as usize].0.lock(),
            });
        };
        let (mut since, mut pause) = (Instant::now(), PAUSES[0]);
        let (threads, mut pulse) =
            (self.duties[duty as usize].0.lock(), self.signals.get(Word::Pulse));
        loop {
            if let Some(lock) = self.lock_duty(duty)? {
                return Ok(Claim { _of_processes: Some(lock), _of_threads: threads });
            }
            // A compaction may take long, so only one that stands still runs out of time.
            if duty == Duty::Compacting && pulse != self.signals.get(Word::Pulse) {
                (since, pulse) = (Instant::now(), self.signals.get(Word::Pulse));
            }
            if since.elapsed() >= patience {
                return Err(self.timed_out(duty, patience));
            }
            check_cancellation()?;
            std::thread::sleep(pause);
            pause = (pause * 2).min(PAUSES[1]);
        }
    }

    /// `None` if anybody has it.
    pub fn try_claim(&self, duty: Duty) -> Result<Option<Claim<'_>>> {
        let Some(threads) = self.duties[duty as usize].0.try_lock() else { return Ok(None) };
        let processes = if self.is_shared() { self.lock_duty(duty)? } else { None };
        let is_free = processes.is_some() || !self.is_shared();
        Ok(is_free.then_some(Claim { _of_processes: processes, _of_threads: threads }))
    }

    fn lock_duty(&self, duty: Duty) -> Result<Option<Lock>> {
        let path = &self.duties[duty as usize].1;
        let lock = match self.storage.lock(path, LockMode::Exclusive) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.check()?;
                lock_file(&*self.storage, path, LockMode::Exclusive)?.0
            }
            locked => locked?,
        };
        let holder = self.signals.after(Word::Opener, 1 + duty as usize);
        Ok(lock.inspect(|_| holder.store(std::process::id().into(), SeqCst)))
    }

    fn timed_out(&self, duty: Duty, patience: Duration) -> Error {
        let holder = self.signals.after(Word::Opener, 1 + duty as usize).load(SeqCst);
        let message = format!(
            "process {holder} is still {} after {patience:?}; if it is stopped, continue it or end it",
            Duty::NAMES[duty as usize]
        );
        Error::new(ErrorKind::TimedOut, message).in_file(self.storage.describe(""))
    }
}

/// Locks a file, and tells whether it had to be made.
fn lock_file(storage: &dyn Storage, path: &str, mode: LockMode) -> Result<(Option<Lock>, bool)> {
    let is_new = match storage.write(path, &[]) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        written => written.is_ok(),
    };
    Ok((storage.lock(path, mode)?, is_new))
}

fn refusal(storage: &dyn Storage, wanted: LockMode) -> Error {
    let opener = storage.shared_words(false).ok().flatten();
    let opener = opener.map(|words| Signals::new(Some(words)).get(Word::Opener));
    let opener =
        opener.filter(|&id| id != 0).map(|id| format!(" (process {id})")).unwrap_or_default();
    let is_shared = wanted == LockMode::Exclusive
        && storage.lock(LOCK, LockMode::Shared).is_ok_and(|lock| lock.is_some());
    let (holder, advice) = match is_shared {
        true => {
            ("shared handles have the collection open, the last of them", "open it as shared too")
        }
        false => ("another writer has the collection open", "close it"),
    };
    let message = format!(
        "{holder}{opener}; {advice}, open read-only, or wait for it (`--wait`, or a lock time-out)"
    );
    Error::new(ErrorKind::Locked, message).in_file(storage.describe(""))
}
