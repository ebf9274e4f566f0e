//! One write: an insert or a delete.

use std::ops::Range;

use arrow::array::{Array, RecordBatch};
use arrow::compute::concat_batches;

use super::Collection;
use super::writer::{Load, Request, Writer};
use crate::error::{Error, Result};
use crate::filter::Filter;
use crate::query::Snapshot;
use crate::segment::columns::column_bytes;
use crate::segment::{keep_last_of_each_key, same_timestamp};
use crate::time::Timestamp;
use crate::versions::DEFAULT_PARTITION;
use crate::wal::Entry;

/// A write about to be made. Each is all or nothing, and has one timestamp.
#[derive(Debug)]
#[must_use]
pub struct Write<'a> {
    pub(super) collection: &'a Collection,
    pub(super) partition: Option<String>,
    pub(super) timestamp: Option<Timestamp>,
}

/// What a [`Write`] did.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Written {
    timestamp: Timestamp,
    pub(super) rows: u64,
    pub(super) missing: u64,
    pub(super) generated_keys: Vec<Range<i64>>,
    was_replayed: bool,
}

impl Written {
    /// The timestamp of the write.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The rows that it inserted or updated, or that its filter matched. A delete by key looks for
    /// no rows, and counts the keys that it was given.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The keys of an update that had no live row, and were skipped.
    pub fn missing(&self) -> u64 {
        self.missing
    }

    /// The keys of the rows that came without any, in order.
    pub fn generated_keys(&self) -> impl Iterator<Item = i64> {
        self.generated_keys.iter().cloned().flatten()
    }

    /// Whether it was skipped, because the host's timestamp was not past the service timestamp.
    pub fn was_replayed(&self) -> bool {
        self.was_replayed
    }

    pub(super) fn at(self, timestamp: Timestamp) -> Self {
        Self { timestamp, ..self }
    }
}

impl<'a> Write<'a> {
    pub(super) fn new(collection: &'a Collection) -> Self {
        Self { collection, partition: None, timestamp: None }
    }

    /// The partition to insert into, or to limit a delete or an update by filter to.
    pub fn partition(self, name: impl Into<String>) -> Self {
        Self { partition: Some(name.into()), ..self }
    }

    /// The timestamp, for a collection whose [host supplies them](crate::SchemaBuilder::host_timestamps).
    /// They must rise with each write. One that does not is a replay, and is skipped.
    pub fn at(self, timestamp: Timestamp) -> Self {
        Self { timestamp: Some(timestamp), ..self }
    }

    /// Writes rows. Each replaces any row with its key, in any partition; of two in the batch, the
    /// last wins. Columns match by name, and are converted where that loses nothing.
    pub fn insert(self, rows: &RecordBatch) -> Result<Written> {
        self.insert_all([Ok(rows.clone())])
    }

