//! L0 compaction: moving flushed deletes to the segments that hold their keys.

use std::sync::Arc;

use super::Task;
use crate::error::Result;
use crate::parallel;
use crate::segment::{DeleteSource, Segment, SegmentInfo, record_deletes};

impl Task<'_> {
    /// Keys in no order give every chunk a share of every delta log. So the deletes go in batches
    /// that stay in the cache, and each batch passes over all the targets.
    pub(super) fn apply_level_zero(&self) -> Result<Vec<SegmentInfo>> {
        if self.inputs.is_empty() {
            return Ok(Vec::new());
        }
        let job = self.claim_ids()?.start;
        let batches = self.batches_of_deletes();
        let rows = |targets: &[Segment]| targets.iter().map(|t| t.info.num_of_rows()).sum::<u64>();
        let (mut done, total) = (0, rows(&self.inputs) * batches.len() as u64);
        let mut amended: Vec<_> = self.inputs.iter().map(|t| SegmentInfo::clone(&t.info)).collect();
        for batch in &batches {
            // The last batch has been used so often that the cache would rather keep it.
            self.output.store.retain_segments(|_| false);
            let amend = |(target, info): (&Segment, &mut SegmentInfo)| {
                let pending = batch.iter().filter(|(l0, _)| l0.covers(&target.info));
                let new: Vec<_> = pending.map(|(_, log)| log.clone()).collect();
                let so_far = Segment::open(&self.output.store, Arc::new(info.clone()));
                let known: Vec<_> = so_far.delta_logs().collect();
                info.deltas.extend(record_deletes(&self.output, job, &so_far, &new, &known)?);
                Ok(())
            };
            let at_once = parallel::threads();
            for (targets, infos) in self.inputs.chunks(at_once).zip(amended.chunks_mut(at_once)) {
                parallel::try_map_isolated(targets.iter().zip(infos), amend)?;
                done += rows(targets);
                self.executor.report(self.plan, done, total)?;
            }
        }
        for info in amended.iter_mut().filter(|_| !self.plan.retires_level_zero) {
            info.absorbed.extend(self.level_zero.iter().map(|l0| l0.info.id()));
        }
        self.output.finish([].iter())?;
        Ok(amended)
    }

    /// The delta logs, each with its L0 segment.
    fn batches_of_deletes(&self) -> Vec<Vec<(&SegmentInfo, DeleteSource)>> {
        // The rest of the cache is for the keys of the chunks at hand.
        let most_bytes = self.executor.memory_budget / 8 * 3;
        let (mut batches, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0u64);
        for l0 in &self.level_zero {
            for (info, log) in l0.info.deltas.iter().zip(l0.delta_logs()) {
                if !batch.is_empty() && bytes.saturating_add(info.loaded_bytes()) > most_bytes {
                    batches.push(std::mem::take(&mut batch));
                    bytes = 0;
                }
                bytes = bytes.saturating_add(info.loaded_bytes());
                batch.push((&*l0.info, log));
            }
        }
        batches.push(batch);
        batches
    }
}
