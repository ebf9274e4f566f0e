//! Storage in a folder on local disk.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};

use bytes::Bytes;

use super::layout::{TEMPORARY_PREFIX, WAL};
use super::{Lock, LockMode, LogFile, Storage, map};
use crate::error::{Error, Result};

/// A folder on local disk.
///
/// Finished files are memory-mapped. That assumes that nothing else changes or truncates them
/// while they are in use: doing so is undefined behaviour, usually a `SIGBUS`. Use
/// [`without_mapping`](Self::without_mapping) where that cannot be assumed.
#[derive(Clone, Debug)]
pub struct LocalStorage {
    root: PathBuf,
    maps: bool,
}

impl LocalStorage {
    /// The storage in a folder, which is created along with its first file.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        let root: PathBuf = root.into();
        Self { root: if root.as_os_str().is_empty() { ".".into() } else { root }, maps: true }
    }

    /// Copies files into memory instead of mapping them.
    #[must_use]
    pub fn without_mapping(mut self) -> Self {
        self.maps = false;
        self
    }

    /// Runs `action` on the real path, and names the file in its error.
    fn at<T>(&self, path: &str, action: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        if !Path::new(path).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(Error::invalid("the path leads outside its root").in_file(path));
        }
        action(&self.root.join(path)).map_err(|e| Error::from(e).in_file(self.describe(path)))
    }

    /// Runs `create`, making the file's folder if it is missing.
    fn in_folder<T>(&self, file: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
        // Removing a folder's last file removes the folder, so it can vanish between the steps.
        const ATTEMPTS: usize = 16;
        let is_missing = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
        for _ in 1..ATTEMPTS {
            match create() {
                Err(error) if is_missing(&error) => create_durable_folder(&self.root)?,
                result => return result,
            }
            match fs::create_dir_all(file.parent().unwrap_or(&self.root)) {
                Err(error) if is_missing(&error) => {}
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                result => result?,
            }
        }
        create()
    }
}

impl Storage for LocalStorage {
    fn describe(&self, path: &str) -> String {
        match path {
            "" => self.root.display().to_string(),
            _ => self.root.join(path).display().to_string(),
        }
    }

    fn shared_name(&self) -> Option<String> {
        std::path::absolute(&self.root).ok()?.into_os_string().into_string().ok()
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        self.at(path, |file| fs::read(file).map(Bytes::from))
    }

    fn read_from(&self, path: &str, offset: u64) -> Result<Bytes> {
        self.at(path, |name| {
            let (mut file, mut rest) = (File::open(name)?, Vec::new());
            file.seek(SeekFrom::Start(offset))?;
            file.read_to_end(&mut rest)?;
            Ok(rest.into())
        })
    }

