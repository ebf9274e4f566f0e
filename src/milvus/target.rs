//! The folder that an import or export writes to: keeping it apart, and clearing it again.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{fs, path};

use crate::collection::writer::lock_for_writing;
use crate::error::{Error, Result};
use crate::manifest;
use crate::storage::Storage;
use crate::storage::layout::{
    DATA_FOLDERS, LOCK, MANIFESTS, RECEIPTS, WAL, list_numbered, numbered,
};

/// Fails if writing to `target` would write to `source`.
pub(super) fn require_apart(source: &Arc<dyn Storage>, target: &Arc<dyn Storage>) -> Result<()> {
    let (outer, inner) = (source.describe(""), target.describe(""));
    let is_inside = match fs::canonicalize(&outer) {
        Ok(outer) => !inner.contains("://") && resolve(Path::new(&inner))?.starts_with(outer),
        Err(_) => outer.contains("://") && Path::new(&inner).starts_with(&outer),
    };
    if is_inside || Arc::ptr_eq(source, target) {
        let message = format!("the target lies within the source {outer:?}; choose another folder");
        return Err(Error::invalid(message).in_file(inner));
    }
    Ok(())
}

/// The real path of a folder that need not exist yet.
fn resolve(folder: &Path) -> Result<PathBuf> {
    let mut real = PathBuf::new();
    for part in path::absolute(folder)?.components() {
        match part {
            Component::ParentDir => _ = real.pop(),
            _ => real.push(part),
        }
        real = fs::canonicalize(&real).unwrap_or(real);
    }
    Ok(real)
}

/// Removes the files of an import that did not finish. Anything else is left as it is.
pub(super) fn discard_unfinished_import(storage: &dyn Storage) -> Result<()> {
    let is_unfinished = || -> Result<bool> {
        let newest = list_numbered(storage, MANIFESTS)?.pop();
        let newest = newest.map(|version| manifest::read(storage, version)).transpose()?;
        Ok(newest.is_some_and(|manifest| manifest.catalog.is_importing))
    };
    if !is_unfinished()? {
        return Ok(());
    }
    // An import that is still running holds the lock, and may have finished since the first look.
    let _lock = lock_for_writing(storage)?;
    if !is_unfinished()? {
        return Ok(());
    }
    let mut emptied = std::collections::BTreeSet::new();
    for folder in DATA_FOLDERS.into_iter().chain([WAL, RECEIPTS]) {
        for (path, _) in storage.list(folder)? {
            storage.remove(&path)?;
            emptied.insert(folder);
        }
    }
    // The newest manifest goes last: until then, it marks what is left as unfinished.
    emptied.into_iter().try_for_each(|folder| storage.sync_folder(folder))?;
    for version in list_numbered(storage, MANIFESTS)? {
        storage.remove(&numbered(MANIFESTS, version))?;
    }
    storage.sync_folder(MANIFESTS)?;
    storage.remove(LOCK)
}

/// The folders on local disk that writing may create. A storage removes files alone.
pub(super) struct NewFolders(Vec<PathBuf>);

impl NewFolders {
    pub fn of(storage: &dyn Storage) -> Self {
        let names = DATA_FOLDERS.into_iter().chain([WAL, RECEIPTS, MANIFESTS, ""]);
        let folders = names.map(|name| PathBuf::from(storage.describe(name)));
        Self(folders.filter(|folder| !folder.exists()).collect())
    }

    pub fn remove_if_empty(self) {
        self.0.iter().for_each(|folder| _ = fs::remove_dir(folder));
    }
}
