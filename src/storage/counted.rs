//! A storage that counts the requests that pass through it.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Bytes, Lock, LockMode, LogFile, Storage};
use crate::error::Result;

/// Requests count whether they succeed or not, and bytes only if they do.
#[derive(Default)]
pub(crate) struct Requests {
    pub reads: AtomicU64,
    pub read_bytes: AtomicU64,
    pub writes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub syncs: AtomicU64,
    pub lists: AtomicU64,
    pub removals: AtomicU64,
}

impl Requests {
    fn read(&self, result: Result<Bytes>) -> Result<Bytes> {
        add(&self.reads, 1);
        result.inspect(|bytes| add(&self.read_bytes, bytes.len()))
    }

    fn wrote(&self, bytes: usize, result: Result<()>) -> Result<()> {
        add(&self.writes, 1);
        result.inspect(|()| add(&self.written_bytes, bytes))
    }
}

fn add(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Relaxed);
}

pub(crate) struct Counted<T> {
    inner: T,
    requests: Arc<Requests>,
}

impl Counted<Arc<dyn Storage>> {
    pub fn wrap(inner: Arc<dyn Storage>) -> (Arc<dyn Storage>, Arc<Requests>) {
        let requests = Arc::<Requests>::default();
        (Arc::new(Self { inner, requests: requests.clone() }), requests)
    }
}

impl fmt::Debug for Counted<Arc<dyn Storage>> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

// A method left to its default would bypass the inner storage's own.
#[deny(clippy::missing_trait_methods)]
impl Storage for Counted<Arc<dyn Storage>> {
    fn describe(&self, path: &str) -> String {
        self.inner.describe(path)
    }

    fn shared_name(&self) -> Option<String> {
        self.inner.shared_name()
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        self.requests.read(self.inner.read(path))
    }

    fn read_from(&self, path: &str, offset: u64) -> Result<Bytes> {
        self.requests.read(self.inner.read_from(path, offset))
    }

    /// One read, however many ranges it has.
    fn read_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let answers = self.inner.read_ranges(path, ranges);
        add(&self.requests.reads, usize::from(!matches!(answers, Ok(None))));
        let bytes = answers.iter().flatten().flatten().map(Bytes::len).sum();
        add(&self.requests.read_bytes, bytes);
        answers
    }

    fn map(&self, path: &str) -> Result<Option<Bytes>> {
        self.inner.map(path).transpose().map(|mapped| self.requests.read(mapped)).transpose()
    }

    fn write(&self, path: &str, parts: &[Bytes]) -> Result<()> {
        self.requests.wrote(parts.iter().map(Bytes::len).sum(), self.inner.write(path, parts))
    }

    fn publish(&self, path: &str, content: Bytes) -> Result<()> {
        self.requests.wrote(content.len(), self.inner.publish(path, content))
    }

    fn sync_file(&self, path: &str) -> Result<()> {
        add(&self.requests.syncs, 1);
        self.inner.sync_file(path)
    }

    fn sync_folder(&self, folder: &str) -> Result<()> {
        add(&self.requests.syncs, 1);
        self.inner.sync_folder(folder)
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        add(&self.requests.lists, 1);
        self.inner.list(folder)
    }

    fn list_after(&self, folder: &str, after: &str) -> Result<Vec<String>> {
        add(&self.requests.lists, 1);
        self.inner.list_after(folder, after)
    }

    fn remove(&self, path: &str) -> Result<()> {
        add(&self.requests.removals, 1);
        self.inner.remove(path)
    }

    fn remove_all(&self, paths: &[String]) -> Result<()> {
        add(&self.requests.removals, paths.len());
        self.inner.remove_all(paths)
    }

    fn lock(&self, path: &str, mode: LockMode) -> Result<Option<Lock>> {
        self.inner.lock(path, mode)
    }

    fn is_object_store(&self) -> bool {
        self.inner.is_object_store()
    }

    fn open_log(&self, path: &str) -> Result<Box<dyn LogFile>> {
        Ok(Box::new(Counted { inner: self.inner.open_log(path)?, requests: self.requests.clone() }))
    }
}

#[deny(clippy::missing_trait_methods)]
impl LogFile for Counted<Box<dyn LogFile>> {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.requests.wrote(bytes.len(), self.inner.write_at(offset, bytes))
    }

    fn truncate(&mut self, length: u64) -> Result<()> {
        self.requests.wrote(0, self.inner.truncate(length))
    }

    fn sync(&mut self) -> Result<()> {
        add(&self.requests.syncs, 1);
        self.inner.sync()
    }
}
