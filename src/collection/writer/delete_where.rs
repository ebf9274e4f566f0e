//! Deleting the rows that match a filter, while other writes go on.
//!
//! The search runs on a snapshot, under no lock. The writes that came meanwhile are made good once
//! the lock is held: a key that one of them touched is struck off, and their own rows are searched
//! in turn. The result is that of a search made at the moment of the delete.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, new_empty_array};
use arrow::compute::{concat, filter};

use super::{Request, Writer};
use crate::collection::pending::PendingWrite;
use crate::error::Result;
use crate::query::{Query, Snapshot, View};
use crate::segment::{
    ALL_PARTITIONS, Chunk, ChunkList, Columns, DeleteSource, Output, RowWriter, Segment,
    SegmentInfo, same_timestamp,
};
use crate::storage::layout::scratch_folder;
use crate::time::Timestamp;
use crate::versions::WriteJob;
use crate::visibility::Mask;
use crate::wal::Entry;

impl Writer {
    /// Returns the timestamp, unless it is a replay, and the rows deleted.
    pub fn delete_where(
        &self,
        supplied: Option<Timestamp>,
        query: impl Fn(&Snapshot) -> Query,
    ) -> Result<(Option<Timestamp>, u64)> {
        let job = self.versions.start_job();
        let mut matches = Matches::new(self, &job);
        matches.search(&query)?;
        if matches.are_few() {
            self.make_room()?;
            let mut log = self.log.lock();
            let latest = matches.search(&query)?;
            if matches.are_few() {
                let keys = matches.into_array(&latest.view)?;
                let (rows, request) =
                    (keys.len() as u64, Request::new(supplied, Entry::Delete { keys }));
                let answer = self.serve(&mut **log, vec![request]).swap_remove(0);
                drop(log);
                self.seal_if_full();
                return Ok((answer?, rows));
            }
        }
        // Too many for the log. Most of the flush that must come first is done while writes go on.
        self.flush()?;
        let _exclusive = self.exclusive()?;
        let latest = matches.search(&query)?;
        let _pending = PendingWrite::announce(self, &job)?;
        let Some(timestamp) = self.stamp(&self.shared.view(), supplied, None)? else {
            return Ok((None, 0));
        };
        let rows = self.versions.fatal_if_io(self.commit_deletes(
            &job,
            matches,
            &latest.view,
            timestamp,
        ))?;
        job.leaves_no_orphans();
        Ok((Some(timestamp), rows))
    }

    /// Commits the keys as an L0 segment for each shard, and returns their number.
    fn commit_deletes(
        &self,
        job: &Arc<WriteJob>,
        matches: Matches<'_>,
        view: &View,
        at: Timestamp,
    ) -> Result<u64> {
        let new = self.write_deletes(job, at, |delete| matches.drain(view, delete))?;
        let rows = new.iter().map(SegmentInfo::num_of_deletes).sum();
        self.output().finish(new.iter())?;
        let mut commit = self.versions.begin()?;
        new.into_iter().for_each(|info| commit.put(info));
        commit.catalog().flushed = at;
        commit.finish().map(|()| rows)
    }
}

/// The keys found so far, each stamped with the last write of the snapshot that it was found in.
struct Matches<'a> {
    writer: &'a Writer,
    job: &'a WriteJob,
    /// The last writes of the first snapshot searched, and of the latest.
    searched: Option<(Timestamp, Timestamp)>,
    buffered: ChunkList,
    /// Takes the keys, as delta logs under `scratch/`, once they outgrow a logged write.
    spill: Option<(Arc<Output>, RowWriter<'static>)>,
}

impl<'a> Matches<'a> {
    fn new(writer: &'a Writer, job: &'a WriteJob) -> Self {
        Self { writer, job, searched: None, buffered: ChunkList::default(), spill: None }
    }

    fn are_few(&self) -> bool {
        self.spill.is_none()
    }

    /// Searches the rows that have been written since the last call, and returns the snapshot searched.
    fn search(&mut self, query: impl Fn(&Snapshot) -> Query) -> Result<Snapshot> {
        let snapshot = self.writer.snapshot()?;
        let (view, limits) = (&snapshot.view, self.writer.shared.options.chunk_limits());
        let (first, latest) = self.searched.unwrap_or((view.last_write, Timestamp::default()));
        query(&snapshot).for_each_key_after(latest, |keys| {
            let timestamps = same_timestamp(view.last_write, keys.len());
            for chunk in Columns::of_keys(view.schema(), keys, timestamps)?.into_chunks(limits) {
                self.buffered.push(chunk, limits);
            }
            if self.buffered.memory_bytes() >= self.writer.direct_write_bytes() {
                self.spill(view)
            } else {
                Ok(())
            }
        })?;
        self.searched = Some((first, view.last_write));
        Ok(snapshot)
    }

    fn spill(&mut self, view: &View) -> Result<()> {
        let spill = match self.spill.take() {
            Some(spill) => spill,
            None => {
                let (shared, id) =
                    (&self.writer.shared, self.writer.versions.reserve(self.job, 1)?);
                let scratch = shared.store.scratch(&scratch_folder(id));
                let output = Output::new(
                    scratch,
                    view.schema(),
                    shared.options.chunk_limits(),
                    view.last_write,
                );
                let writer = RowWriter::new(&output, view.catalog().address(ALL_PARTITIONS, id), 0);
                (output, writer)
            }
        };
        let (_, writer) = self.spill.insert(spill);
        let chunks = std::mem::take(&mut self.buffered).chunks;
        chunks.into_iter().try_for_each(|chunk| {
            writer.delete(Arc::unwrap_or_clone(DeleteSource::Chunk(chunk).load()?))
        })
    }

    /// Hands over the keys that no later write has touched, and removes what was spilled.
    fn drain(self, view: &View, mut take: impl FnMut(ArrayRef) -> Result<()>) -> Result<()> {
        let later_writes = view.keys_written_after(self.searched.unwrap_or_default().0)?;
        let mut take_untouched = |chunk: &Chunk| {
            let touched =
                chunk.find_row_deletes(&later_writes)?.into_iter().map(|delete| delete.row);
            let untouched = Mask::All.without(chunk.rows, touched).into_bits(chunk.rows);
            take(filter(&chunk.column_once(view.schema().key())?, &untouched.into())?)
        };
        if let Some((output, writer)) = self.spill {
            for info in writer.finish()? {
                let (scratch, logs) = (&output.store, info.logs());
                for (source, log) in Segment::open(scratch, Arc::new(info)).delta_logs().zip(logs) {
                    let set = source.load()?;
                    let keys = Columns::of_keys(
                        view.schema(),
                        set.keys.to_array(),
                        set.timestamps.clone(),
                    )?;
                    keys.into_chunks(output.limits)
                        .iter()
                        .try_for_each(|chunk| take_untouched(chunk))?;
                    scratch.storage.remove(&scratch.locate(&log.path))?;
                }
            }
        }
        self.buffered.chunks.iter().try_for_each(|chunk| take_untouched(chunk))
    }

    fn into_array(self, view: &View) -> Result<ArrayRef> {
        let mut parts = vec![new_empty_array(&view.schema().key().data_type().to_arrow())];
        self.drain(view, |keys| {
            parts.push(keys);
            Ok(())
        })?;
        Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
    }
}
