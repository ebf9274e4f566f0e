//! Handing out the ids that new files are written under.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Writer;
use crate::error::{Error, Result};
use crate::manifest::Catalog;
use crate::storage::layout::MAX_ID;

/// How many ids one commit sets aside.
const LEASE: i64 = 1000;

/// An id is committed to the manifest before any file bears it. So no later writer reuses it,
/// whatever a crash left behind, and a file with an unknown id proves the manifest out of date.
pub(super) struct Ids {
    leased: Range<i64>,
    jobs: Vec<Weak<Job>>,
    /// Whether there may be files to collect.
    pub has_garbage: Arc<AtomicBool>,
}

/// Work that writes files. Until it is dropped, garbage collection leaves them alone.
pub(crate) struct Job {
    ids: Mutex<Vec<Range<i64>>>,
    has_garbage: Arc<AtomicBool>,
    is_tidy: AtomicBool,
}

impl Job {
    /// Notes that all its files were committed and none replaced.
    pub fn leaves_no_garbage(&self) {
        self.is_tidy.store(true, SeqCst);
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.has_garbage.fetch_or(!*self.is_tidy.get_mut(), SeqCst);
    }
}

impl Ids {
    pub fn new(catalog: &Catalog) -> Self {
        let has_garbage = Arc::new(AtomicBool::new(true));
        Self { leased: catalog.next_id..catalog.next_id, jobs: Vec::new(), has_garbage }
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
}

impl Writer {
    pub fn start_job(&self) -> Arc<Job> {
        let mut ids = self.ids.lock();
        let has_garbage = ids.has_garbage.clone();
        let job = Arc::new(Job { ids: Mutex::default(), has_garbage, is_tidy: false.into() });
        // Only when the list would have to grow, or starting many jobs would be quadratic.
        if ids.jobs.len() == ids.jobs.capacity() {
            ids.jobs.retain(|job| job.strong_count() > 0);
        }
        ids.jobs.push(Arc::downgrade(&job));
        job
    }

    /// The first of `count` new ids for a job. It may commit, so no commit may be under way.
    pub fn reserve(&self, job: &Job, count: i64) -> Result<i64> {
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
            let mut commit = self.begin_commit()?;
            commit.catalog().next_id = lease_end;
            commit.finish()?;
            ids.leased.end = lease_end;
        }
        Ok(end)
    }
}
