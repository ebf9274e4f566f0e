//! Committing the next version: as an edit, or as a checkpoint.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::files::{MAX_EDITS, check_not_superseded, superseded};
use super::garbage::{Garbage, remove_numbered};
use super::proto::{encode_checkpoint, encode_edit};
use super::version::Chain;
use super::{Catalog, Edit, Manifest, Version, Versions, pins, protocol};
use crate::envelope::{self, FORMAT_VERSION};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel;
use crate::schema::Schema;
use crate::segment::{DeltaInfo, SegmentInfo, StoredRows};
use crate::storage::layout::{MANIFESTS, RECEIPTS, numbered};
use crate::storage::{Bytes, Lock, Storage};
use crate::wal;

/// What only the holder of the commit lock may change.
pub(super) struct Head {
    pub version: Arc<Version>,
    /// Shared with the writer's snapshots, which keep it if they outlive the writer.
    pub pin: Arc<Lock>,
    /// Set while a receipt since the last checkpoint is missing or torn.
    pub lacks_receipt: bool,
    pub garbage: Garbage,
}

/// The next version, being edited. No other commit starts until it is finished or dropped.
pub(crate) struct Commit<'a> {
    versions: &'a Versions,
    head: MutexGuard<'a, Head>,
    /// The newest committed version. Its files stay while the commit is under way.
    pub base: Arc<Version>,
    edit: Edit,
    form: Form,
    /// Whether the binlogs that it adds count as rewritten, rather than flushed.
    pub is_compaction: bool,
}

/// Whether a commit is written as an edit or as a checkpoint.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// An edit, until the edits outweigh their checkpoint.
    Balanced,
    Checkpoint,
    /// An edit, if the format allows one more.
    Smallest,
}

impl Versions {
    pub fn begin(&self) -> Result<Commit<'_>> {
        let head = self.head.lock();
        self.check_usable()?;
        let base = head.version.clone();
        let form = if head.lacks_receipt { Form::Checkpoint } else { Form::Balanced };
        let edit = Edit::after(&base.catalog);
        Ok(Commit { versions: self, head, edit, base, form, is_compaction: false })
    }

    /// Brings the collection to this format version, unless it has that. Any commit does so; a write
    /// that only goes to the log calls this first, so that no earlier release takes it for its own.
    pub fn upgrade(&self) -> Result<()> {
        let commit = self.begin()?;
        if commit.base.needs_upgrade() { commit.finish() } else { Ok(()) }
    }

    /// Replaces the edits with a checkpoint if they still hold keys and bounds of removed segments.
    pub fn forget_removed_segments(&self) -> Result<()> {
        let commit = self.begin()?;
        if !commit.base.chain.has_removals {
            return Ok(());
        }
        Commit { form: Form::Checkpoint, ..commit }.finish()
    }
}

impl Commit<'_> {
    /// For its counters and times. The schema and the partitions have methods of their own.
    pub fn catalog(&mut self) -> &mut Catalog {
        &mut self.edit.catalog
    }

    pub fn set_schema(&mut self, schema: Schema) {
        (self.edit.catalog.schema, self.edit.changes_schema) = (schema, true);
    }

    pub fn add_partition(&mut self, name: &str) {
        self.edit.catalog.ensure_partition(name);
        self.edit.added_partitions.push(name.into());
    }

    /// Removes a partition and its segments.
    pub fn drop_partition(&mut self, name: &str) -> Result<()> {
        let id = self.edit.catalog.partition_id(name)?;
        self.edit.catalog.partitions.remove(name);
        self.edit.dropped_partitions.push(name.into());
        let all = self.base.sealed().chain(self.base.level_zero());
        let own = all.filter(|segment| segment.info.partition_id() == id);
        self.edit.removed.extend(own.map(|segment| segment.info.id()));
        Ok(())
    }

    /// Adds a segment, or replaces the metadata of the one with its id.
    pub fn put(&mut self, info: impl Into<Arc<SegmentInfo>>) {
        self.edit.put.push(info.into());
    }

    /// Appends to the delta logs of a segment, which may be one that this commit adds.
    pub fn add_deltas(&mut self, segment: i64, deltas: Vec<Arc<DeltaInfo>>) {
        if !deltas.is_empty() {
            self.edit.added_deltas.push((segment, deltas));
        }
    }

    pub fn remove(&mut self, segment: i64) {
        self.edit.removed.push(segment);
    }

    /// Commits another collection's catalog and segments in the place of all that there is.
    pub fn replace_all(mut self, Manifest { catalog, segments }: Manifest) -> Result<()> {
        let kept: HashSet<_> = segments.iter().map(|info| info.id()).collect();
        let old = self.base.segments().into_iter().map(|info| info.id());
        self.edit.removed = old.filter(|id| !kept.contains(id)).collect();
        let Catalog { version, epoch, .. } = self.edit.catalog;
        (self.edit.catalog, self.edit.put) =
            (Catalog { version, epoch: epoch + 1, ..catalog }, segments);
        Self { form: Form::Checkpoint, ..self }.write()
    }

    pub fn finish(mut self) -> Result<()> {
        self.count_added_bytes();
        self.write()
    }

    fn count_added_bytes(&mut self) {
        let Edit { catalog, put, added_deltas, .. } = &mut self.edit;
        let new = put.iter().filter(|info| self.base.find(info.id()).is_none());
        let deltas = added_deltas.iter().flat_map(|(_, deltas)| deltas);
        let sizes = new.map(|info| info.stored_bytes()).chain(deltas.map(|delta| delta.file.size));
        let total = match self.is_compaction {
            true => &mut catalog.rewritten_bytes,
            false => &mut catalog.flushed_bytes,
        };
        *total = sizes.fold(*total, u64::saturating_add);
    }

    fn write(self) -> Result<()> {
        parallel::uncancellable(|| self.write_files())
    }

    fn write_files(self) -> Result<()> {
        let Self { versions, mut head, base, edit, form, .. } = self;
        let storage = versions.storage();
        if base.needs_upgrade() || edit.catalog.first_log != base.catalog.first_log {
            versions.fatal_if_io(wal::mark_start(storage, edit.catalog.first_log))?;
        }
        let (mut next, mut file) = next_version(&base, &edit, form)?;
        let mut created = create_manifest(storage, next.number(), &file);
        let is_refused = |created: &Result<()>| {
            created.as_ref().is_err_and(Error::is_disk_full)
                && check_not_superseded(storage, base.number()).is_ok()
        };
        let makes_room = !edit.removed.is_empty() && edit.put.is_empty();
        let spends_receipts = makes_room && is_refused(&created);
        if spends_receipts {
            // They are only copies, and so are the reserve for a commit that frees far more.
            head.lacks_receipt = true;
            remove_numbered(storage, RECEIPTS, |_| true)?;
            (next, file) = next_version(&base, &edit, Form::Smallest)?;
            created = create_manifest(storage, next.number(), &file);
        }
        if is_refused(&created) {
            return created;
        }
        let has_receipt = versions.fatal(
            created.and_then(|()| complete(storage, next.number(), &file)).map_err(Error::in_doubt),
        )?;
        let next = Arc::new(next);
        if !next.shares_pin_with(&base) {
            head.pin = versions.fatal(pin_own(&next).map_err(Error::in_doubt))?;
        }
        head.lacks_receipt = !has_receipt || spends_receipts;
        head.version = next.clone();
        head.garbage.note_commit(&base, &edit, &next);
        if let Some(listener) = &versions.listener {
            listener(&next, &head.pin);
        }
        // What this leaves, the next commit or collection removes.
        if let Err(error) = head.garbage.trim(&next) {
            tracing::warn!(%error, "old manifests and logs were not removed");
        }
        Ok(())
    }
}

