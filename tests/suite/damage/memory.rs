//! Files in a map, which is quick to copy and to tamper with. The fuzz targets use it too.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use ebbstore::storage::{Bytes, Lock, LockMode, LogFile, Storage};
use ebbstore::{Error, ErrorKind, Location, Result};

pub type Files = BTreeMap<String, Bytes>;

/// Clones share their files. Locks never conflict.
#[derive(Clone, Debug, Default)]
pub struct Memory(Arc<Mutex<Files>>);

impl Memory {
    pub fn holding(files: Files) -> Self {
        Self(Arc::new(Mutex::new(files)))
    }

    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.0.lock().unwrap()
    }

    pub fn copy(&self) -> Self {
        Self::holding(self.files().clone())
    }

    pub fn location(&self) -> Location {
        Location::storage(Arc::new(self.clone()))
    }

    pub fn paths(&self, prefix: &str) -> Vec<String> {
        self.files().keys().filter(|path| path.starts_with(prefix)).cloned().collect()
    }

    pub fn remove_all(&self, prefix: &str) {
        self.files().retain(|path, _| !path.starts_with(prefix));
    }

    pub fn edit(&self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut files = self.files();
        let file = files.entry(path.into()).or_default();
        let mut bytes = file.to_vec();
        change(&mut bytes);
        *file = bytes.into();
    }
}

impl Storage for Memory {
    fn describe(&self, path: &str) -> String {
        path.into()
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        self.files().get(path).cloned().ok_or_else(|| Error::new(ErrorKind::NotFound, path))
    }

    fn write(&self, path: &str, parts: &[Bytes]) -> Result<()> {
        let mut files = self.files();
        if files.contains_key(path) {
            return Err(Error::new(ErrorKind::AlreadyExists, path));
        }
        files.insert(path.into(), parts.concat().into());
        Ok(())
    }

    fn publish(&self, path: &str, content: Bytes) -> Result<()> {
        self.write(path, &[content])
    }

    fn sync_file(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let files = self.files();
        let within = files.range(prefix.clone()..).take_while(|file| file.0.starts_with(&prefix));
        Ok(within.map(|(path, bytes)| (path.clone(), bytes.len() as u64)).collect())
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.files().remove(path);
        Ok(())
    }

    fn lock(&self, path: &str, _: LockMode) -> Result<Option<Lock>> {
        self.read(path).map(|_| Some(Box::new(()) as Lock))
    }

    fn open_log(&self, path: &str) -> Result<Box<dyn LogFile>> {
        self.edit(path, |_| {});
        Ok(Box::new(Log(self.clone(), path.into())))
    }
}

struct Log(Memory, String);

impl LogFile for Log {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let start = offset as usize;
        self.0.edit(&self.1, |file| {
            file.splice(start..file.len().min(start + bytes.len()), bytes.iter().copied());
        });
        Ok(())
    }

    fn truncate(&mut self, length: u64) -> Result<()> {
        self.0.edit(&self.1, |file| file.truncate(length as usize));
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        Ok(())
    }
}
