//! Committing the next manifest, and showing it to readers.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::Writer;
use crate::compaction::garbage;
use crate::error::{Error, ErrorKind, Result};
use crate::manifest::{self, Catalog, Manifest};
use crate::query::{Version, View};
use crate::segment::{DeltaInfo, SegmentInfo};
use crate::storage::layout::{MANIFESTS, numbered};
use crate::storage::{Lock, LockMode, Storage};

/// The next manifest, being edited. No other commit starts until it is finished or dropped.
pub(crate) struct Commit<'a> {
    writer: &'a Writer,
    pin: MutexGuard<'a, Arc<Lock>>,
    /// The newest committed version. Its files stay while this is held.
    pub base: Arc<Version>,
    next: Manifest,
}

impl Writer {
    pub fn begin_commit(&self) -> Result<Commit<'_>> {
        let pin = self.committing.lock();
        self.check_usable()?;
        let base = self.shared.view().version.clone();
        Ok(Commit { writer: self, pin, next: base.manifest.clone(), base })
    }
}

impl Commit<'_> {
    pub fn catalog(&mut self) -> &mut Catalog {
        &mut self.next.catalog
    }

    /// Adds a segment, or replaces the metadata of the one with its id.
    pub fn put(&mut self, info: impl Into<Arc<SegmentInfo>>) {
        let (info, segments) = (info.into(), &mut self.next.segments);
        match segments.binary_search_by_key(&info.id(), |segment| segment.id()) {
            Ok(at) => segments[at] = info,
            Err(at) => segments.insert(at, info),
        }
    }

    pub fn add_deltas(&mut self, info: &SegmentInfo, deltas: Vec<Arc<DeltaInfo>>) {
        if !deltas.is_empty() {
            self.put(SegmentInfo { deltas: [&info.deltas[..], &deltas].concat(), ..info.clone() });
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&SegmentInfo) -> bool) {
        self.next.segments.retain(|info| keep(info));
    }

    pub fn finish(self) -> Result<()> {
        self.finish_and(|_| {})
    }

    /// Commits, and then changes the rest of the view in the same step as its version.
    pub fn finish_and(self, change: impl FnOnce(&mut View)) -> Result<()> {
        let Self { writer, mut pin, base, mut next } = self;
        let (shared, storage) = (&writer.shared, writer.shared.storage());
        next.catalog.version += 1;
        next.catalog.next_key = next.catalog.next_key.max(writer.keys.next());
        let published = manifest::publish(storage, &next);
        let new_pin =
            writer.fatal(published.and_then(|()| pin_own(storage, next.catalog.version)))?;

        let version = Version::open(&shared.store, next, Some(&base));
        shared.update(Some(&new_pin), |view| {
            view.version = version.clone();
            view.last_write = view.last_write.max(version.catalog().flushed);
            change(view);
        });
        *pin = new_pin;
        // What this leaves, the next commit or collection removes.
        if let Err(error) = garbage::trim(storage, version.catalog()) {
            tracing::warn!(%error, "old manifests and logs were not removed");
        }
        Ok(())
    }
}

/// Pins a manifest that this writer has just committed, and so nothing can have collected.
pub(super) fn pin_own(storage: &dyn Storage, version: u64) -> Result<Arc<Lock>> {
    let path = numbered(MANIFESTS, version);
    let locked =
        || Error::new(ErrorKind::Locked, "the manifest is locked").in_file(storage.describe(&path));
    storage.lock(&path, LockMode::Shared)?.map(Arc::new).ok_or_else(locked)
}
