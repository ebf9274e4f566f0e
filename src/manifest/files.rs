//! Committing, finding and pinning manifest files.

use super::Manifest;
use super::proto::{decode_manifest, encode_manifest, encode_receipt};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::layout::{DATA_FOLDERS, MANIFESTS, RECEIPTS, WAL, list_numbered, numbered};
use crate::storage::{Lock, LockMode, Storage};

/// Commits a manifest by creating the file with its number. If this fails, the commit may or may
/// not have happened.
pub(crate) fn publish(storage: &dyn Storage, manifest: &Manifest) -> Result<()> {
    let version = manifest.catalog.version;
    match storage.publish(&numbered(MANIFESTS, version), encode_manifest(manifest).into()) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(superseded(storage)),
        result => result?,
    }
    storage.sync_folder(MANIFESTS)?;
    if version == 1 {
        // The folder is new too. A receipt that outlasted it would tell of a lost manifest.
        storage.sync_folder("")?;
    }
    if storage.is_object_store() {
        check_not_superseded(storage, version)?;
    }
    // The receipt only guards against a later loss of the manifest, so the commit stands without.
    let receipt = [encode_receipt(manifest).into()];
    if let Err(error) = storage.write(&numbered(RECEIPTS, version), &receipt) {
        tracing::warn!(%error, "a commit has no receipt");
    }
    Ok(())
}

/// Fails if another writer has committed past `version`.
///
/// Create-if-absent alone cannot tell: a stalled writer may claim a number whose manifest has come
/// and been collected. The highest manifest is never collected, though, so it shows in a listing.
pub(crate) fn check_not_superseded(storage: &dyn Storage, version: u64) -> Result<()> {
    match list_numbered(storage, MANIFESTS)?.last() {
        Some(&newest) if newest > version => Err(superseded(storage)),
        _ => Ok(()),
    }
}

pub(crate) fn superseded(storage: &dyn Storage) -> Error {
    Error::new(ErrorKind::MustReopen, "another writer has taken over the collection")
        .in_file(storage.describe(""))
}

pub(crate) fn read(storage: &dyn Storage, version: u64) -> Result<Manifest> {
    let path = numbered(MANIFESTS, version);
    let checked = |manifest: Manifest| match manifest.catalog.version {
        own if own == version => Ok(manifest),
        own => Err(Error::corrupt(format!("the file holds manifest {own}"))),
    };
    (decode_manifest(&storage.read(&path)?).and_then(checked))
        .map_err(|error| error.in_file(storage.describe(&path)))
}

/// Keeps a manifest, and so its files, from being collected. `None` if it is too late for that.
///
/// The collector removes a manifest under an exclusive lock, before any file that only it needs.
/// So one that still exists once the shared lock is held has all its files, and keeps them.
///
/// On an object store it must still be the newest. A collector there may have looked for leases
/// already, and an older number may be a fenced writer's stray manifest rather than the real one.
pub(crate) fn pin(storage: &dyn Storage, version: u64) -> Result<Option<Lock>> {
    let lock = match storage.lock(&numbered(MANIFESTS, version), LockMode::Shared) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        result => result?,
    };
    let versions = list_numbered(storage, MANIFESTS)?;
    Ok(lock.filter(|_| match storage.is_object_store() {
        true => versions.last() == Some(&version),
        false => versions.contains(&version),
    }))
}

/// The newest manifest, pinned.
pub(crate) fn load_latest(storage: &dyn Storage) -> Result<(Manifest, Lock)> {
    // Each retry means that a commit and a collection came in between.
    const ATTEMPTS: usize = 100;
    for attempt in 1..=ATTEMPTS {
        // Receipts first: each is written after its manifest.
        let receipt = list_numbered(storage, RECEIPTS)?.pop();
        let newest = list_numbered(storage, MANIFESTS)?.pop();
        match newest {
            Some(version) if newest >= receipt => {
                if let Some(pin) = pin(storage, version)? {
                    return Ok((read(storage, version)?, pin));
                }
            }
            // A listing that races with a commit can miss both the old file and the new.
            _ if attempt < 3 => {}
            Some(version) => return Err(stale_manifest(storage, version)),
            None => return Err(no_manifest(storage)?),
        }
    }
    Err(Error::new(ErrorKind::Locked, "the manifest could not be pinned; try again")
        .in_file(storage.describe(MANIFESTS)))
}

pub(crate) fn stale_manifest(storage: &dyn Storage, version: u64) -> Error {
    Error::corrupt("the manifest is older than the data beside it; run `ebbstore repair`")
        .in_file(storage.describe(&numbered(MANIFESTS, version)))
}

fn no_manifest(storage: &dyn Storage) -> Result<Error> {
    Ok(match has_collection_files(storage)? {
        true => Error::corrupt(
            "there is data but no manifest; run `ebbstore repair`, \
             or `ebbstore import-milvus` if Milvus wrote it",
        )
        .in_file(storage.describe(MANIFESTS)),
        false => Error::new(ErrorKind::NotFound, "there is no collection here")
            .in_file(storage.describe("")),
    })
}

/// Whether there is anything of a collection, or of Milvus's, besides manifests.
pub(crate) fn has_collection_files(storage: &dyn Storage) -> Result<bool> {
    for folder in [RECEIPTS, WAL].iter().chain(&DATA_FOLDERS) {
        if !storage.list(folder)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}
