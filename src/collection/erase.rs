//! Removing every trace of some keys, now.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{Array, ArrayRef};
use arrow::compute::filter;

use super::Collection;
use super::holders::{Holder, HolderKind, outside_holders};
use super::writer::Writer;
use crate::changes::Lifetime;
use crate::compaction::{Executor, Freed, Outcome, Plan};
use crate::error::{Error, ErrorKind, Result};
use crate::filter::{Filter, Predicate};
use crate::parallel;
use crate::query::{AnySegment, View};
use crate::segment::patches::{Span, versions_of};
use crate::segment::{
    Chunk, ChunkLimits, ChunkList, Columns, DeleteSet, DeleteSource, Growing, Keys, Output, Reader,
    Reuse, RowWriter, Segment, SegmentInfo, same_timestamp,
};
use crate::storage::layout::{MANIFESTS, RECEIPTS, WAL, numbered};
use crate::time::Timestamp;
use crate::versions::signals::Word;
use crate::versions::{Duty, WriteJob, sync_removals};
use crate::visibility::{Mask, RowStats};

/// A delete at this time hits every row with its key.
const END_OF_TIME: Timestamp = Timestamp::from_raw(i64::MAX as u64);
/// Each retry means that a plan from elsewhere replaced one of the segments in the meantime.
const ATTEMPTS: usize = 16;
/// How long the reads under way get to finish, before they are named as holders.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// An erasure about to be made: see [`Collection::erasure`].
#[derive(Debug)]
#[must_use]
pub struct Erasure<'a> {
    collection: &'a Collection,
    is_dry_run: bool,
}

/// What an [`Erasure`] did, or would do.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Erased {
    /// The stored rows with those keys: live, expired, deleted and replaced ones alike.
    pub rows: u64,
    /// The segments that held a row or a delete of one of the keys, and were rewritten.
    pub segments: u64,
    /// What garbage collection removed.
    pub freed: Freed,
    /// What may still hold the rows. If there is nothing, their bytes are in no file.
    pub holders: Vec<Holder>,
}

impl Collection {
    /// Starts to erase keys: to remove all their rows from the present, from history and from the
    /// disk at once, whatever the retention. A delete only hides rows until a compaction is due.
    ///
    /// Only the segments concerned are rewritten, and all in one commit, so the disk needs room for
    /// them. Other writes go on. A row of one of the keys that is written meanwhile stays, unless it
    /// may have been made from an erased one. The keys are held in memory.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch};
    /// # use ebbstore::{Collection, DataType, Field, Filter, Schema};
    /// # let folder = tempfile::tempdir()?;
    /// # let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
    /// let collection = Collection::create(&folder, &schema)?;
    /// let ids: ArrayRef = Arc::new(Int64Array::from(vec![1, 2, 3]));
    /// let written = collection.insert(&RecordBatch::try_from_iter([("id", ids)])?)?;
    ///
    /// let erased = collection.erasure().matching(&Filter::parse("id > 1")?)?;
    /// assert_eq!((erased.rows, erased.holders.len()), (2, 0));
    /// assert_eq!(collection.snapshot_as_of(written)?.count()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn erasure(&self) -> Erasure<'_> {
        Erasure { collection: self, is_dry_run: false }
    }
}

