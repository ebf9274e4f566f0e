//! Garbage collection. It goes by manifests and ids alone, never by file times.

use std::collections::HashSet;

use crate::error::{ErrorKind, Result};
use crate::manifest::{self, Catalog, Manifest};
use crate::parallel;
use crate::storage::layout::{
    DATA_FOLDERS, MANIFESTS, RECEIPTS, TEMPORARY_PREFIX, WAL, list_numbered, numbered, writer_id,
};
use crate::storage::{LockMode, Storage};

/// Files that garbage collection removed.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Freed {
    /// How many.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
}

/// Removes the manifests, receipts and log files that a committed catalog has superseded, and
/// returns the versions of those manifests that readers still pin. No commit may be under way.
pub(crate) fn trim(storage: &dyn Storage, catalog: &Catalog) -> Result<Vec<u64>> {
    let versions = list_numbered(storage, MANIFESTS)?;
    if versions.last() != Some(&catalog.version) {
        manifest::check_not_superseded(storage, catalog.version)?;
        return Err(manifest::stale_manifest(storage, catalog.version));
    }
    let mut pinned = Vec::new();
    for version in versions.into_iter().filter(|&version| version < catalog.version) {
        let path = numbered(MANIFESTS, version);
        match storage.lock(&path, LockMode::Exclusive)? {
            Some(_held) => storage.remove(&path)?,
            None => pinned.push(version),
        }
    }
    for (folder, first_kept) in [(WAL, catalog.first_log), (RECEIPTS, catalog.version)] {
        let old = list_numbered(storage, folder)?.into_iter().filter(|&number| number < first_kept);
        storage.remove_all(&old.map(|number| numbered(folder, number)).collect::<Vec<_>>())?;
    }
    Ok(pinned)
}

/// Removes what a crash in the middle of a commit left. No commit may be under way.
pub(crate) fn remove_temporary_files(storage: &dyn Storage) -> Result<()> {
    let prefix = format!("{MANIFESTS}/{TEMPORARY_PREFIX}");
    let files = storage.list(MANIFESTS)?;
    files
        .iter()
        .filter(|(path, _)| path.starts_with(&prefix))
        .try_for_each(|f| storage.remove(&f.0))
}

/// The data files that the engine could have written, each with its size.
pub(crate) struct Listing(Vec<(String, u64)>);

impl Listing {
    pub fn take(storage: &dyn Storage, folders: &[&str]) -> Result<Self> {
        let mut files = parallel::try_map(folders, |folder| storage.list(folder))?.concat();
        files.retain(|(path, _)| writer_id(path).is_some());
        files.sort_unstable();
        Ok(Self(files))
    }

    pub fn of_all_data(storage: &dyn Storage) -> Result<Self> {
        Self::take(storage, &DATA_FOLDERS)
    }

    /// Fails if a file has an id that the catalog has not handed out. Ids are committed before
    /// they are used, so such a catalog is not the newest that there has been.
    pub fn check_covered_by(&self, storage: &dyn Storage, catalog: &Catalog) -> Result<()> {
        match self.0.iter().any(|(path, _)| writer_id(path) >= Some(catalog.next_id)) {
            true => Err(manifest::stale_manifest(storage, catalog.version)),
            false => Ok(()),
        }
    }

    pub fn size_of(&self, path: &str) -> Option<u64> {
        self.0.binary_search_by(|(listed, _)| listed.as_str().cmp(path)).ok().map(|at| self.0[at].1)
    }

    /// Leaves out the files of a manifest.
    pub fn spare(&mut self, manifest: &Manifest) {
        let needed: HashSet<String> =
            manifest.segments.iter().flat_map(|info| info.paths()).collect();
        self.0.retain(|(path, _)| !needed.contains(path));
    }

    /// Leaves out the files of every manifest before `current` that still exists, and returns
    /// their versions.
    pub fn spare_pinned(&mut self, storage: &dyn Storage, current: u64) -> Result<Vec<u64>> {
        let mut versions = list_numbered(storage, MANIFESTS)?;
        versions.retain(|&version| version < current);
        for &version in &versions {
            match manifest::read(storage, version) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                older => self.spare(&older?),
            }
        }
        Ok(versions)
    }

    /// Leaves out the files written under some ids.
    pub fn spare_ids(&mut self, is_in_use: impl Fn(i64) -> bool) {
        self.0.retain(|(path, _)| !writer_id(path).is_some_and(&is_in_use));
    }

    pub fn total(&self) -> Freed {
        Freed { files: self.0.len() as u64, bytes: self.0.iter().map(|(_, size)| size).sum() }
    }

    pub fn remove(self, storage: &dyn Storage) -> Result<Freed> {
        // An object store takes this many in one request.
        let at_once = if storage.is_object_store() { 1000 } else { 1 };
        let freed = self.total();
        let mut paths: Vec<_> = self.0.into_iter().map(|(path, _)| path).collect();
        // By name, so that removals at the same time do not all wait for one folder's lock.
        paths.sort_by(|a, b| a.rsplit('/').next().cmp(&b.rsplit('/').next()));
        parallel::try_on_disk(&paths.chunks(at_once).collect::<Vec<_>>(), |some| {
            storage.remove_all(some)
        })?;
        Ok(freed)
    }
}
