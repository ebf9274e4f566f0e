//! Living with a wrong clock: following one that is put back, and doubting one that leaps ahead.

use std::time::Duration;

use parking_lot::Mutex;

use super::Writer;
use crate::error::{Error, ErrorKind, Result};
use crate::query::View;
use crate::time::{Clock, DAY, Timeline, Timestamp, format_micros, micros_of};
use crate::wal::LogWriter;

/// How long maintenance drops nothing after a leap.
const PAUSE: Duration = Duration::from_secs(3600);

impl Writer {
    /// The clock's timestamp, or if that is not past everything so far, the first that is.
    pub(super) fn fresh_timestamp(&self, view: &View) -> Timestamp {
        let now = view.schema().timeline().timestamp_now(self.shared.options.clock.now_micros());
        now.max(view.last_timestamp().next())
    }

    /// If the clock has been put back, or has caught up again, commits that, so that the next timestamps follow it.
    pub fn follow_clock(&self) -> Result<()> {
        match self.corrected_timeline() {
            Some(_) => self.follow_clock_holding(&**self.log.lock()),
            None => Ok(()),
        }
    }

    pub(super) fn follow_clock_holding(&self, _log: &dyn LogWriter) -> Result<()> {
        if self.corrected_timeline().is_none() {
            return Ok(());
        }
        // Again under the commit lock, since a compaction may just have moved the horizon.
        let mut commit = self.versions.begin()?;
        let Some(timeline) = self.corrected_timeline() else { return Ok(()) };
        commit.set_schema(commit.base.catalog.schema.with_timeline(timeline));
        commit.finish()
    }

    fn corrected_timeline(&self) -> Option<Timeline> {
        let (view, clock) = (self.shared.view(), self.shared.options.clock.now_micros());
        let next = view.now(clock).timestamp.max(view.last_timestamp().next());
        let corrected = view.schema().timeline().corrected(next, clock);
        corrected.filter(|_| !view.schema().has_host_timestamps())
    }
}

/// Compares the clock with elapsed time, where the clock can tell that.
pub(crate) struct LeapWatch(Mutex<Trust>);

struct Trust {
    /// The clock's reading less the elapsed time, when it was last believed.
    offset: Option<i64>,
    /// The elapsed time at which a leap was seen.
    doubted_since: Option<Duration>,
}

/// What maintenance may make of a clock reading.
pub(crate) enum Reading {
    Trusted(i64),
    /// With the report, the first time.
    Doubted(Option<Error>),
}

impl LeapWatch {
    pub fn new(clock: &dyn Clock) -> Self {
        let watch = Self(Mutex::new(Trust { offset: None, doubted_since: None }));
        watch.read(clock);
        watch
    }

    pub fn read(&self, clock: &dyn Clock) -> Reading {
        let (trust, now) = (&mut *self.0.lock(), clock.now_micros());
        let Some(elapsed) = clock.steady_time() else { return Reading::Trusted(now) };
        let offset = now.saturating_sub(micros_of(elapsed));
        let leap = offset.saturating_sub(trust.offset.unwrap_or(offset));
        match trust.doubted_since {
            None if leap > DAY => {
                trust.doubted_since = Some(elapsed);
                let message = format!(
                    "the clock has leapt from {} to {}; maintenance drops nothing for an hour, \
                     so that the clock can be put right",
                    format_micros(now.saturating_sub(leap)),
                    format_micros(now)
                );
                Reading::Doubted(Some(Error::new(ErrorKind::ClockLeap, message)))
            }
            Some(since) if leap > DAY && elapsed < since.saturating_add(PAUSE) => {
                Reading::Doubted(None)
            }
            _ => {
                *trust = Trust { offset: Some(offset), doubted_since: None };
                Reading::Trusted(now)
            }
        }
    }
}
