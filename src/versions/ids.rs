//! Handing out the ids that new files are written under.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Versions;
use crate::error::{Error, Result};
use crate::storage::layout::MAX_ID;

/// How many ids one commit sets aside.
const LEASE: i64 = 1000;

/// An id is committed to the manifest before any file bears it. So no later writer reuses it,
/// whatever a crash left behind, and a file with an unknown id proves the manifest out of date.
pub(super) struct Ids {
    leased: Range<i64>,
    jobs: Vec<Weak<WriteJob>>,
    /// For each segment, the jobs that read it.
    readers: HashMap<i64, Vec<Weak<WriteJob>>>,
    /// Whether there may be files that no commit ever named, which only a listing can find.
    pub may_have_orphans: Arc<AtomicBool>,
}

/// Work that writes files. Until it is dropped, garbage collection leaves those alone, and the
/// segments that it reads.
#[derive(Debug)]
pub(crate) struct WriteJob {
    ids: Mutex<Vec<Range<i64>>>,
    may_have_orphans: Arc<AtomicBool>,
    is_tidy: AtomicBool,
}

impl WriteJob {
    /// Notes that each of its files has been committed or removed.
    pub fn leaves_no_orphans(&self) {
        self.is_tidy.store(true, SeqCst);
    }
}

impl Drop for WriteJob {
    fn drop(&mut self) {
        let may_have_written = !self.ids.get_mut().is_empty();
        self.may_have_orphans.fetch_or(may_have_written && !*self.is_tidy.get_mut(), SeqCst);
    }
}

impl Ids {
    pub fn starting_at(next_id: i64) -> Self {
        // The last writer may have crashed.
        let may_have_orphans = Arc::new(AtomicBool::new(true));
        Self {
            leased: next_id..next_id,
            jobs: Vec::new(),
            readers: HashMap::new(),
            may_have_orphans,
        }
    }

    /// Tells whether an id belongs to a job that is running now.
    pub fn in_use(&self) -> impl Fn(i64) -> bool + use<> {
        let jobs = self.jobs.iter().filter_map(Weak::upgrade);
        let mut ranges: Vec<_> = jobs.flat_map(|job| job.ids.lock().clone()).collect();
        ranges.sort_unstable_by_key(|ids| (ids.start, ids.end));
        move |id| {
            let first_past = ranges.partition_point(|ids| ids.end <= id);
            ranges.get(first_past).is_some_and(|ids| ids.contains(&id))
        }
    }

    /// Whether a running job reads a segment. Forgets those that have ended.
    pub fn is_read(&mut self, segment: i64) -> bool {
        let is_read = self.readers.get(&segment).is_some_and(|jobs| jobs.iter().any(is_running));
        if !is_read {
            self.readers.remove(&segment);
        }
        is_read
    }
}

fn is_running(job: &Weak<WriteJob>) -> bool {
    job.strong_count() > 0
}

/// Drops ended jobs only when the list would have to grow, or starting many would be quadratic.
fn enlist(jobs: &mut Vec<Weak<WriteJob>>, job: &Arc<WriteJob>) {
    if jobs.len() == jobs.capacity() {
        jobs.retain(is_running);
    }
    jobs.push(Arc::downgrade(job));
}

impl Versions {
    pub fn start_job(&self) -> Arc<WriteJob> {
        self.start_job_reading([])
    }

    /// Starts a job that keeps the files of some segments, which must be pinned during this call.
    pub fn start_job_reading(&self, segments: impl IntoIterator<Item = i64>) -> Arc<WriteJob> {
        let mut ids = self.ids.lock();
        let may_have_orphans = ids.may_have_orphans.clone();
        let job =
            Arc::new(WriteJob { ids: Mutex::default(), may_have_orphans, is_tidy: false.into() });
        enlist(&mut ids.jobs, &job);
        segments.into_iter().for_each(|id| enlist(ids.readers.entry(id).or_default(), &job));
        job
    }

    /// The first of `count` new ids for a job. It may commit, so no commit may be under way.
    pub fn reserve(&self, job: &WriteJob, count: i64) -> Result<i64> {
        let mut ids = self.ids.lock();
        let (first, end) = (ids.leased.start, self.lease(&mut ids, count)?);
        ids.leased.start = end;
        job.ids.lock().push(first..end);
        Ok(first)
    }

    /// Commits now if need be, so that the next `count` ids can be reserved without a commit.
    pub fn prepare_ids(&self, count: i64) -> Result<()> {
        self.lease(&mut self.ids.lock(), count).map(drop)
    }

    /// The end of the next `count` ids, once the manifest has set them aside.
    fn lease(&self, ids: &mut Ids, count: i64) -> Result<i64> {
        let end = ids.leased.start.saturating_add(count);
        if end > ids.leased.end {
            let lease_end = Some(end.saturating_add(LEASE - 1)).filter(|&end| end <= MAX_ID);
            let lease_end =
                lease_end.ok_or_else(|| Error::unsupported("no segment ids are left"))?;
            let mut commit = self.begin()?;
            commit.catalog().next_id = lease_end;
            commit.finish()?;
            ids.leased.end = lease_end;
        }
        Ok(end)
    }
}
