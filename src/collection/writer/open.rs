//! Creating a collection, and recovering one.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{FlushRequests, KeyGenerator, LeapWatch, Queue, Writer};
use crate::collection::Options;
use crate::collection::shared::Shared;
use crate::error::Result;
use crate::query::View;
use crate::storage::Storage;
use crate::versions::{Catalog, Versions};
use crate::wal::{self, LogPosition};

impl Writer {
    pub fn create(storage: &Arc<dyn Storage>, options: &Options, catalog: Catalog) -> Result<Self> {
        Self::recover(Versions::create(storage, options.cache_bytes, catalog)?, options)
    }

    pub fn open(storage: &Arc<dyn Storage>, options: &Options) -> Result<Self> {
        let writer = Self::recover(Versions::open(storage, options.cache_bytes)?, options)?;
        if writer.versions.has_fenced() {
            writer.flush_after_takeover()?;
        }
        Ok(writer)
    }

    fn recover(mut versions: Versions, options: &Options) -> Result<Self> {
        let mut view = View::of(versions.current());
        let mut end = LogPosition::start_of(view.catalog().first_log, view.last_write);
        let apply = |record| view.apply(&record, options.chunk_limits());
        versions.unless_superseded(wal::replay(versions.storage(), &mut end, apply))?;

        let keys = KeyGenerator::after(&view);
        let shared = Shared::new(options, view);
        let shown = shared.clone();
        versions.announce_to(move |version, pin| {
            shown.update(Some(pin), |view| view.advance_to(version.clone()))
        });
        Ok(Self {
            shared,
            compacting: Mutex::new(()),
            flushing: Mutex::new(()),
            log: Mutex::new(versions.resume_log(end)?),
            stamping: Mutex::new(()),
            leaps: LeapWatch::new(&*options.clock),
            queue: Queue::default(),
            flush_requests: FlushRequests::default(),
            keys,
            last_logged_update: 0.into(),
            versions,
        })
    }
}
