//! A MinIO drive, read in place.
//!
//! MinIO keeps the object `a/b` as the folder `a/b/`. Its `xl.meta` describes the object, and holds
//! it if it is small. Otherwise the data lies beside that file, in `{uuid}/part.{number}`.

pub(crate) mod blocks;
pub(crate) mod meta;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use self::meta::{Content, ObjectMeta};
use super::description::parse_json;
use super::files::Listing;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel;
use crate::storage::{Bytes, Lock, LockMode, Storage};

pub(crate) const OBJECT_META: &str = "xl.meta";
/// Holds MinIO's own settings and users, which are never read, and `format.json`.
const SYSTEM_FOLDER: &str = ".minio.sys";

/// A folder in which each of MinIO's objects shows as the one file that was put. Other files show
/// as they are. It is read-only.
#[derive(Debug)]
pub(super) struct MinioFolder {
    inner: Arc<dyn Storage>,
    files: Listing,
    /// Which of the files are objects.
    objects: BTreeSet<String>,
}

impl MinioFolder {
    /// Returns `None` if MinIO has left nothing among these files.
    pub fn open(inner: &Arc<dyn Storage>, listing: &Listing) -> Result<Option<Self>> {
        let (own, files): (Vec<_>, Vec<_>) =
            listing.iter().partition(|(path, _)| path.split('/').any(|part| part == SYSTEM_FOLDER));
        let format = format!("{SYSTEM_FOLDER}/format.json");
        for (path, _) in own.iter().filter(|(path, _)| path.ends_with(&format)) {
            require_one_drive(&inner.read(path)?).map_err(|e| e.in_file(inner.describe(path)))?;
        }
        let names = files.iter().filter_map(|(path, size)| Some((object_of(path)?, **size)));
        let sized = parallel::map(names, |(name, size)| (name, listed_size(&**inner, name, size)));
        let sizes = BTreeMap::from_iter(sized);
        if own.is_empty() && sizes.is_empty() {
            return Ok(None);
        }
        let mut shown: Listing =
            sizes.iter().filter_map(|(name, size)| Some(((*name).to_owned(), (*size)?))).collect();
        for (path, size) in files.into_iter().filter(|(path, _)| object_of(path).is_none()) {
            match object_of_part(path) {
                Some(name) if sizes.contains_key(name) => {}
                // Without its `xl.meta` an object is still listed, so that its loss is noticed.
                Some(name) => _ = shown.insert(name.to_owned(), *size),
                None => _ = shown.insert(path.clone(), *size),
            }
        }
        let objects = shown.keys().filter(|path| !listing.contains_key(*path)).cloned().collect();
        Ok(Some(Self { inner: inner.clone(), files: shown, objects }))
    }

    pub fn files(&self) -> &Listing {
        &self.files
    }

    pub fn is_object(&self, path: &str) -> bool {
        self.objects.contains(path)
    }

    fn refuse_change<T>(&self, path: &str) -> Result<T> {
        let error = Error::new(ErrorKind::ReadOnly, "MinIO's folder is only ever read");
        Err(error.in_file(self.describe(path)))
    }
}

fn object_of(path: &str) -> Option<&str> {
    path.strip_suffix(OBJECT_META)?.strip_suffix('/')
}

/// The object that a path such as `a/b/{uuid}/part.1` belongs to.
pub(crate) fn object_of_part(path: &str) -> Option<&str> {
    const UUID_LENGTH: usize = 36;
    let (folder, name) = path.rsplit_once('/')?;
    let (object, uuid) = folder.rsplit_once('/')?;
    let is_part = name.strip_prefix("part.")?.parse::<u32>().is_ok();
    (is_part && uuid.len() == UUID_LENGTH).then_some(object)
}

/// The size of an object, or `None` if it is deleted. One that cannot be read is listed all the
/// same, and fails whoever needs it.
fn listed_size(storage: &dyn Storage, name: &str, meta_size: u64) -> Option<u64> {
    match storage.read(&format!("{name}/{OBJECT_META}")).and_then(|meta| ObjectMeta::parse(&meta)) {
        Ok(meta) => meta.map(|meta| meta.size),
        Err(_) => Some(meta_size),
    }
}

fn require_one_drive(format_json: &[u8]) -> Result<()> {
    let json = parse_json(format_json).unwrap_or_default();
    let sets = json["xl"]["sets"].as_array().into_iter().flatten();
    match sets.filter_map(|set| set.as_array()).map(Vec::len).sum::<usize>() > 1 {
        true => Err(meta::several_drives()),
        false => Ok(()),
    }
}

/// The content of the object whose folder is `name`, with every block's hash checked.
pub(crate) fn read_object(storage: &dyn Storage, name: &str) -> Result<Bytes> {
    let meta_path = format!("{name}/{OBJECT_META}");
    let in_meta = |error: Error| error.in_file(storage.describe(&meta_path));
    let lost = |error: Error| match error.kind() {
        ErrorKind::NotFound => error.with_kind(ErrorKind::Corrupt).context("MinIO lost a file"),
        _ => error,
    };
    let meta = ObjectMeta::parse(&storage.read(&meta_path).map_err(lost)?).map_err(in_meta)?;
    let deleted = || in_meta(Error::new(ErrorKind::NotFound, "the object is deleted"));
    let meta = meta.ok_or_else(deleted)?;
    let mut content = Vec::new();
    match &meta.content {
        Content::Inline(framed) => {
            blocks::unframe(framed, meta.size, meta.block_size, &mut content).map_err(in_meta)?;
        }
        Content::Parts { folder, parts } => {
            for (number, size) in parts {
                let path = format!("{name}/{folder}/part.{number}");
                let framed = super::files::fetch(storage, &path, *size).map_err(lost)?;
                blocks::unframe(&framed, *size, meta.block_size, &mut content)
                    .map_err(|error| error.in_file(storage.describe(&path)))?;
            }
        }
    }
    Ok(content.into())
}

impl Storage for MinioFolder {
    fn describe(&self, path: &str) -> String {
        self.inner.describe(path)
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        match self.objects.contains(path) {
            true => read_object(&*self.inner, path),
            false => self.inner.read(path),
        }
    }

    /// Hashes lie between an object's blocks, so it cannot be mapped.
    fn map(&self, path: &str) -> Result<Option<Bytes>> {
        if self.objects.contains(path) { Ok(None) } else { self.inner.map(path) }
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let within = self.files.iter().filter(|(path, _)| path.starts_with(&prefix));
        Ok(within.map(|(path, size)| (path.clone(), *size)).collect())
    }

    fn write(&self, path: &str, _: &[Bytes]) -> Result<()> {
        self.refuse_change(path)
    }

    fn publish(&self, path: &str, _: Bytes) -> Result<()> {
        self.refuse_change(path)
    }

    fn sync_file(&self, path: &str) -> Result<()> {
        self.refuse_change(path)
    }

    fn sync_folder(&self, folder: &str) -> Result<()> {
        self.refuse_change(folder)
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.refuse_change(path)
    }

    fn lock(&self, path: &str, _: LockMode) -> Result<Option<Lock>> {
        self.refuse_change(path)
    }
}
