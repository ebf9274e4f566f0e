//! Local copies of objects, to map.
//!
//! A copy is a file with no name. No other program can change it, and the operating system frees it
//! however the process ends, so erased rows do not live on in a cache.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::storage::map::map_finished_file;

/// Each copy is a map, and Linux allows a process 65,530 of those.
const MAX_COPIES: u64 = 8192;

pub(super) struct Cache {
    folder: PathBuf,
    capacity: u64,
    /// The bytes of all copies on disk, those that only their readers still hold included.
    taken: Arc<AtomicU64>,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    entries: HashMap<String, Entry>,
    by_last_use: BTreeMap<u64, String>,
    uses: u64,
}

struct Entry {
    tag: String,
    copy: Arc<LocalCopy>,
    last_use: u64,
}

struct LocalCopy {
    map: Bytes,
    _room: Room,
}

/// A share of the capacity, given back when it is dropped.
pub(super) struct Room {
    bytes: u64,
    taken: Arc<AtomicU64>,
}

struct Borrowed(Arc<LocalCopy>);

impl Cache {
    pub fn new(folder: PathBuf, capacity: u64) -> Self {
        Self { folder, capacity, taken: Arc::default(), index: Mutex::default() }
    }

    /// The entity tag that an object had, and its content then.
    pub fn get(&self, path: &str) -> Option<(String, Bytes)> {
        let mut index = self.index.lock();
        let Entry { tag, copy, .. } = index.remove(path)?;
        index.insert(path, tag.clone(), copy.clone());
        Some((tag, Bytes::from_owner(Borrowed(copy))))
    }

    pub fn forget(&self, path: &str) {
        self.index.lock().remove(path);
    }

    /// Evicts the copies that have lain unused the longest. `None` if those in use leave no room.
    pub fn make_room(&self, size: u64) -> Option<Room> {
        let bytes = size.max(self.capacity / MAX_COPIES).max(1);
        let allowed = self.capacity.checked_sub(bytes)?;
        let mut index = self.index.lock();
        while self.taken.load(SeqCst) > allowed {
            let is_unused = |path: &&String| {
                index.entries.get(*path).is_some_and(|entry| Arc::strong_count(&entry.copy) == 1)
            };
            let oldest = index.by_last_use.values().find(is_unused)?.clone();
            index.remove(&oldest);
        }
        self.taken.fetch_add(bytes, SeqCst);
        Some(Room { bytes, taken: self.taken.clone() })
    }

    /// Maps a new copy. One without a tag cannot be confirmed, so it is not kept.
    pub fn store(
        &self,
        room: Room,
        path: &str,
        tag: Option<String>,
        content: &[u8],
    ) -> io::Result<Option<Bytes>> {
        std::fs::create_dir_all(&self.folder)?;
        let mut file = tempfile::tempfile_in(&self.folder)?;
        file.write_all(content)?;
        let Some(map) = map_finished_file(&file)? else { return Ok(None) };
        let copy = Arc::new(LocalCopy { map, _room: room });
        if let Some(tag) = tag {
            self.index.lock().insert(path, tag, copy.clone());
        }
        Ok(Some(Bytes::from_owner(Borrowed(copy))))
    }
}

impl Index {
    fn insert(&mut self, path: &str, tag: String, copy: Arc<LocalCopy>) {
        self.remove(path);
        self.uses += 1;
        self.by_last_use.insert(self.uses, path.to_owned());
        self.entries.insert(path.to_owned(), Entry { tag, copy, last_use: self.uses });
    }

    fn remove(&mut self, path: &str) -> Option<Entry> {
        let entry = self.entries.remove(path)?;
        self.by_last_use.remove(&entry.last_use);
        Some(entry)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.taken.fetch_sub(self.bytes, SeqCst);
    }
}

impl AsRef<[u8]> for Borrowed {
    fn as_ref(&self) -> &[u8] {
        &self.0.map
    }
}
