//! Running garbage collection beside writes, commits and readers.

use std::sync::atomic::Ordering::SeqCst;

use super::Writer;
use crate::compaction::Freed;
use crate::compaction::garbage::{self, Listing};
use crate::error::Result;
use crate::manifest;

#[derive(Default)]
pub(super) struct Collector {
    /// The older manifests whose files the last sweep had to spare.
    spared: Vec<u64>,
}

impl Writer {
    /// Sweeps, unless nothing can have become garbage since the last sweep and `always` is unset.
    pub fn collect_garbage(&self, always: bool) -> Result<Freed> {
        let storage = self.shared.storage();
        let mut collector = self.collector.lock();
        let has_garbage = self.ids.lock().has_garbage.clone();
        let commit = self.begin_commit()?;
        let pinned = garbage::trim(storage, commit.base.catalog())?;
        let was_released = collector.spared.iter().any(|version| !pinned.contains(version));
        if !(has_garbage.swap(false, SeqCst) || was_released || always) {
            return Ok(Freed::default());
        }
        let _span = tracing::info_span!("collect_garbage").entered();
        let tidied = garbage::remove_temporary_files(storage);
        drop(commit);
        let swept = tidied.and_then(|()| self.sweep());
        let (freed, spared) = swept.inspect_err(|_| has_garbage.store(true, SeqCst))?;
        collector.spared = spared;
        Ok(freed)
    }

    /// The order of the three looks matters. A listed file's job is either still running at the
    /// second, or has ended by then, and if it committed, shows in the manifest at the third.
    fn sweep(&self) -> Result<(Freed, Vec<u64>)> {
        let storage = self.shared.storage();
        let mut files = Listing::of_all_data(storage)?;
        let in_use = self.ids.lock().in_use();
        let commit = self.begin_commit()?;
        let version = commit.base.clone();
        manifest::check_not_superseded(storage, version.catalog().version)?;
        drop(commit);

        files.check_covered_by(storage, version.catalog())?;
        files.spare_ids(in_use);
        files.spare(&version.manifest);
        let spared = files.spare_pinned(storage, version.catalog().version)?;
        self.shared.evict_replaced();
        Ok((files.remove(storage)?, spared))
    }
}
