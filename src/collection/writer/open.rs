//! Creating a collection, and recovering one.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Collector, Ids, KeyGenerator, Queue, Writer};
use crate::collection::Options;
use crate::collection::shared::{Shared, apply, load_finished};
use crate::compaction::garbage::Listing;
use crate::error::{Error, ErrorKind, Result};
use crate::manifest::{self, Catalog, Manifest};
use crate::query::{Version, View};
use crate::segment::Store;
use crate::storage::layout::{DESCRIPTIONS, LOCK, MANIFESTS, list_numbered};
use crate::storage::{Lock, LockMode, Storage};
use crate::wal::{self, LogPosition, LogWriter};

/// Keeps other writers out. An object store has no such lock; a commit fences them there.
pub(crate) fn lock_for_writing(storage: &dyn Storage) -> Result<Option<Lock>> {
    if storage.is_object_store() {
        return Ok(None);
    }
    match storage.write(LOCK, &[]) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let locked = || {
        Error::new(
            ErrorKind::Locked,
            "another writer has the collection open; close it, or open read-only",
        )
        .in_file(storage.describe(""))
    };
    storage.lock(LOCK, LockMode::Exclusive)?.ok_or_else(locked).map(Some)
}

impl Writer {
    pub fn create(storage: Arc<dyn Storage>, options: &Options, catalog: Catalog) -> Result<Self> {
        // Binlogs that no manifest names would be collected, so none may be there already.
        if !list_numbered(&*storage, MANIFESTS)?.is_empty()
            || manifest::has_collection_files(&*storage)?
        {
            let message = "there is a collection, or binlogs, here already";
            return Err(Error::new(ErrorKind::AlreadyExists, message).in_file(storage.describe("")));
        }
        let lock = lock_for_writing(&*storage)?;
        manifest::publish(&*storage, &Manifest { catalog, segments: Vec::new() })?;
        let (manifest, pin) = manifest::load_latest(&*storage)?;
        Self::recover(storage, options, lock, manifest, Arc::new(pin))
    }

    pub fn open(storage: Arc<dyn Storage>, options: &Options) -> Result<Self> {
        if list_numbered(&*storage, MANIFESTS)?.is_empty() {
            // Says why not, and leaves no lock file where there is no collection.
            load_finished(&*storage)?;
        }
        let lock = lock_for_writing(&*storage)?;
        let (mut manifest, mut pin) = load_finished(&*storage)?;
        if storage.is_object_store() {
            // The fence comes before the replay. A write is acknowledged only if no newer manifest
            // shows after its log file is stored, so the replay finds every acknowledged one.
            manifest.catalog.version += 1;
            manifest.catalog.epoch += 1;
            manifest::publish(&*storage, &manifest)?;
            pin = super::commit::pin_own(&*storage, manifest.catalog.version)?;
        }
        let version = manifest.catalog.version;
        let recovered = Listing::take(&*storage, &[DESCRIPTIONS])
            .and_then(|files| files.check_covered_by(&*storage, &manifest.catalog))
            .and_then(|()| Self::recover(storage.clone(), options, lock, manifest, pin));
        // What looks like damage may be the work of a writer that has fenced this one out already.
        let writer = recovered
            .or_else(|error| manifest::check_not_superseded(&*storage, version).and(Err(error)))?;
        if storage.is_object_store() {
            writer.flush_after_takeover()?;
        }
        Ok(writer)
    }

    fn recover(
        storage: Arc<dyn Storage>,
        options: &Options,
        lock: Option<Lock>,
        manifest: Manifest,
        pin: Arc<Lock>,
    ) -> Result<Self> {
        // The last writer may have died between creating the manifest and making its name durable.
        storage.sync_folder(MANIFESTS)?;
        storage.sync_folder("")?;
        let start = LogPosition::start_of(manifest.catalog.first_log, manifest.catalog.flushed);
        let store = Store::new(storage.clone(), manifest.catalog.schema.key(), options.cache_bytes);
        let mut view = View::of(Version::open(&store, manifest, None));
        let end = wal::replay(&*storage, start, |record| {
            apply(&mut view, &record, options.chunk_limits())
        })?;

        let (ids, keys) = (Ids::new(view.catalog()), KeyGenerator::after(&view));
        let shared = Shared::new(store, options, view);
        shared.update(Some(&pin), |_| {});
        Ok(Self {
            shared,
            compacting: Mutex::new(()),
            collector: Mutex::new(Collector::default()),
            flushing: Mutex::new(()),
            log: Mutex::new(LogWriter::resume(storage, end)?),
            ids: Mutex::new(ids),
            committing: Mutex::new(pin),
            queue: Queue::default(),
            keys,
            failure: OnceLock::new(),
            _lock: lock,
        })
    }
}