    fn read_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        self.at(path, |name| {
            let mut file = File::open(name)?;
            let size = file.metadata()?.len();
            let read = |range: &Range<u64>| {
                let mut bytes = vec![0; range.end.min(size).saturating_sub(range.start) as usize];
                file.seek(SeekFrom::Start(range.start.min(size)))?;
                file.read_exact(&mut bytes).map(|()| bytes.into())
            };
            ranges.iter().map(read).collect::<io::Result<_>>().map(Some)
        })
    }

    fn map(&self, path: &str) -> Result<Option<Bytes>> {
        let map = || self.at(path, |file| map::map_finished_file(&File::open(file)?));
        if self.maps && !is_log(path) { map() } else { Ok(None) }
    }

    fn write(&self, path: &str, parts: &[Bytes]) -> Result<()> {
        self.at(path, |name| {
            let mut file = self.in_folder(name, || File::create_new(name))?;
            write_parts(&mut file, parts)
        })
    }

    fn publish(&self, path: &str, content: Bytes) -> Result<()> {
        self.at(path, |name| {
            let folder = name.parent().unwrap_or(&self.root);
            let mut builder = tempfile::Builder::new();
            builder.prefix(TEMPORARY_PREFIX);
            // Not `tempfile_in`, whose file only its owner could read.
            let create = || builder.make_in(folder, |temporary| File::create_new(temporary));
            let mut file = self.in_folder(name, create)?;
            file.write_all(&content)?;
            file.as_file().sync_data()?;
            file.persist_noclobber(name).map(drop).map_err(|failure| failure.error)
        })
    }

    fn sync_file(&self, path: &str) -> Result<()> {
        // Windows flushes only through a handle that may write.
        let mut options = OpenOptions::new();
        self.at(path, |file| options.read(true).write(cfg!(windows)).open(file)?.sync_data())
    }

    fn sync_folder(&self, folder: &str) -> Result<()> {
        self.at(folder, sync_folder)
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
        while let Some(folder) = folders.pop() {
            self.at(&folder, |real| {
                for entry in unless_missing(fs::read_dir(real))?.into_iter().flatten() {
                    let Some(entry) = unless_missing(entry)? else { break };
                    let path = path_of(&folder, &entry);
                    if unless_missing(entry.file_type())?.is_some_and(|kind| kind.is_dir()) {
                        folders.push(path);
                    } else if let Some(metadata) = unless_missing(fs::metadata(entry.path()))? {
                        // Links to files count; links to folders are not followed, as they can loop.
                        files.extend(metadata.is_file().then_some((path, metadata.len())));
                    }
                }
                Ok(())
            })?;
        }
        Ok(files)
    }

    /// Reads the names alone, and so spares a call to the system for each file.
    fn list_after(&self, folder: &str, after: &str) -> Result<Vec<String>> {
        self.at(folder, |real| {
            let mut paths = Vec::new();
            for entry in unless_missing(fs::read_dir(real))?.into_iter().flatten() {
                let Some(entry) = unless_missing(entry)? else { break };
                let path = path_of(folder, &entry);
                if path.as_str() > after
                    && unless_missing(entry.file_type())?.is_some_and(|kind| !kind.is_dir())
                {
                    paths.push(path);
                }
            }
            Ok(paths)
        })
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.at(path, |file| unless_missing(fs::remove_file(file)))?;
        // Top-level folders stay, so that a writer can sync one whatever was just removed.
        let nested = Path::new(path).ancestors().skip(1).filter(|f| f.components().count() > 1);
        for folder in nested {
            if fs::remove_dir(self.root.join(folder)).is_err() {
                break;
            }
        }
        Ok(())
    }

    fn lock(&self, path: &str, mode: LockMode) -> Result<Option<Lock>> {
        self.at(path, |name| {
            let file = File::open(name)?;
            let attempt = match mode {
                LockMode::Shared => file.try_lock_shared(),
                LockMode::Exclusive => file.try_lock(),
            };
            match attempt {
                Ok(()) => Ok(Some(Box::new(FileLock(file)) as Lock)),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(error),
            }
        })
    }

    fn open_log(&self, path: &str) -> Result<Box<dyn LogFile>> {
        if !is_log(path) {
            return Err(
                Error::invalid("only a write-ahead log may change").in_file(self.describe(path))
            );
        }
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false);
        let file = self.at(path, |name| self.in_folder(name, || options.open(name)))?;
        Ok(Box::new(LocalLog { file, name: self.describe(path) }))
    }
}

fn path_of(folder: &str, entry: &fs::DirEntry) -> String {
    let name = entry.file_name().to_string_lossy().into_owned();
    if folder.is_empty() { name } else { [folder, "/", &name].concat() }
}

/// Logs are the only files that can be changed, and the only ones never mapped.
fn is_log(path: &str) -> bool {
    Path::new(path).starts_with(WAL)
}

struct FileLock(File);

impl Drop for FileLock {
    fn drop(&mut self) {
        // Closing alone would leave the lock with any child that another thread is just forking.
        let _ = self.0.unlock();
    }
}

struct LocalLog {
    file: File,
    name: String,
}

impl LocalLog {
    fn named(&self, result: io::Result<()>) -> Result<()> {
        result.map_err(|error| Error::from(error).in_file(&self.name))
    }
}

impl LogFile for LocalLog {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = &mut self.file;
        let result = file.seek(SeekFrom::Start(offset)).and_then(|_| file.write_all(bytes));
        self.named(result)
    }

    fn truncate(&mut self, length: u64) -> Result<()> {
        self.named(self.file.set_len(length))
    }

    fn sync(&mut self) -> Result<()> {
        self.named(self.file.sync_data())
    }
}

/// Writes all the parts, in one call where the system allows.
fn write_parts(file: &mut File, parts: &[Bytes]) -> io::Result<()> {
    let filled = parts.iter().filter(|part| !part.is_empty());
    let mut slices: Vec<_> = filled.map(|part| IoSlice::new(part)).collect();
    let mut rest = slices.as_mut_slice();
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    // Only Unix can open a folder, and only there does a name need its own sync.
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// Creates a folder and its missing ancestors, which lie above anything that the engine syncs.
fn create_durable_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder.parent().filter(|parent| !parent.as_os_str().is_empty());
    parent.map(create_durable_folder).transpose()?;
    fs::create_dir_all(folder)?;
    sync_folder(parent.unwrap_or(Path::new(".")))
}
