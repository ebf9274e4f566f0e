//! Copying a collection, whole and consistent, while it is in use.
//!
//! A backup is a collection of its own, and changes as any does: new files first, then one commit,
//! then the removal of what is obsolete. So it is always the last backup that finished. It has no
//! log: writes that the source has not flushed become segments of the backup alone.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use super::holders::{forget_backup, note_backup};
use super::writer::{PatchFeed, SegmentSink, next_key_after, with_patches};
use super::{Collection, Options};
use crate::compaction::Freed;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel;
use crate::query::View;
use crate::segment::ReadMemory;
use crate::segment::{
    FileInfo, Growing, KeyedPatches, LogKind, Output, Segment, SegmentInfo, Store,
};
use crate::storage::{Bytes, Location, Storage, Syncer};
use crate::time::Timestamp;
use crate::versions::{
    BackupSource, Catalog, Lineage, Listing, Manifest, Seat, UNNAMED_BRANCH, Version, Versions,
    has_collection_files, newest_number,
};
use crate::wal;

/// A backup's own segments take ids this far beyond the source's, which is more than the source
/// hands out between two backups.
const ID_GAP: i64 = 1 << 24;
/// The most of them that one run may write.
pub(super) const OWN_IDS: i64 = 1 << 20;

/// What [`Collection::backup`] did.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct BackedUp {
    /// The backup has every write up to this one, and no other.
    pub last_write: Timestamp,
    /// The data files that it wrote.
    pub files_copied: u64,
    /// Their size.
    pub bytes_copied: u64,
    /// The data files that were there from an earlier run.
    pub files_kept: u64,
    /// What it removed, because the collection no longer has it.
    pub freed: Freed,
}

impl Collection {
    /// Copies the collection, with its history and every write acknowledged so far, to an empty
    /// folder or prefix. Reads, writes and compactions go on meanwhile, and a read-only handle will
    /// do. To restore the backup, open it, or back it up to where the collection should be.
    ///
    /// Run again, it copies only what is new, and removes what is gone. If it is interrupted, the
    /// backup before it stays whole; an unfinished first one does not open. It fails with
    /// [`ErrorKind::AlreadyExists`] if that would lose anything: if `to` has been written to, or is not
    /// a backup of a state that this collection has passed through, or was restored from.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch};
    /// # use ebbstore::{Collection, DataType, Field, Schema};
    /// # let (folder, elsewhere) = (tempfile::tempdir()?, tempfile::tempdir()?);
    /// # let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
    /// let collection = Collection::create(&folder, &schema)?;
    /// let ids: ArrayRef = Arc::new(Int64Array::from(vec![1, 2, 3]));
    /// collection.insert(&RecordBatch::try_from_iter([("id", ids)])?)?;
    ///
    /// collection.backup(&elsewhere)?;
    /// assert_eq!(Collection::open_read_only(&elsewhere)?.snapshot()?.count()?, 3);
    /// assert_eq!(collection.backup(&elsewhere)?.files_copied, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn backup(&self, to: impl Into<Location>) -> Result<BackedUp> {
        let _span = tracing::info_span!("backup").entered();
        let (target, snapshot) = (to.into().into_storage()?, self.snapshot()?);
        let (source, view) = (self.handle.storage(), &*snapshot.view);
        // Before the lock too, so that a refusal leaves no lock file behind.
        previous_backup(&target, view)?;
        let seat = Seat::exclusive(&target)?;
        let previous = previous_backup(&target, view)?;
        note_in_source(view, &*target);
        let mut lineage = Lineage::after(view.catalog().history(view.last_write));
        let identity =
            previous.as_ref().map(|old| old.catalog.lineage.identity).filter(|&known| known != 0);
        lineage.identity = identity.unwrap_or(lineage.identity);
        let backup_of =
            Some(BackupSource { name: name_of(source), version: view.version.number() });
        let mut catalog = Catalog {
            flushed: view.last_write,
            next_key: self.next_key_after(view),
            first_log: 1,
            backup_of,
            lineage,
            ..view.catalog().clone()
        };
        let is_unchanged = previous.as_ref().is_some_and(|Manifest { catalog: old, .. }| {
            !old.is_importing
                && (&old.backup_of, old.history(old.flushed))
                    == (&catalog.backup_of, catalog.history(catalog.flushed))
        });
        let mut start = previous.unwrap_or_else(|| Manifest {
            catalog: Catalog { version: 0, is_importing: true, ..catalog.clone() },
            segments: Vec::new(),
        });
        if identity.is_none() {
            start.catalog.lineage = Lineage {
                ancestors: start.catalog.history(start.catalog.flushed),
                ..catalog.lineage
            };
        }
        // As everywhere, ids are committed before any file bears them.
        let first_own_id = start.catalog.next_id.max(catalog.next_id.saturating_add(ID_GAP));
        let has_unflushed = !is_unchanged && view.has_unflushed_writes();
        catalog.next_id = first_own_id.saturating_add(if has_unflushed { OWN_IDS } else { 0 });
        (start.catalog.version, start.catalog.next_id) =
            (start.catalog.version + 1, catalog.next_id);
        let versions = Versions::start_from(&target, seat, &start)?;

