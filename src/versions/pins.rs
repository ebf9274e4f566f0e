//! Keeping a version's files from being removed, from any process.
//!
//! A pin is a shared lock on the manifest that last changed the segments, or on a later checkpoint.
//! It stands for every version from there to the next such commit. It counts only if there has been
//! no such commit by the time that it is held:
//!
//! 1. A reader takes the lock, and then looks for newer commits.
//! 2. The writer commits, and then looks for locks on older manifests.
//!
//! Each acts before it looks, so at least one sees what the other did. Either the reader starts
//! again from the new version, or the writer spares the old. So a manifest that the writer has once
//! found free can never be pinned again, and is not looked at twice.

use std::sync::Arc;

use super::Version;
use super::files::newest_from;
use crate::error::{ErrorKind, Result};
use crate::parallel;
use crate::storage::layout::{MANIFESTS, list_numbered, numbered};
use crate::storage::{Lock, LockMode, Storage};

/// The first step of a pin. It counts once a version that was the newest after this call
/// [shares it](Version::shares_pin_with). `None` if it is too late already.
pub(crate) fn lock(version: &Version) -> Result<Option<Arc<Lock>>> {
    let path = numbered(MANIFESTS, version.chain.segments_since);
    match version.store.storage.lock(&path, LockMode::Shared) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => Ok(result?.map(Arc::new)),
    }
}

/// Pins a version, if it is still the newest.
pub(crate) fn pin_if_newest(version: &Version) -> Result<Option<Arc<Lock>>> {
    let Some(pin) = lock(version)? else { return Ok(None) };
    let newest = newest_from(&*version.store.storage, version.number())?;
    Ok((newest == Some(version.number())).then_some(pin))
}

/// Those of some manifests that are pinned. None of them may still be open to new pins.
pub(super) fn pinned_among(storage: &dyn Storage, numbers: &[u64]) -> Result<Vec<u64>> {
    let if_pinned =
        |&number: &u64| match storage.lock(&numbered(MANIFESTS, number), LockMode::Exclusive) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => Ok(result?.is_none().then_some(number)),
        };
    Ok(parallel::try_on_disk(numbers, if_pinned)?.into_iter().flatten().collect())
}

/// The manifests on which a version before this one may be pinned.
pub(super) fn older_than(version: &Version) -> Result<Vec<u64>> {
    let mut numbers = list_numbered(&*version.store.storage, MANIFESTS)?;
    numbers.retain(|&number| number < version.chain.segments_since);
    Ok(numbers)
}

/// How many older sets of segments are pinned.
pub(crate) fn count_older(version: &Version) -> Result<u64> {
    Ok(pinned_among(&*version.store.storage, &older_than(version)?)?.len() as u64)
}