impl Erasure<'_> {
    /// Only counts. A read-only handle will do.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Erases these keys. Keys without a row are no error.
    pub fn keys(self, keys: &dyn Array) -> Result<Erased> {
        let keys = self.collection.schema().conform_keys(keys)?;
        self.run(|_| Ok(vec![keys.clone()]))
    }

    /// Erases each key of which any stored row matches, even an expired, deleted or replaced one.
    pub fn matching(self, filter: &Filter) -> Result<Erased> {
        Predicate::bind(filter, &self.collection.schema())?;
        self.run(|view| keys_matching(view, filter))
    }

    fn run(&self, find_keys: impl Fn(&View) -> Result<Vec<ArrayRef>>) -> Result<Erased> {
        let _span = tracing::info_span!("erase").entered();
        let handle = &self.collection.handle;
        if self.is_dry_run {
            let snapshot = self.collection.snapshot()?;
            let traces = Traces::find(&snapshot.view, find_keys(&snapshot.view)?)?;
            return Ok(Erased { holders: outside_holders(handle.storage())?, ..traces.count() });
        }
        let writer = self.collection.writer()?;
        let _alone = writer.versions.seat.claim(Duty::Compacting)?;
        let mut freed = writer.collect_garbage(false)?;
        writer.flush()?;
        let attempt = || {
            let snapshot = handle.snapshot()?;
            // What has been written since the flush came after the order to erase.
            let view = View::of(snapshot.view.version.clone());
            let mut traces = Traces::find(&view, find_keys(&view)?)?;
            let mut rewrites = Rewrites::new(writer);
            rewrites.add(&view, &traces)?;
            // An update since then may have copied a row. With the turn, no more can.
            let turn = writer.turn()?;
            if traces.segments.is_empty()
                || writer.signals().get(Word::LastUpdate) <= view.last_write.raw()
            {
                return rewrites.commit().map(|()| traces);
            }
            let (_exclusive, latest) = (turn.into_exclusive()?, handle.snapshot()?);
            traces = Traces::of_deletes(&latest.view, traces.keys)?;
            rewrites.add(&latest.view, &traces)?;
            rewrites.commit().map(|()| traces)
        };
        let is_stale =
            |result: &Result<_>| matches!(result, Err(error) if error.kind() == ErrorKind::Stale);
        let last = (1..ATTEMPTS).map(|_| attempt()).find(|result| !is_stale(result));
        let traces = writer.tidy_if_full(last.unwrap_or_else(attempt))?;

        let deadline = handle.read_deadline().min(Instant::now() + PATIENCE);
        let is_held = loop {
            freed.add(writer.collect_garbage(true)?);
            let is_held = writer.versions.holds_removed_segments()?;
            if !is_held || Instant::now() >= deadline {
                break is_held;
            }
            std::thread::sleep(POLL_INTERVAL);
        };
        // Or a loss of power could bring the files back.
        let others = [MANIFESTS, RECEIPTS, WAL].map(|folder| numbered(folder, 0));
        let paths: Vec<_> =
            traces.sealed().flat_map(|segment| segment.info.paths()).chain(others).collect();
        sync_removals(handle.storage(), &paths)?;
        let location = handle.storage().describe("");
        let mut holders =
            Vec::from_iter(is_held.then_some(Holder { kind: HolderKind::Snapshot, location }));
        holders.extend(outside_holders(handle.storage())?);
        Ok(Erased { freed, holders, ..traces.count() })
    }
}

/// The keys of the stored rows that match or once did, visible or not.
fn keys_matching(view: &View, wanted: &Filter) -> Result<Vec<ArrayRef>> {
    let (schema, mut keys) = (view.schema(), Vec::new());
    let predicate = Predicate::bind(wanted, schema)?;
    let may_match = |rows: &dyn RowStats| {
        predicate.verdict(rows.rows(), &|id| schema.bounds_among(rows, id)) != Some(false)
    };
    let search = |segment: Option<&Segment>, chunk: &Arc<Chunk>| {
        let mut hits = segment.map_or(Ok(Vec::new()), |own| own.hits_on(chunk, Span::ALL))?;
        hits.extend(chunk.hits_by(view.growing().iter().flat_map(Growing::patches), Span::ALL)?);
        let mut matches = match may_match(&Reader::new(chunk.clone(), Reuse::Never)) {
            true => Mask::Bits(predicate.evaluate(chunk.rows, &|field| chunk.column_once(field))?),
            false => Mask::None,
        };
        if !hits.is_empty() {
            let (rows, column) = versions_of(chunk, &hits);
            let patched = Mask::Bits(predicate.evaluate(rows.len(), &column)?).select(rows);
            matches = matches.or(Mask::only(chunk.rows, &patched));
        }
        if matches.count(chunk.rows) == 0 {
            return Ok(None);
        }
        Ok(Some(filter(&chunk.column_once(schema.key())?, &matches.into_bits(chunk.rows).into())?))
    };
    for segment in view.segments().filter(|any| view.stats(any).is_none_or(|rows| may_match(&rows)))
    {
        let found = parallel::try_map_isolated(segment.chunks()?, |chunk| {
            search(segment.as_sealed(), chunk)
        })?;
        keys.extend(found.into_iter().flatten());
    }
    Ok(keys)
}