    /// Writes a stream of batches as one write, within the memory budget. If the stream yields an
    /// error, nothing is written.
    ///
    /// From 16 MiB on, rows go straight to segments, and other writes wait until the stream ends.
    /// So the stream must not itself write to this collection. The timestamp is that of its end.
    pub fn insert_all(
        self,
        batches: impl IntoIterator<Item = Result<RecordBatch>>,
    ) -> Result<Written> {
        let writer = match self.start()? {
            Start::Replayed(written) => return Ok(written),
            Start::Fresh(writer) => writer,
        };
        let view = writer.shared.view();
        let schema = view.schema().clone();
        let partition =
            view.catalog().partition_id(self.partition.as_deref().unwrap_or(DEFAULT_PARTITION))?;
        drop(view);

        let mut written = Written::default();
        let mut batches = batches.into_iter().map(|batch| {
            let (batch, generated) = writer.keys.complete(&schema, &batch?)?;
            written.rows += batch.num_rows() as u64;
            written.generated_keys.extend(generated);
            Ok::<_, Error>(batch)
        });
        let (mut head, mut bytes) = (Vec::new(), 0);
        while bytes < writer.direct_write_bytes() {
            let Some(batch) = batches.next().transpose()? else {
                let rows =
                    keep_last_of_each_key(&schema, concat_batches(&schema.to_arrow(), &head)?)?;
                let request = self.request(Entry::Insert { partition, rows });
                let stamp = writer.write(Request { schema: Some(schema.clone()), ..request })?;
                return Ok(self.stamped(stamp, written));
            };
            bytes += batch.columns().iter().map(|column| column_bytes(column) as u64).sum::<u64>();
            head.push(batch);
        }

        let exclusive = writer.exclusive()?;
        let present = self.collection.schema();
        let add_rows = |load: &mut Load<'_>, at| {
            head.into_iter().map(Ok).chain(batches).try_for_each(|batch| {
                let batch = present.adopt(&schema, batch?)?;
                load.add(partition, &batch, same_timestamp(at, batch.num_rows()))
            })
        };
        let stamp = Load::write(&exclusive, self.timestamp, Some(partition), add_rows, |_| Ok(()))?;
        Ok(self.stamped(stamp, written))
    }

    /// Deletes the rows with these keys, whatever their partition. Keys without a row are no error.
    pub fn delete(self, keys: &dyn Array) -> Result<Written> {
        self.refuse_partition("delete")?;
        let writer = match self.start()? {
            Start::Replayed(written) => return Ok(written),
            Start::Fresh(writer) => writer,
        };
        let keys = self.collection.schema().conform_keys(keys)?;
        let written = Written { rows: keys.len() as u64, ..Written::default() };
        Ok(self.stamped(writer.write(self.request(Entry::Delete { keys }))?, written))
    }

    /// Deletes the rows that match a filter at the moment of the delete, within the memory budget.
    ///
    /// Other writes go on during the search. They wait only while the keys found are stored.
    pub fn delete_where(self, filter: &Filter) -> Result<Written> {
        let writer = match self.start()? {
            Start::Replayed(written) => return Ok(written),
            Start::Fresh(writer) => writer,
        };
        let matching = |snapshot: &Snapshot| {
            let query = snapshot.query().filter(filter.clone());
            self.partition.iter().fold(query, |query, name| query.partitions([name]))
        };
        let (stamp, rows) = writer.tidy_if_full(writer.delete_where(self.timestamp, matching))?;
        Ok(self.stamped(stamp, Written { rows, ..Written::default() }))
    }

    pub(super) fn tick(self) -> Result<()> {
        match self.start()? {
            Start::Replayed(_) => Ok(()),
            Start::Fresh(writer) => writer.write(self.request(Entry::Tick)).map(drop),
        }
    }

    /// Spots a replay before its partition or rows are looked at, since both may be gone by now.
    pub(super) fn start(&self) -> Result<Start<'a>> {
        let writer = self.collection.writer()?;
        Ok(match writer.stamp(&writer.shared.view(), self.timestamp, None)? {
            Some(_) => Start::Fresh(writer),
            None => Start::Replayed(self.stamped(None, Written::default())),
        })
    }

    pub(super) fn refuse_partition(&self, verb: &str) -> Result<()> {
        let refusal =
            || format!("keys are unique across partitions; {verb} them without naming one");
        self.partition.as_ref().map_or(Ok(()), |_| Err(Error::invalid(refusal())))
    }

    fn request(&self, entry: Entry) -> Request {
        Request::new(self.timestamp, entry)
    }

    pub(super) fn stamped(&self, stamp: Option<Timestamp>, written: Written) -> Written {
        match stamp {
            Some(timestamp) => written.at(timestamp),
            None => {
                let timestamp = self.timestamp.unwrap_or_default();
                Written { timestamp, was_replayed: true, ..Written::default() }
            }
        }
    }
}

pub(super) enum Start<'a> {
    Fresh(&'a Writer),
    Replayed(Written),
}
