//! What every command shares: the clock, and opening collections by it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ebbstore::compaction::Policy;
use ebbstore::{Clock, Collection, Location, ManualClock, Options, SystemClock};

use crate::cli::args::{RequestArgs, Time};
use crate::cli::failure::{Failure, Result};
use crate::cli::memory::bounded;
use crate::cli::terminal::time;

pub struct Context {
    /// The reading at which `--now` stops the clock.
    stopped_at: Option<i64>,
    /// For the writer's lock.
    pub wait: Duration,
    groups_by_expiry: bool,
    requests: RequestArgs,
}

impl Context {
    pub fn new(now: Option<Time>, groups_by_expiry: bool, requests: RequestArgs) -> Self {
        Self {
            requests,
            wait: Duration::ZERO,
            groups_by_expiry,
            stopped_at: now.map(|now| now.micros(SystemClock.now_micros())),
        }
    }

    pub fn waiting(self, wait: Option<Duration>) -> Self {
        Self { wait: wait.unwrap_or_default(), ..self }
    }

    /// Where a folder or a URL from the command line leads.
    pub fn location(&self, name: &Path) -> Result<Location> {
        self.requests.location(name)
    }

    pub fn clock(&self) -> Arc<dyn Clock> {
        match self.stopped_at {
            Some(micros) => Arc::new(ManualClock::new(micros)),
            None => Arc::new(SystemClock),
        }
    }

    pub fn policy(&self) -> Policy {
        Policy::default().group_by_expiry(self.groups_by_expiry)
    }

    /// The options of a command that only reads.
    pub fn read_options(&self) -> Options {
        Options::default().clock(self.clock()).policy(self.policy())
    }

    /// The options of a command that writes.
    pub fn write_options(&self) -> Result<Options> {
        match self.stopped_at.filter(|&now| now > SystemClock.now_micros()) {
            None => Ok(self.read_options().lock_timeout(self.wait)),
            Some(future) => Err(Failure::usage(format!(
                "--now {} is in the future, and writing then would destroy rows that have not \
                 expired\nTo look ahead, give it to query, status or compact --dry-run.",
                time(future)
            ))),
        }
    }

    /// Works beside a writer, and on a read-only disk.
    pub fn open_read_only(&self, dir: &Path) -> Result<Collection> {
        Ok(self.read_options().open_read_only(self.location(dir)?)?)
    }

    pub fn open(&self, dir: &Path) -> Result<Collection> {
        self.open_within(dir, None)
    }

    /// With the budget of `--memory`, if that was given.
    pub fn open_within(&self, dir: &Path, memory: Option<u64>) -> Result<Collection> {
        Ok(bounded(self.write_options()?, memory).open(self.location(dir)?)?)
    }
}
