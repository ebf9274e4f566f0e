//! Making a job's files durable while it goes on writing more.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::Storage;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::{DISK_THREADS, is_serial};

enum Target {
    File(String),
    Folder(String),
}

impl Target {
    fn sync(&self, storage: &dyn Storage) -> Result<()> {
        match self {
            Self::File(path) => storage.sync_file(path),
            Self::Folder(path) => storage.sync_folder(path),
        }
    }
}

/// Syncs files in the background as they are handed over, and their folders at the end.
pub(crate) struct Syncer {
    storage: Arc<dyn Storage>,
    batch: Mutex<Option<Batch>>,
}

struct Batch {
    sender: Sender<Target>,
    receiver: Arc<Mutex<Receiver<Target>>>,
    workers: Vec<JoinHandle<Result<()>>>,
    folders: BTreeSet<String>,
}

impl Syncer {
    pub fn new(storage: Arc<dyn Storage>) -> Self {
        Self { storage, batch: Mutex::new(None) }
    }

    /// Starts to make a finished file durable.
    pub fn add(&self, path: String) {
        if self.storage.is_object_store() {
            return;
        }
        let mut batch = self.batch.lock();
        let batch = batch.get_or_insert_with(|| {
            let (sender, receiver) = channel();
            let receiver = Arc::new(Mutex::new(receiver));
            Batch { sender, receiver, workers: Vec::new(), folders: BTreeSet::new() }
        });
        batch.folders.extend(ancestors(&path).map(str::to_owned));
        // Cannot fail: the batch holds the receiver.
        let _ = batch.sender.send(Target::File(path));
        if batch.workers.len() < DISK_THREADS && !is_serial() {
            let (storage, receiver) = (self.storage.clone(), batch.receiver.clone());
            let work = move || sync_all(&*storage, &receiver);
            batch.workers.extend(thread::Builder::new().name("ebbstore-sync".into()).spawn(work));
        }
    }

    /// Returns once every file added so far would survive a crash, under its name.
    pub fn wait(&self) -> Result<()> {
        let Some(Batch { sender, receiver, workers, folders }) = self.batch.lock().take() else {
            return Ok(());
        };
        for folder in folders {
            let _ = sender.send(Target::Folder(folder));
        }
        drop(sender);
        let mut result = sync_all(&*self.storage, &receiver);
        for worker in workers {
            let panicked = |_| Err(Error::new(ErrorKind::Io, "the storage panicked in a sync"));
            result = result.and(worker.join().unwrap_or_else(panicked));
        }
        result
    }
}

fn sync_all(storage: &dyn Storage, targets: &Mutex<Receiver<Target>>) -> Result<()> {
    let next = || targets.lock().recv().ok();
    std::iter::from_fn(next).try_for_each(|target| target.sync(storage))
}

/// Makes a file's name durable, in folders that may be as new as the file.
pub(crate) fn sync_ancestors(storage: &dyn Storage, path: &str) -> Result<()> {
    ancestors(path).try_for_each(|folder| storage.sync_folder(folder))
}

pub(crate) fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.rmatch_indices('/').map(|(end, _)| &path[..end]).chain([""])
}