        let mut done = BackedUp { last_write: view.last_write, ..BackedUp::default() };
        let mut segments = view.version.segments();
        copy_segments(&self.handle.store, &target, &segments, &start, &mut done)?;
        if is_unchanged {
            segments = start.segments;
        } else if has_unflushed {
            let totals = |all: &[Arc<SegmentInfo>]| {
                let (files, bytes) = (
                    all.iter().map(|info| info.paths().len() as u64),
                    all.iter().map(|info| info.stored_bytes()),
                );
                (files.sum::<u64>(), bytes.sum::<u64>())
            };
            let before = totals(&segments);
            segments = with_unflushed(view, segments, &target, &self.handle.options, first_own_id)?;
            done.files_copied += totals(&segments).0 - before.0;
            done.bytes_copied += totals(&segments).1 - before.1;
        }
        drop(snapshot);
        versions.begin()?.replace_all(Manifest { catalog, segments })?;
        Ok(BackedUp { freed: versions.collect_garbage(true)?, ..done })
    }

    /// Stops naming a backup as a [holder](super::Holder), once it has been deleted. `location` is
    /// its path or URL. Returns whether there was a note of it. A read-only handle will do.
    pub fn forget_backup(&self, location: &str) -> Result<bool> {
        forget_backup(self.handle.storage(), location)
    }

    /// Above every key that has been generated.
    pub(super) fn next_key_after(&self, view: &View) -> i64 {
        let keys = next_key_after(view);
        self.writer().map_or(keys, |writer| keys.max(writer.keys.next()))
    }
}

/// A reader may not have the right to write, and must not change an earlier format's folder.
pub(super) fn note_in_source(source: &View, target: &dyn Storage) {
    if !source.version.needs_upgrade()
        && let Err(error) = note_backup(&*source.version.store.storage, &name_of(target))
    {
        tracing::warn!(%error, "the collection will not list this backup in its status");
    }
}

/// Writes segments to a backup, under ids from one on that it has committed.
pub(super) fn sink_in<'a>(
    target: &Arc<dyn Storage>,
    view: &View,
    options: &'a Options,
    first_id: i64,
) -> SegmentSink<'a> {
    let store = Store::new(target.clone(), view.schema().key(), 0);
    let output = Output::new(store, view.schema(), options.chunk_limits(), view.last_write);
    let used = AtomicI64::new(0);
    let next_id = Arc::new(move || match used.fetch_add(1, SeqCst) {
        offset @ ..OWN_IDS => Ok(first_id + offset),
        _ => Err(Error::unsupported("there are too many growing segments; flush first")),
    });
    SegmentSink { output, options, view: Arc::new(view.clone()), next_id }
}

pub(super) fn name_of(storage: &dyn Storage) -> String {
    storage.shared_name().unwrap_or_else(|| storage.describe(""))
}

/// The backup that is there, finished or not. Fails if anything else is.
fn previous_backup(target: &Arc<dyn Storage>, view: &View) -> Result<Option<Manifest>> {
    let refuse = |why: &str| {
        let message = format!("{why}; back up to an empty folder instead");
        Err(Error::new(ErrorKind::AlreadyExists, message).in_file(target.describe("")))
    };
    if newest_number(&**target)?.is_none() {
        let has_files = has_collection_files(&**target)?;
        return if has_files { refuse("there are binlogs here already") } else { Ok(None) };
    }
    let previous = Version::load_even_unfinished(target, &ReadMemory::NONE)?.manifest();
    let is_unwritten = wal::size(&**target)? == 0;
    let Some(origin) = previous.catalog.backup_of.as_ref().filter(|_| is_unwritten) else {
        return refuse("the collection here is not a backup, or has been written to since");
    };
    // Before format version 3 nothing names a history. But the files of a segment never change, so one
    // in common proves a common past, and one that differs disproves it.
    let in_common =
        previous.segments.iter().filter_map(|old| Some((old, view.version.find(old.id())?)));
    let agreements: Vec<_> = in_common.map(|(old, new)| have_same_files(old, &new.info)).collect();
    let has_same_name = origin.name == name_of(&*view.version.store.storage);
    let (history, Some(point)) = (
        view.catalog().history(view.last_write),
        previous.catalog.history(previous.catalog.flushed).pop(),
    ) else {
        return refuse("the backup here tells of no collection");
    };
    let is_unproven = point.branch == UNNAMED_BRANCH && agreements.is_empty() && !has_same_name;
    if is_unproven
        || agreements.contains(&false)
        || history.iter().all(|own| own.branch != point.branch)
    {
        return refuse(&format!("this is a backup of another collection, at {}", origin.name));
    }
    if !history.iter().any(|own| own.includes(&point)) {
        return refuse("the backup here has writes that the collection lacks");
    }
    Ok(Some(previous))
}

