//! Storage in a folder on local disk.

mod lock;
mod log;

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::layout::{LOCK, TEMPORARY_PREFIX, WAL};
use super::{Lock, LockMode, LogFile, SharedWords, Storage, map};
use crate::error::{Error, Result};
use lock::FileLock;
pub(crate) use lock::generation;
use log::LocalLog;

/// A folder on local disk.
///
/// Finished files are memory-mapped. That assumes that nothing else changes or truncates them
/// while they are in use: doing so is undefined behaviour, usually a `SIGBUS`. Use
/// [`without_mapping`](Self::without_mapping) where that cannot be assumed.
#[derive(Clone, Debug)]
pub struct LocalStorage {
    root: PathBuf,
    /// The root as it was given, for messages.
    name: PathBuf,
    maps: bool,
}

impl LocalStorage {
    /// The storage in a folder, which is created along with its first file. A relative path counts
    /// from the working directory as it is now.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        let name = Some(root.into()).filter(|name| !name.as_os_str().is_empty());
        let name = name.unwrap_or_else(|| ".".into());
        Self { root: std::path::absolute(&name).unwrap_or_else(|_| name.clone()), name, maps: true }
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
            "" => self.name.display().to_string(),
            _ => self.name.join(path).display().to_string(),
        }
    }

    fn shared_name(&self) -> Option<String> {
        self.root.to_str().map(str::to_owned)
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        self.at(path, |file| despite_probes(|| fs::read(file)).map(Bytes::from))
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
                despite_probes(|| file.read_exact(&mut bytes)).map(|()| bytes.into())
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
            sync_content(file.as_file())?;
            file.persist_noclobber(name).map(drop).map_err(|failure| failure.error)
        })
    }

    fn sync_file(&self, path: &str) -> Result<()> {
        // Windows flushes only through a handle that may write.
        let mut options = OpenOptions::new();
        self.at(path, |file| sync_content(&options.read(true).write(cfg!(windows)).open(file)?))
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
        Ok(self.at(path, |name| FileLock::try_new(name, mode))?.map(|lock| Box::new(lock) as _))
    }

    fn is_in_force(&self, lock: &Lock) -> Result<bool> {
        let is_in_force = lock.downcast_ref().map_or(Ok(true), FileLock::is_in_force);
        is_in_force.map_err(|error| Error::from(error).in_file(self.describe("")))
    }

    fn shared_words(&self, may_allocate: bool) -> Result<Option<SharedWords>> {
        let bytes = size_of::<super::Words>() as u64;
        let map = |name: &Path| {
            let mut file = OpenOptions::new().read(true).write(true).open(name)?;
            match file.metadata()?.len() > bytes {
                true => {}
                // A byte behind the words gives them their room, and overwrites none that are in use.
                false if may_allocate => log::write_at(&mut file, bytes, b"\n")?,
                false => return Ok(None),
            }
            map::map_words(&file).map(Some)
        };
        if self.maps && cfg!(unix) { self.at(LOCK, map) } else { Ok(None) }
    }

    fn free_bytes(&self) -> Option<u64> {
        #[cfg(unix)]
        return rustix::fs::statvfs(&self.root)
            .ok()
            .map(|fs| fs.f_bavail.saturating_mul(fs.f_frsize));
        #[cfg(not(unix))]
        None
    }

    fn open_log(&self, path: &str) -> Result<Box<dyn LogFile>> {
        if !is_log(path) {
            return Err(
                Error::invalid("only a write-ahead log may change").in_file(self.describe(path))
            );
        }
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false);
        self.at(path, |name| {
            let file = self.in_folder(name, || options.open(name))?;
            Ok(Box::new(LocalLog::new(file, name.into(), self.describe(path))?) as _)
        })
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

/// Tells a file from another that has taken its name. The number of a removed file is soon given
/// out again, so its time of birth counts too, where the file system keeps that.
#[derive(PartialEq)]
struct FileId {
    number: (u64, u64),
    birth: Option<SystemTime>,
}

impl FileId {
    fn of(file: &Metadata) -> Self {
        #[cfg(unix)]
        let number = {
            use std::os::unix::fs::MetadataExt;
            (file.dev(), file.ino())
        };
        #[cfg(not(unix))]
        let number = (0, 0);
        Self { number, birth: file.created().ok() }
    }
}

/// What Windows answers to a read of a locked file.
const ERROR_LOCK_VIOLATION: i32 = 33;

/// Locks on Windows keep readers out too, so a manifest cannot be read in the instant in which a
/// writer tests it for pins.
fn despite_probes<T>(read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    retry_while_locked(if cfg!(windows) { 1000 } else { 0 }, read)
}

fn retry_while_locked<T>(retries: u32, mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..retries {
        match read() {
            Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION) => {
                std::thread::sleep(Duration::from_millis(1));
            }
            result => return result,
        }
    }
    read()
}

fn sync_content(file: &File) -> io::Result<()> {
    or_plain_sync(file, file.sync_data(), cfg!(target_vendor = "apple"))
}

/// On Apple's systems std syncs with `F_FULLFSYNC`, which network file systems and some others
/// refuse. A plain `fsync` is then the most that can be had.
#[cfg_attr(not(unix), expect(unused_variables))]
fn or_plain_sync(file: &File, synced: io::Result<()>, was_full: bool) -> io::Result<()> {
    #[cfg(unix)]
    if let Some(code) = synced.as_ref().err().and_then(io::Error::raw_os_error)
        && was_full
        && [libc::ENOTSUP, libc::ENOTTY, libc::EINVAL].contains(&code)
    {
        return Ok(rustix::fs::fsync(file)?);
    }
    synced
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
    if !cfg!(unix) {
        return Ok(());
    }
    let folder = File::open(folder)?;
    or_plain_sync(&folder, folder.sync_all(), cfg!(target_vendor = "apple"))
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

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_sync_that_is_refused_falls_back_to_a_plain_one() {
        let file = tempfile::tempfile().unwrap();
        let after = |code| or_plain_sync(&file, Err(io::Error::from_raw_os_error(code)), true);
        assert!(after(libc::ENOTSUP).is_ok());
        assert_eq!(after(libc::EIO).unwrap_err().raw_os_error(), Some(libc::EIO));
    }

    #[test]
    fn a_read_outlasts_a_short_lock_and_no_other_failure() {
        let read_after = |code, failures| {
            let mut answers = (0..failures).map(|_| Err(io::Error::from_raw_os_error(code)));
            retry_while_locked(3, || answers.next().unwrap_or(Ok(()))).is_ok()
        };
        assert!(read_after(ERROR_LOCK_VIOLATION, 3));
        assert!(!read_after(ERROR_LOCK_VIOLATION, 4) && !read_after(libc::EIO, 1));
    }
}
