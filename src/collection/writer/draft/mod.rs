//! Writes that read first, or have several steps: updates and batches.
//!
//! A draft holds the log's lock from its first read until it is stored, so no other write can come
//! between the two. Its steps are staged apart from the collection, and come down to one row or
//! one delete for each key, since a delete cannot tell two rows of one timestamp apart.

mod patch;
mod search;
mod staged;
mod steps;

use std::sync::atomic::Ordering::SeqCst;

use arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array};
use arrow::compute::{concat, concat_batches};

#[cfg(feature = "datafusion")]
pub(crate) use patch::Patch;
pub(crate) use search::Search;
use staged::Staged;
pub(crate) use steps::Draft;

use super::flush::Exclusive;
use super::{Load, Request, Writer};
use crate::collection::{Durability, Written};
use crate::error::Result;
use crate::query::Snapshot;
use crate::segment::same_timestamp;
use crate::time::Timestamp;
use crate::wal::Entry;

/// A host's timestamps below this, which is in 1971, count its writes and tell no time.
const FIRST_WALL_TIME: Timestamp = Timestamp::from_unix_millis(365 * 86_400_000);

impl Writer {
    /// Stores what `fill` adds to a draft as one write. `None` if it is a replay.
    ///
    /// A draft that `may_be_small` is first tried for the log. If it outgrows that, `fill` runs
    /// again on a new one.
    pub fn write_draft(
        &self,
        supplied: Option<Timestamp>,
        may_be_small: bool,
        mut fill: impl FnMut(&mut Draft<'_>) -> Result<()>,
    ) -> Result<Option<Written>> {
        if may_be_small {
            self.make_room()?;
            let mut log = self.log.lock();
            let Some(mut draft) = self.start_draft(supplied, false)? else { return Ok(None) };
            let filled = fill(&mut draft);
            if !draft.staged.has_overflowed() {
                filled?;
                let entry = entry_of(&draft.staged)?;
                let request = Request::new(supplied, entry);
                let stamp = self.serve(&mut **log, vec![request]).swap_remove(0)?;
                if let Some(timestamp) = stamp.filter(|_| draft.has_updates) {
                    self.last_logged_update.store(timestamp.raw(), SeqCst);
                }
                let written = draft.into_written();
                drop(log);
                self.seal_if_full();
                return Ok(stamp.map(|timestamp| written.at(timestamp)));
            }
        }
        // Most of the flush that must come first is done while writes go on.
        self.flush()?;
        let exclusive = self.exclusive()?;
        let Some(mut draft) = self.start_draft(supplied, true)? else { return Ok(None) };
        fill(&mut draft)?;
        let stamp = self.load_staged(&exclusive, &draft.staged, supplied)?;
        Ok(stamp.map(|timestamp| draft.into_written().at(timestamp)))
    }

    /// The present rows, as a write with this timestamp judges them. A host's write goes by its own
    /// time, so that a replay finds the same rows alive however late it comes.
    pub fn snapshot_for_write(&self, supplied: Option<Timestamp>) -> Result<Snapshot> {
        let (snapshot, clock) = (self.snapshot()?, self.shared.options.clock.now_micros());
        let own_time = supplied.filter(|&time| time >= FIRST_WALL_TIME);
        let micros = own_time.map_or(clock, |time| time.unix_micros().min(clock));
        Ok(snapshot.at(snapshot.view.now(micros)))
    }

    /// To replay an update, a host needs the row that it changed. So an update that a crash could
    /// lose is flushed before a compaction may drop that row.
    pub(super) fn secure_replayable_updates(&self) -> Result<()> {
        let view = self.shared.view();
        let is_at_risk = view.schema().has_host_timestamps()
            && self.shared.options.durability != Durability::Synced
            && view.catalog().flushed.raw() < self.last_logged_update.load(SeqCst);
        if is_at_risk { self.flush() } else { Ok(()) }
    }

    fn start_draft(
        &self,
        supplied: Option<Timestamp>,
        may_spill: bool,
    ) -> Result<Option<Draft<'_>>> {
        if self.stamp(&self.shared.view(), supplied, None)?.is_none() {
            return Ok(None);
        }
        let snapshot = self.snapshot_for_write(supplied)?;
        let staged = Staged::new(self, snapshot.schema(), may_spill);
        Ok(Some(Draft::new(self, snapshot, staged)))
    }

    fn load_staged(
        &self,
        exclusive: &Exclusive<'_>,
        staged: &Staged<'_>,
        supplied: Option<Timestamp>,
    ) -> Result<Option<Timestamp>> {
        let layers = staged.layers()?;
        let add_rows = |load: &mut Load<'_>, at| {
            layers.final_rows(|partition, rows| {
                load.add(partition, &rows, same_timestamp(at, rows.num_rows()))
            })
        };
        Load::write(exclusive, supplied, None, add_rows, |delete| layers.final_deletes(delete))
    }
}

/// The log record of a draft: a batch, unless a plain insert or delete says it all.
fn entry_of(staged: &Staged<'_>) -> Result<Entry> {
    let (layers, schema) = (staged.layers()?, &staged.schema);
    let mut inserts: Vec<(i64, RecordBatch)> = Vec::new();
    layers.final_rows(|partition, rows| {
        inserts.push((partition, rows));
        Ok(())
    })?;
    let mut deletes: Vec<ArrayRef> = vec![new_empty_array(&schema.key().data_type().to_arrow())];
    layers.final_deletes(&mut |keys| {
        deletes.push(keys);
        Ok(())
    })?;

    let mut parts = Vec::new();
    for same in inserts.chunk_by(|a, b| a.0 == b.0) {
        let rows = concat_batches(&schema.to_arrow(), same.iter().map(|(_, rows)| rows))?;
        parts.push(Entry::Insert { partition: same[0].0, rows });
    }
    let keys = concat(&deletes.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
    if parts.is_empty() || !keys.is_empty() {
        parts.push(Entry::Delete { keys });
    }
    Ok(if parts.len() == 1 { parts.swap_remove(0) } else { Entry::Batch(parts) })
}
