//! Sort and mix compaction: the live rows of the inputs, in order of key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Task;
use super::grouping::GATHERING_SHARE;
use super::passes::{Input, Runs};
use crate::error::{Error, Result};
use crate::segment::{Merge, MergeLimits, Output, RowWriter, Segment, SegmentInfo, Selection};
use crate::storage::layout::{Address, scratch_folder};
use crate::visibility::{Deleted, Visibility};

#[derive(Default)]
struct Tally {
    total: AtomicU64,
    read: AtomicU64,
    deleted: AtomicU64,
    expired: AtomicU64,
}

impl Task<'_> {
    /// Returns the new segments, and the rows dropped as deleted and as expired.
    pub(super) fn rewrite(&self) -> Result<(Vec<SegmentInfo>, (u64, u64))> {
        let first =
            &self.inputs.first().ok_or_else(|| Error::invalid("the plan has no input"))?.info;
        let ids = self.claim_ids()?;
        let address = Address { segment: ids.start, ..first.address };
        let windows = self.windows()?;
        let output = self.output_for(&windows);
        let budget = self.executor.memory_budget;
        let limits = MergeLimits::within(budget, output.limits, self.files_are_mapped());

        // The rest is for `limits`, the cache, the percentiles, and encoding.
        let share = if windows.count() > 1 { 7 - GATHERING_SHARE } else { 7 };
        let mut runs = Runs::new(budget / 16 * share, limits.files_are_mapped);
        self.inputs
            .iter()
            .try_for_each(|input| runs.push(input, input.deletes_with(&self.level_zero)))?;
        let rows_in = self.inputs.iter().map(|input| input.info.num_of_rows()).sum();
        let tally = Tally { total: AtomicU64::new(rows_in), ..Tally::default() };
        let report =
            || self.executor.report(self.plan, tally.read.load(Relaxed), tally.total.load(Relaxed));

        let folder = scratch_folder(address.segment);
        let scratch = self.output.store.scratch(&folder);
        let spills =
            Output::new(scratch.clone(), &self.plan.schema, limits.chunk, self.plan.horizon());
        let mut spilled = Vec::new();
        while let Some(inputs) = runs.take_spill() {
            let address = Address { segment: spilled.len() as i64 + 1, ..address };
            let mut writer = RowWriter::new(&spills, address, first.shard);
            writer.write_merged(self.merge(&inputs, limits, &tally), report)?;
            let run = writer.finish()?.pop().map(Arc::new);
            if let Some(info) = &run {
                tally.total.fetch_add(info.num_of_rows(), Relaxed);
                let segment = Segment::open(&scratch, info.clone());
                runs.push(&segment, segment.delta_logs().collect())?;
            }
            spilled.push(run);
        }

        let inputs = runs.take_all();
        let merge = self.merge(&inputs, limits, &tally);
        let mut outputs = self.write_windows(&output, &windows, (first, ids), merge, report)?;
        drop(inputs);
        for log in spilled.iter().flatten().flat_map(|run| run.logs()) {
            scratch.storage.remove(&scratch.locate(&log.path))?;
        }
        for output in &mut outputs {
            output.compaction_from = self.inputs.iter().map(|input| input.info.id()).collect();
            output.absorbed = self.level_zero.iter().map(|l0| l0.info.id()).collect();
            output.cleaned_at = self.plan.horizon;
        }

        let dropped = (tally.deleted.into_inner(), tally.expired.into_inner());
        let rows_out: u64 = outputs.iter().map(SegmentInfo::num_of_rows).sum();
        if rows_in != rows_out + dropped.0 + dropped.1 {
            return Err(Error::corrupt("the rows of a compaction do not add up"));
        }
        output.finish(outputs.iter())?;
        Ok((outputs, dropped))
    }

    fn merge<'a>(
        &'a self,
        inputs: &'a [Input],
        limits: MergeLimits,
        tally: &'a Tally,
    ) -> Merge<'a> {
        let chunks = inputs.iter().map(|input| input.chunk.clone()).collect();
        Merge::new(chunks, self.output.fields(), limits, |at| self.survivors(&inputs[at], tally))
    }

    /// The rows that are not dead at the horizon, and the later deletes of those.
    fn survivors(&self, Input { chunk, deletes, .. }: &Input, tally: &Tally) -> Result<Selection> {
        let horizon = self.plan.horizon;
        let at_horizon = Visibility::new(&self.plan.schema, horizon, horizon.timestamp);
        let mut deleted = Deleted::none(chunk.rows);
        deleted.extend(chunk.find_row_deletes(deletes)?);
        let erased = chunk.find_row_deletes(self.erased)?.into_iter().map(|hit| hit.row);
        let undeleted = at_horizon.undeleted(&deleted, 0..chunk.rows).without(chunk.rows, erased);
        let undeleted_rows = undeleted.count(chunk.rows);
        let rows = undeleted.and_then(|| at_horizon.unexpired(&**chunk, 0..chunk.rows))?;

        tally.read.fetch_add(chunk.rows as u64, Relaxed);
        tally.deleted.fetch_add((chunk.rows - undeleted_rows) as u64, Relaxed);
        tally.expired.fetch_add((undeleted_rows - rows.count(chunk.rows)) as u64, Relaxed);
        Ok(Selection::among(rows, deleted.row_deletes()))
    }

    /// Whether raw columns will cost no heap.
    fn files_are_mapped(&self) -> bool {
        let sample = self.inputs.first().and_then(|input| input.info.logs().into_iter().next());
        // If the sample cannot be opened, the merge will say so if it needs it.
        sample.is_some_and(|log| matches!(self.executor.storage.map(&log.path), Ok(Some(_))))
    }
}