fn have_same_files(old: &SegmentInfo, new: &SegmentInfo) -> bool {
    let new_logs: HashMap<_, _> = new.deltas.iter().map(|log| (log.log_id, log.file)).collect();
    (old.address, old.summary()) == (new.address, new.summary())
        && old.deltas.iter().all(|log| new_logs.get(&log.log_id).is_none_or(|new| *new == log.file))
}

/// Makes every file of some segments durable in the target. Each is checked as it is read, so damage
/// does not spread to the backup.
fn copy_segments(
    source: &Store,
    target: &Arc<dyn Storage>,
    segments: &[Arc<SegmentInfo>],
    previous: &Manifest,
    done: &mut BackedUp,
) -> Result<()> {
    let (present, syncer) = (Listing::of_all_data(&**target)?, Syncer::new(target.clone()));
    let previous: HashMap<_, _> = previous.segments.iter().map(|info| (info.id(), info)).collect();
    let files_of = |info: &Arc<SegmentInfo>| {
        let description = (info.address.description(), info.read_description(&*source.storage)?);
        let old = previous.get(&info.id());
        // A segment gains delta and patch logs, and an interrupted run may have left one half written.
        let old_logs: HashSet<_> =
            old.iter().flat_map(|old| old.logs()).map(|log| (log.path, log.crc32)).collect();
        let logs = info.logs().into_iter().map(|log| {
            let is_gained =
                matches!(log.kind, LogKind::Delta | LogKind::Patch | LogKind::Attachment)
                    && !old_logs.contains(&(log.path.clone(), log.crc32));
            (!is_gained, log.path, log.size, Some(log.crc32))
        });
        let all = logs.chain([(true, description.0, description.1, None)]);
        let is_there = |path: &String, size| old.is_some() && present.size_of(path) == Some(size);
        Ok(all
            .map(|(is_old, path, size, crc32)| (is_old && is_there(&path, size), path, size, crc32))
            .collect())
    };
    let mut files = parallel::try_on_disk::<_, Vec<_>>(segments, files_of)?.concat();
    let needed = files.len();
    files.retain(|(is_kept, ..)| !is_kept);

    let copy = |(_, path, size, crc32): &(bool, String, u64, Option<u32>)| {
        let content: Bytes = match *crc32 {
            Some(crc32) => {
                source.load(path, FileInfo { size: *size, crc32 }, true, |file| Ok(file.bytes))?
            }
            None => source.storage.read(path)?,
        };
        // An object is whole or absent. A file that an interrupted run left may be neither.
        let is_there = present.size_of(path);
        if is_there == Some(*size) && target.is_object_store() && target.read(path)? == content {
            return Ok(None);
        }
        if is_there.is_some() {
            target.remove(path)?;
        }
        target.write(path, &[content])?;
        syncer.add(path.clone());
        Ok(Some(*size))
    };
    let copied: Vec<u64> = parallel::try_on_disk(&files, copy)?.into_iter().flatten().collect();
    (done.files_copied, done.bytes_copied) = (copied.len() as u64, copied.iter().sum());
    done.files_kept = (needed - copied.len()) as u64;
    syncer.wait()
}

/// The segments that have been copied, once a flush has been made in the target. Replaced rows are
/// left to L0, which reads no segment.
fn with_unflushed(
    view: &View,
    copied: Vec<Arc<SegmentInfo>>,
    target: &Arc<dyn Storage>,
    options: &Options,
    first_id: i64,
) -> Result<Vec<Arc<SegmentInfo>>> {
    let sink = sink_in(target, view, options, first_id);
    let keys: Vec<_> = view.growing().iter().flat_map(Growing::written_keys).cloned().collect();
    let (new, output, patches) =
        (sink.write_growing(view, &keys, None)?, &sink.output, KeyedPatches::of(view.growing()));
    let all = copied.into_iter().chain(new.iter().cloned().map(Arc::new));
    let mut all: Vec<_> = all.map(|info| Segment::open(&output.store, info)).collect();
    if !patches.chunks.is_empty() {
        let feed: PatchFeed<'_> = &|record| record(&patches);
        all = with_patches(output, (sink.next_id)()?, all, feed, &[])?;
    }
    output.finish(new.iter())?;
    Ok(all.into_iter().map(|segment| segment.info).collect())
}