/// Where some keys are stored.
struct Traces {
    /// The keys, as deletes at the end of time.
    keys: Vec<DeleteSource>,
    rows: u64,
    /// Those with a row or, in L0, a delete. Any other's delta logs name only its own rows.
    segments: Vec<AnySegment>,
}

impl Traces {
    fn find(view: &View, found: Vec<ArrayRef>) -> Result<Self> {
        let (limits, mut list) = (ChunkLimits::DEFAULT, ChunkList::default());
        for keys in found {
            let timestamps = same_timestamp(END_OF_TIME, keys.len());
            let chunks = Columns::of_keys(view.schema(), keys, timestamps)?.into_chunks(limits);
            chunks.into_iter().for_each(|chunk| list.push(chunk, limits));
        }
        Self::of_deletes(view, list.chunks.into_iter().map(DeleteSource::Chunk).collect())
    }

    fn of_deletes(view: &View, keys: Vec<DeleteSource>) -> Result<Self> {
        let mut traces = Self { keys, rows: 0, segments: Vec::new() };
        for segment in view.segments() {
            if segment.as_sealed().is_none_or(|sealed| sealed.may_be_hit_by(&traces.keys)) {
                let hits =
                    |chunk: &Arc<Chunk>| Ok(chunk.find_row_deletes(&traces.keys)?.len() as u64);
                let rows: u64 =
                    parallel::try_map_isolated(segment.chunks()?, hits)?.into_iter().sum();
                traces.rows += rows;
                traces.segments.extend((rows > 0).then_some(segment));
            }
        }
        for segment in view.version.level_zero() {
            let mut kept = 0;
            traces.for_other_deletes(view, segment, |deletes| {
                kept += deletes.len() as u64;
                Ok(())
            })?;
            let is_concerned = kept < segment.info.num_of_deletes();
            traces.segments.extend(is_concerned.then(|| AnySegment::Sealed(segment.clone())));
        }
        Ok(traces)
    }

    /// Hands over the deletes of an L0 segment that are of other keys.
    fn for_other_deletes(
        &self,
        view: &View,
        segment: &Segment,
        mut take: impl FnMut(DeleteSet) -> Result<()>,
    ) -> Result<()> {
        for log in segment.delta_logs() {
            let set = log.load()?;
            let deletes =
                Columns::of_keys(view.schema(), set.keys.to_array(), set.timestamps.clone())?;
            let mut start = 0;
            for chunk in deletes.into_chunks(ChunkLimits::DEFAULT) {
                let erased = chunk.find_row_deletes(&self.keys)?.into_iter().map(|hit| hit.row);
                let others = Mask::All.without(chunk.rows, erased).into_bits(chunk.rows);
                let others = || others.set_indices_u32().map(|row| start + row);
                let timestamps = others().map(|at| set.timestamps[at as usize]).collect();
                take(DeleteSet::new(Keys::take(&set.keys, others()), timestamps))?;
                start += chunk.rows as u32;
            }
        }
        Ok(())
    }

    fn sealed(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter_map(AnySegment::as_sealed)
    }

    fn count(&self) -> Erased {
        Erased { rows: self.rows, segments: self.segments.len() as u64, ..Erased::default() }
    }
}

