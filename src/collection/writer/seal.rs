//! When growing segments are sealed. All are sealed together, so that the log can be trimmed.

use std::sync::atomic::Ordering::Relaxed;

use super::Writer;
use crate::compaction::purge_wait;
use crate::error::Result;
use crate::query::View;
use crate::segment::{Growing, Reuse};
use crate::time::TimeRange;
use crate::versions::Duty;
use crate::visibility::Visibility;
use crate::wal;

/// A write this large skips the log, and is not written twice.
const DIRECT_WRITE_BYTES: u64 = 16 << 20;

impl Writer {
    pub fn direct_write_bytes(&self) -> u64 {
        DIRECT_WRITE_BYTES.min(self.handle.options.memory_budget / 4)
    }

    /// Holds a write back while unflushed ones take the whole budget.
    pub(in crate::collection) fn make_room(&self) -> Result<()> {
        let options = &self.handle.options;
        if let Some(runtime) = options.runtime.as_ref().filter(|runtime| runtime.is_short()) {
            self.stalled(|| runtime.make_room(self))?;
        }
        let is_over_budget = || self.handle.view().unflushed_bytes() >= options.memory_budget;
        if !is_over_budget() {
            return Ok(());
        }
        // Another process may have flushed since this one last looked.
        self.handle.newest_view()?;
        if is_over_budget() { self.stalled(|| self.flush_if(true, is_over_budget)) } else { Ok(()) }
    }

    fn stalled(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.handle.stalls.during(&*self.handle.options.clock, work)
    }

    /// After a write that filled a segment, has maintenance flush. Without that it flushes here,
    /// unless another thread is at it. The write is safe either way, so a failure is left for the
    /// next write or flush to report.
    pub(in crate::collection) fn seal_if_full(&self) {
        if self.is_full()
            && !self.flush_requests.hand_over()
            && self.versions.seat.try_claim(Duty::Flushing).is_ok_and(|free| free.is_some())
            && let Err(error) = self.stalled(|| self.flush_if(false, || self.is_full()))
        {
            tracing::warn!(%error, "a full segment was not sealed");
        }
    }

    /// Flushes on a thread of maintenance, unless that has been done since it was asked for.
    pub fn flush_if_full(&self) -> Result<()> {
        // The flush syncs the log while writes wait, so most of that is done here while they do not.
        let flush = || self.sync().and_then(|()| self.flush_if(true, || self.is_full()));
        let flushed = if self.is_full() { flush() } else { Ok(()) };
        self.flush_requests.finish();
        flushed
    }

    /// Recovery reads the log into memory, and ticks or tiny writes make it far larger than the rows.
    fn is_full(&self) -> bool {
        let (log, tail) = (self.log.lock(), self.handle.tail.lock());
        self.has_full_segment(&tail.view)
            || log.writer.is_long(&tail.end, self.handle.options.memory_budget / 2)
    }

    fn has_full_segment(&self, view: &View) -> bool {
        let (options, Some(growing)) = (&self.handle.options, view.filling()) else {
            return false;
        };
        let (limits, (rows, bytes)) = (options.chunk_limits(), growing.largest());
        let binlogs = (bytes / limits.bytes).max((rows / limits.rows) as u64);
        // Half of the budget, so that writes can go on into the other half during the flush.
        growing.heap_bytes() >= options.memory_budget / 2
            || bytes >= options.policy.max_segment_bytes
            || binlogs >= options.seal_binlogs
    }

    /// Whether maintenance should flush: for size, age, idleness, room or the purge deadline.
    pub fn is_flush_due(&self) -> Result<bool> {
        let (view, options) = (self.handle.newest_view()?, &self.handle.options);
        let times = view.growing().iter().filter_map(Growing::times).reduce(TimeRange::union);
        let now = self.handle.now(&view);
        let has_aged = |write, age| now.has_reached(view.schema().timeline().after(write, age));
        let Some(TimeRange { first, last }) = times else {
            let is_idle = has_aged(view.last_write, options.seal_idle);
            let has_log = || Ok(wal::size(self.handle.storage())? > 0);
            return if is_idle && view.catalog().flushed < view.last_write {
                has_log()
            } else {
                Ok(false)
            };
        };
        let is_old = has_aged(first, options.seal_age) || has_aged(last, options.seal_idle);
        if is_old
            || view.growing().len() > 1
            || self.is_full()
            || self.has_met_full_disk.load(Relaxed)
        {
            return Ok(true);
        }
        let Some(wait) = purge_wait(view.schema()) else { return Ok(false) };
        // Any write may have deleted or replaced a row, and rows may have come already expired.
        let overdue = view.schema().retention() + wait;
        let visibility = Visibility::new(view.schema(), now.minus(overdue), view.last_write);
        for chunk in view.growing().iter().flat_map(Growing::row_chunks) {
            let rows = view.reader(None, chunk, visibility.writes_through(), Reuse::Never)?;
            if visibility.unexpired(&rows, 0..chunk.rows)?.count(chunk.rows) < chunk.rows {
                return Ok(true);
            }
        }
        Ok(has_aged(first, overdue))
    }
}
