//! Small writes: timestamped, logged, synced, and only then shown.

use super::Writer;
use super::queue::Answer;
use crate::collection::Durability;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::uncancellable;
use crate::query::View;
use crate::schema::Schema;
use crate::time::Timestamp;
use crate::wal::{Entry, LogWriter, Record};

/// Binlogs hold timestamps as signed integers.
const MAX_TIMESTAMP: Timestamp = Timestamp::from_raw(i64::MAX as u64);

pub(crate) struct Request {
    /// The host's, if it supplies them.
    pub timestamp: Option<Timestamp>,
    pub entry: Entry,
    /// That of an insert's rows. It may have been changed by the time that they are logged.
    pub schema: Option<Schema>,
}

impl Request {
    pub fn new(timestamp: Option<Timestamp>, entry: Entry) -> Self {
        Self { timestamp, entry, schema: None }
    }
}

impl Writer {
    pub fn write(&self, request: Request) -> Answer {
        self.make_room()?;
        let answer =
            self.queue.submit(request, |requests| self.serve(&mut **self.log.lock(), requests));
        self.seal_if_full();
        answer
    }

    pub fn sync(&self) -> Result<()> {
        let mut log = self.log.lock();
        self.versions.check_usable()?;
        self.versions.fatal(log.sync())
    }

    /// The timestamp of the write that comes next after a view, or `None` if it is a replay.
    pub fn stamp(
        &self,
        view: &View,
        supplied: Option<Timestamp>,
        partition: Option<i64>,
    ) -> Answer {
        self.versions.check_usable()?;
        let timestamp = match (view.schema().has_host_timestamps(), supplied) {
            (false, None) => self.fresh_timestamp(view),
            (true, Some(supplied)) if supplied == Timestamp::default() => {
                return Err(Error::invalid("a host's timestamps start at 1"));
            }
            (true, Some(supplied)) if supplied <= view.last_write => return Ok(None),
            (true, Some(supplied)) => supplied,
            (true, None) => {
                return Err(Error::invalid(
                    "this collection takes writes only from its host, with a timestamp",
                ));
            }
            (false, Some(_)) => {
                return Err(Error::invalid(
                    "this collection makes its own timestamps; a host must say so at creation",
                ));
            }
        };
        if timestamp > MAX_TIMESTAMP {
            return Err(Error::invalid(format!(
                "the timestamp {} is out of range",
                timestamp.raw()
            )));
        }
        if partition.is_some_and(|id| view.catalog().partition_name(id).is_none()) {
            return Err(Error::new(ErrorKind::NotFound, "the partition has just been dropped"));
        }
        Ok(Some(timestamp))
    }

    /// Answers each request, in order, after one append and one sync for all.
    pub(super) fn serve(&self, log: &mut dyn LogWriter, requests: Vec<Request>) -> Vec<Answer> {
        if let Err(error) = self.follow_clock_holding(log) {
            return requests.iter().map(|_| Err(error.clone())).collect();
        }
        let _stamping = self.stamping.lock();
        let mut view = View::clone(&self.shared.view());
        let mut records = Vec::new();
        let mut admit = |Request { timestamp, mut entry, schema }| {
            if let (Entry::Insert { rows, .. }, Some(schema)) = (&mut entry, schema) {
                *rows = view.schema().adopt(&schema, rows.clone())?;
            }
            let partition = match entry {
                Entry::Insert { partition, .. } => Some(partition),
                _ => None,
            };
            let Some(timestamp) = self.stamp(&view, timestamp, partition)? else { return Ok(None) };
            let record = Record { timestamp, previous: view.last_write, entry: entry.copied()? };
            view.apply(&record, self.shared.options.chunk_limits())?;
            records.push(record);
            Ok(Some(timestamp))
        };
        let answers: Vec<Answer> = requests.into_iter().map(&mut admit).collect();
        if records.is_empty() {
            return answers;
        }
        if let Err(error) = self.versions.fatal(uncancellable(|| self.append(log, &records))) {
            return answers.into_iter().map(|answer| answer.and(Err(error.clone()))).collect();
        }
        // A commit may have changed the rest of the view meanwhile, but not its newest rows.
        self.shared.update(None, |current| {
            current.growing.pop();
            current.growing.extend(view.growing.pop());
            current.last_write = view.last_write;
        });
        answers
    }

    fn append(&self, log: &mut dyn LogWriter, records: &[Record]) -> Result<()> {
        let durability = self.shared.options.durability;
        if durability == Durability::Unlogged {
            return Ok(());
        }
        if self.shared.view().version.needs_upgrade() {
            self.versions.upgrade()?;
        }
        let has_data = records.iter().any(|record| !matches!(record.entry, Entry::Tick));
        let must_sync = durability == Durability::Synced && has_data;
        (log.append(records))
            .and_then(|()| if must_sync { log.sync() } else { Ok(()) })
            .and_then(|()| self.versions.check_still_writer(self.shared.view().version.number()))
            .map_err(Error::in_doubt)
    }
}