/// The version after an edit, and the content of its file.
///
/// A checkpoint comes once the edits would outweigh the last one. So checkpoints add a bounded share
/// to the bytes of each edit, and opening reads at most twice a checkpoint.
fn next_version(base: &Version, edit: &Edit, form: Form) -> Result<(Version, Bytes)> {
    let file = encode_edit(edit, base.checkpoint());
    let mut next = base.apply(edit, file.len() as u64)?;
    let Chain { checkpoint, checkpoint_bytes, edit_bytes, .. } = next.chain;
    let prefers_edit =
        form == Form::Smallest || (form == Form::Balanced && edit_bytes <= checkpoint_bytes);
    if prefers_edit && !base.needs_upgrade() && next.number() - checkpoint <= MAX_EDITS {
        return Ok((next, file.into()));
    }
    let mut manifest = next.manifest();
    if base.needs_upgrade() {
        let storage = &*base.store.storage;
        manifest.segments =
            parallel::try_on_disk(&manifest.segments, |info| summarized(storage, info))?;
        next = Version::of_checkpoint(&base.store, manifest.clone(), next.chain, Some(&next));
    }
    let file = encode_checkpoint(&manifest);
    next.chain = Chain::starting_at(next.number(), FORMAT_VERSION, file.len() as u64);
    Ok((next, file.into()))
}

/// Leaves a segment's list of binlogs to its description. Format version 1 never read that file, so
/// it may be damaged unnoticed; the list then stays in the manifest.
fn summarized(storage: &dyn Storage, info: &Arc<SegmentInfo>) -> Result<Arc<SegmentInfo>> {
    let Some(rows) = info.rows.as_ref().filter(|rows| rows.is_inline) else {
        return Ok(info.clone());
    };
    let rows = Some(Arc::new(StoredRows::summarized(rows.summary.clone())));
    let summarized = SegmentInfo { rows, ..SegmentInfo::clone(info) };
    match summarized.read_description(storage) {
        Ok(_) => Ok(Arc::new(summarized)),
        Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Unsupported) => {
            Ok(info.clone())
        }
        Err(error) => Err(error),
    }
}

/// The first step of a commit. If it fails, the commit may or may not have happened.
pub(super) fn create_manifest(storage: &dyn Storage, number: u64, file: &Bytes) -> Result<()> {
    match storage.publish(&numbered(MANIFESTS, number), file.clone()) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(superseded(storage)),
        result => result,
    }
}

/// The rest of a commit. Returns whether it has its receipt.
pub(super) fn complete(storage: &dyn Storage, number: u64, file: &Bytes) -> Result<bool> {
    protocol::of(storage).complete_commit(storage, number)?;
    if number == 1 {
        // The folder is new too. A receipt that outlasted it would tell of a lost manifest.
        storage.sync_folder("")?;
    }
    // The receipt only guards against a later loss of the manifest, so the commit stands without.
    let magic = Bytes::from_static(&envelope::RECEIPT.magic);
    let receipt = [magic.clone(), file.slice(magic.len()..)];
    let written = storage.write(&numbered(RECEIPTS, number), &receipt);
    Ok(written.inspect_err(|error| tracing::warn!(%error, "a commit has no receipt")).is_ok())
}

/// Pins the newest version for its own writer, who alone could have made that too late.
pub(super) fn pin_own(version: &Version) -> Result<Arc<Lock>> {
    pins::lock(version)?.ok_or_else(|| {
        let path = numbered(MANIFESTS, version.chain.segments_since);
        Error::new(ErrorKind::Locked, "the manifest is locked")
            .in_file(version.store.storage.describe(&path))
    })
}
