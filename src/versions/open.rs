//! Becoming a collection's writer.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::commit::{Head, complete, create_manifest, pin_own};
use super::files::{check_not_superseded, read_file};
use super::garbage::Garbage;
use super::proto::encode_checkpoint;
use super::{
    Catalog, Ids, Listing, Manifest, Version, Versions, has_collection_files, newest_number,
    protocol,
};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::layout::{
    DATA_FOLDERS, DESCRIPTIONS, LOCK, MANIFESTS, RECEIPTS, WAL, list_numbered, numbered,
};
use crate::storage::{Bytes, Lock, Storage};
use crate::wal;

/// Keeps other writers out. An object store has no such lock; a commit fences them there.
pub(crate) fn lock_for_writing(storage: &dyn Storage) -> Result<Option<Lock>> {
    protocol::of(storage).lock_out_writers(storage)
}

impl Versions {
    pub fn create(storage: &Arc<dyn Storage>, cache_bytes: u64, catalog: Catalog) -> Result<Self> {
        // Binlogs that no manifest names would be collected, so none may be there already.
        if newest_number(&**storage)?.is_some() || has_collection_files(&**storage)? {
            let message = "there is a collection, or binlogs, here already";
            return Err(Error::new(ErrorKind::AlreadyExists, message).in_file(storage.describe("")));
        }
        let lock = lock_for_writing(&**storage)?;
        Self::start_from(storage, cache_bytes, &Manifest { catalog, segments: Vec::new() }, lock)
    }

    /// Commits a checkpoint, whatever came before it. `lock` is from [`lock_for_writing`].
    pub fn start_from(
        storage: &Arc<dyn Storage>,
        cache_bytes: u64,
        manifest: &Manifest,
        lock: Option<Lock>,
    ) -> Result<Self> {
        let number = manifest.catalog.version;
        let file: Bytes = encode_checkpoint(manifest).into();
        wal::mark_start(&**storage, manifest.catalog.first_log)?;
        create_manifest(&**storage, number, &file)?;
        complete(&**storage, number, &file)?;
        Self::holding(
            Version::after_file(storage, cache_bytes, None, read_file(&**storage, number)?)?,
            lock,
        )
    }

    pub fn open(storage: &Arc<dyn Storage>, cache_bytes: u64) -> Result<Self> {
        if newest_number(&**storage)?.is_none() {
            // Says why not, and leaves no lock file where there is no collection.
            Version::load(storage, 0)?;
        }
        let lock = lock_for_writing(&**storage)?;
        let version = Version::load(storage, cache_bytes)?;
        // The last writer may have died between creating its manifest and making the name durable.
        protocol::of(&**storage).complete_commit(&**storage, version.number())?;
        let versions = Self::holding(version, lock)?;
        if versions.has_fenced() {
            // The fence comes before the log's replay. A write is acknowledged only if no newer
            // manifest shows after it is stored, so the replay finds every acknowledged one.
            let mut commit = versions.begin()?;
            commit.catalog().epoch += 1;
            commit.finish()?;
        }
        let covered = Listing::take(&**storage, &[DESCRIPTIONS])
            .and_then(|files| files.check_covered_by(&**storage, &versions.current().catalog))
            .and_then(|()| versions.current().check_log_is_there(&wal::list(&**storage)?));
        versions.unless_superseded(covered).map(|()| versions)
    }

    /// Whether opening fenced the last writer out, rather than found it gone. It may then still
    /// store one more log file.
    pub fn has_fenced(&self) -> bool {
        self.lock.is_none()
    }

    /// What looks like damage while opening may be the work of a writer that has fenced this one
    /// out already. If so, this says that instead.
    pub fn unless_superseded<T>(&self, result: Result<T>) -> Result<T> {
        result.or_else(|error| {
            check_not_superseded(self.storage(), self.current().number()).and(Err(error))
        })
    }

    fn holding(version: Version, lock: Option<Lock>) -> Result<Self> {
        let store = version.store.clone();
        // The manifests' folder may be new, to a writer that died or to a repair.
        store.storage.sync_folder("")?;
        let ids = Ids::starting_at(version.catalog.next_id);
        let head = Head {
            pin: pin_own(&version)?,
            lacks_receipt: lacks_receipt(&version)?,
            garbage: Garbage::inherit(&version)?,
            version: Arc::new(version),
        };
        Ok(Self {
            protocol: protocol::of(&*store.storage),
            store,
            listener: None,
            collecting: Mutex::new(()),
            ids: Mutex::new(ids),
            head: Mutex::new(head),
            failure: OnceLock::new(),
            lock,
        })
    }
}

/// Receipts are not synced, so a crash can lose or cut one. Together they have as many bytes as the
/// manifests that they copy.
fn lacks_receipt(version: &Version) -> Result<bool> {
    let sizes: HashMap<_, _> = version.store.storage.list(RECEIPTS)?.into_iter().collect();
    let chain = version.checkpoint()..=version.number();
    let bytes: u64 = chain.filter_map(|number| sizes.get(&numbered(RECEIPTS, number))).sum();
    Ok(bytes != version.chain.checkpoint_bytes + version.chain.edit_bytes)
}

/// Removes the files of an import that did not finish. Anything else is left as it is.
pub(crate) fn discard_unfinished_import(storage: &dyn Storage) -> Result<()> {
    let is_unfinished = || -> Result<bool> {
        let newest =
            newest_number(storage)?.map(|number| read_file(storage, number)).transpose()?;
        Ok(newest.is_some_and(|file| file.is_importing()))
    };
    if !is_unfinished()? {
        return Ok(());
    }
    // An import that is still running holds the lock, and may have finished since the first look.
    let _lock = lock_for_writing(storage)?;
    if !is_unfinished()? {
        return Ok(());
    }
    let mut emptied = BTreeSet::new();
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