/// The segments that hold the keys, written again without them. They are replaced in one commit: a
/// crash in the middle of several could leave a version of a key that no filter finds again.
struct Rewrites<'a> {
    writer: &'a Writer,
    job: Arc<WriteJob>,
    /// By the id of the segment that each replaces.
    outcomes: BTreeMap<i64, Outcome>,
    level_zero: BTreeMap<i64, Option<SegmentInfo>>,
    removed: Option<Lifetime>,
}

impl<'a> Rewrites<'a> {
    fn new(writer: &'a Writer) -> Self {
        Self {
            writer,
            job: writer.versions.start_job(),
            outcomes: BTreeMap::new(),
            level_zero: BTreeMap::new(),
            removed: None,
        }
    }

    /// Rewrites those of the segments that it has not yet.
    fn add(&mut self, view: &View, traces: &Traces) -> Result<()> {
        let Writer { handle, versions, .. } = self.writer;
        let (options, signals) = (&handle.options, self.writer.signals().clone());
        let executor = Executor::new(handle.store.storage.clone())
            .memory_budget(options.memory_budget)
            .on_progress(move |_| {
                signals.raise(Word::Pulse);
                ControlFlow::Continue(())
            });
        for segment @ Segment { info, .. } in traces.sealed() {
            if info.summary().is_some() && !self.outcomes.contains_key(&info.id()) {
                let mut plan = Plan::erasing(view.schema(), info, &options.policy);
                plan.first_id = versions.reserve(&self.job, plan.ids_per_attempt())?;
                self.outcomes.insert(info.id(), executor.execute_without(&plan, &traces.keys)?);
                self.note_removed_rows(view, segment, traces)?;
            } else if info.summary().is_none() && !self.level_zero.contains_key(&info.id()) {
                let output = Output::new(
                    handle.store.clone(),
                    view.schema(),
                    options.chunk_limits(),
                    view.last_write,
                );
                let address =
                    view.catalog().address(info.partition_id(), versions.reserve(&self.job, 1)?);
                let mut deletes = RowWriter::new(&output, address, info.shard());
                traces.for_other_deletes(view, segment, |others| deletes.delete(others))?;
                let new = deletes
                    .finish()?
                    .pop()
                    .map(|new| SegmentInfo { compaction_from: vec![info.id()], ..new });
                output.finish(new.iter())?;
                self.level_zero.insert(info.id(), new);
            }
        }
        Ok(())
    }

    fn note_removed_rows(&mut self, view: &View, segment: &Segment, traces: &Traces) -> Result<()> {
        let horizon = view.horizon(self.writer.handle.now(view));
        for chunk in segment.chunks()? {
            let rows: Vec<_> =
                chunk.find_row_deletes(&traces.keys)?.iter().map(|hit| hit.row).collect();
            if !rows.is_empty() {
                let own = Lifetime::of_rows(view, (Some(segment), chunk), &rows, horizon)?;
                self.removed = Some(self.removed.map_or(own, |all| all.union(own)));
            }
        }
        Ok(())
    }

    fn commit(self) -> Result<()> {
        if self.outcomes.is_empty() && self.level_zero.is_empty() {
            return Ok(());
        }
        let delta_job = self.writer.versions.reserve(&self.job, 1)?;
        let mut commit = self.writer.versions.begin()?;
        self.removed.into_iter().for_each(|removed| commit.catalog().revisions.add(removed));
        for outcome in self.outcomes.values() {
            self.writer.apply_outcome(&mut commit, outcome, delta_job)?;
        }
        for (old, new) in self.level_zero {
            if commit.base.find(old).is_none() {
                return Err(Error::new(
                    ErrorKind::Stale,
                    "the collection is being compacted elsewhere",
                ));
            }
            commit.remove(old);
            new.into_iter().for_each(|info| commit.put(info));
        }
        commit.finish()
    }
}
