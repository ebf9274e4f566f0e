//! When growing segments are sealed. All are sealed together, so that the log can be trimmed.

use super::Writer;
use crate::compaction::purge_wait;
use crate::error::Result;
use crate::query::View;
use crate::segment::Growing;
use crate::time::TimeRange;
use crate::visibility::Visibility;
use crate::wal::{self, LogWriter};

/// A write this large skips the log, and is not written twice.
const DIRECT_WRITE_BYTES: u64 = 16 << 20;

impl Writer {
    pub fn direct_write_bytes(&self) -> u64 {
        DIRECT_WRITE_BYTES.min(self.shared.options.memory_budget / 4)
    }

    /// Holds a write back while unflushed ones take the whole budget.
    pub(super) fn make_room(&self) -> Result<()> {
        let is_over_budget = || {
            let heap_bytes: u64 = self.shared.view().growing.iter().map(Growing::heap_bytes).sum();
            heap_bytes >= self.shared.options.memory_budget
        };
        if !is_over_budget() {
            return Ok(());
        }
        self.stalled(|| {
            let flushing = self.flushing.lock();
            if is_over_budget() { self.flush_holding(&flushing) } else { Ok(()) }
        })
    }

    fn stalled(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.shared.stalls.during(&*self.shared.options.clock, work)
    }

    /// After a write that filled a segment, has maintenance flush. Without that it flushes here,
    /// unless another thread is at it. The write is safe either way, so a failure is left for the
    /// next write or flush to report.
    pub(super) fn seal_if_full(&self) {
        if self.is_full(&self.shared.view())
            && !self.flush_requests.hand_over()
            && let Some(flushing) = self.flushing.try_lock()
            && let Err(error) = self.stalled(|| self.flush_holding(&flushing))
        {
            tracing::warn!(%error, "a full segment was not sealed");
        }
    }

    /// Flushes on a thread of maintenance, unless that has been done since it was asked for.
    pub fn flush_if_full(&self) -> Result<()> {
        let flushing = self.flushing.lock();
        let log = self.log.lock();
        let (is_full, unsynced) = (
            self.has_full_segment(&self.shared.view()) || self.is_long(&**log),
            log.unsynced_file(),
        );
        drop(log);
        if !is_full {
            return Ok(());
        }
        // The flush syncs the log while writes wait, so most of that is done here while they do not.
        unsynced
            .iter()
            .try_for_each(|path| self.versions.fatal(self.shared.storage().sync_file(path)))?;
        self.flush_holding(&flushing)
    }

    fn is_full(&self, view: &View) -> bool {
        self.has_full_segment(view) || self.log.try_lock().is_some_and(|log| self.is_long(&**log))
    }

    fn has_full_segment(&self, view: &View) -> bool {
        let (options, Some(growing)) = (&self.shared.options, view.growing.last()) else {
            return false;
        };
        let (limits, (rows, bytes)) = (options.chunk_limits(), growing.largest());
        let binlogs = (bytes / limits.bytes).max((rows / limits.rows) as u64);
        // Half of the budget, so that writes can go on into the other half during the flush.
        growing.heap_bytes() >= options.memory_budget / 2
            || bytes >= options.policy.max_segment_bytes
            || binlogs >= options.seal_binlogs
    }

    /// Recovery reads the log into memory, and ticks or tiny writes make it far larger than the rows.
    fn is_long(&self, log: &dyn LogWriter) -> bool {
        log.is_long(self.shared.options.memory_budget / 2)
    }

    /// Whether maintenance should flush: for size, age, idleness or the purge deadline.
    pub fn is_flush_due(&self) -> Result<bool> {
        let (view, options) = (self.shared.view(), &self.shared.options);
        let times = view.growing.iter().filter_map(Growing::times).reduce(TimeRange::union);
        let now = self.shared.now(&view);
        let has_aged = |write, age| now.has_reached(view.schema().timeline().after(write, age));
        let Some(TimeRange { first, last }) = times else {
            let is_idle = has_aged(view.last_write, options.seal_idle);
            let has_log = || Ok(wal::size(self.shared.storage())? > 0);
            return if is_idle && view.catalog().flushed < view.last_write {
                has_log()
            } else {
                Ok(false)
            };
        };
        let is_old = has_aged(first, options.seal_age) || has_aged(last, options.seal_idle);
        if is_old || view.growing.len() > 1 || self.is_full(&view) {
            return Ok(true);
        }
        let Some(wait) = purge_wait(view.schema()) else { return Ok(false) };
        // Any write may have deleted or replaced a row, and rows may have come already expired.
        let overdue = view.schema().retention() + wait;
        let visibility = Visibility::new(view.schema(), now.minus(overdue), view.last_write);
        for chunk in view.growing.iter().flat_map(Growing::row_chunks) {
            if visibility.unexpired(&**chunk, 0..chunk.rows)?.count(chunk.rows) < chunk.rows {
                return Ok(true);
            }
        }
        Ok(has_aged(first, overdue))
    }
}
