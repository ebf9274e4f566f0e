//! The handle that ties storage, log, segments and compaction together.

mod backup;
mod batch;
mod compact;
mod consistency;
mod erase;
mod follower;
mod holders;
mod maintenance;
mod metrics;
mod options;
mod pending;
mod shared;
mod status;
mod update;
mod write;
pub(crate) mod writer;

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch};

pub use backup::BackedUp;
pub use batch::WriteBatch;
pub use compact::{Compaction, Summary};
pub use consistency::Consistency;
pub use erase::{Erased, Erasure};
use follower::Follower;
pub use holders::{Holder, HolderKind};
pub use maintenance::Maintenance;
pub use metrics::Metrics;
pub use options::{Durability, Options};
use shared::Shared;
pub use status::{Due, Expiring, RowCounts, SegmentStatus, Status, Usage};
pub use write::{Write, Written};
use writer::Writer;

use crate::error::{Error, ErrorKind, Result};
use crate::query::Snapshot;
use crate::schema::{Schema, SchemaBuilder};
use crate::segment::SegmentInfo;
use crate::storage::{Counted, Location, Requests, Storage};
use crate::time::Timestamp;
use crate::versions::Catalog;

/// A set of rows with one row per key, on disk. Clones share one handle, across threads too.
///
/// ```
/// use std::sync::Arc;
/// use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
/// use ebbstore::{Collection, DataType, Field, Schema};
///
/// # let folder = tempfile::tempdir()?;
/// let schema = Schema::builder()
///     .key(Field::new("id", DataType::Int64))
///     .field(Field::new("expires", DataType::Timestamptz).nullable())
///     .ttl_field("expires")
///     .build()?;
/// let collection = Collection::create(&folder, &schema)?;
///
/// let ids: ArrayRef = Arc::new(Int64Array::from(vec![1, 2, 3]));
/// let expires: ArrayRef = Arc::new(StringArray::from(vec![None, Some("2001-01-01"), None]));
/// collection.insert(&RecordBatch::try_from_iter([("id", ids), ("expires", expires)])?)?;
/// collection.delete(&Int64Array::from(vec![3]))?;
///
/// assert_eq!(collection.snapshot()?.count()?, 1);
/// let report = collection.compaction().force().run()?.report;
/// assert_eq!((report.rows_deleted, report.rows_expired, report.rows_out), (1, 1, 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Collection {
    shared: Arc<Shared>,
    role: Arc<Role>,
    requests: Arc<Requests>,
}

enum Role {
    Writer(Box<Writer>),
    Follower(Follower),
}

impl Collection {
    /// [`Options::create`] with the default options.
    pub fn create(location: impl Into<Location>, schema: &Schema) -> Result<Self> {
        Options::default().create(location, schema)
    }

    /// [`Options::open`] with the default options.
    pub fn open(location: impl Into<Location>) -> Result<Self> {
        Options::default().open(location)
    }

    /// [`Options::open_read_only`] with the default options.
    pub fn open_read_only(location: impl Into<Location>) -> Result<Self> {
        Options::default().open_read_only(location)
    }

    pub(crate) fn create_with(options: &Options, at: Location, catalog: Catalog) -> Result<Self> {
        Self::at(at, |storage| Ok(Role::Writer(Writer::create(storage, options, catalog)?.into())))
    }

    fn open_writer(options: &Options, at: Location) -> Result<Self> {
        Self::at(at, |storage| Ok(Role::Writer(Writer::open(storage, options)?.into())))
    }

    fn open_follower(options: &Options, at: Location) -> Result<Self> {
        Self::at(at, |storage| Follower::open(storage, options).map(Role::Follower))
    }

    fn at(at: Location, open: impl FnOnce(&Arc<dyn Storage>) -> Result<Role>) -> Result<Self> {
        let (storage, requests) = Counted::wrap(at.into_storage()?);
        let role = open(&storage)?;
        let shared = match &role {
            Role::Writer(writer) => writer.shared.clone(),
            Role::Follower(follower) => follower.shared.clone(),
        };
        Ok(Self { shared, role: Arc::new(role), requests })
    }

    /// The schema, as far as this handle has seen.
    pub fn schema(&self) -> Schema {
        self.shared.view().schema().clone()
    }

    /// The names of the partitions, in order.
    pub fn partitions(&self) -> Vec<String> {
        self.shared.view().catalog().partitions.iter().map(|(name, _)| name.to_owned()).collect()
    }

    /// The metadata of the sealed segments, L0 included, in order of id.
    ///
    /// This reads each description that the handle has not yet. A segment whose description cannot
    /// be read [lists](SegmentInfo::logs) only its delta logs; to be told so, use
    /// [`try_segments`](Self::try_segments).
    pub fn segments(&self) -> Vec<SegmentInfo> {
        let mut segments = self.shared.view().version.segments();
        if segments.iter().any(|info| info.known_chunks().is_none()) {
            // Without a pin, a compaction could remove the descriptions first.
            let pinned = self.snapshot_as_is();
            segments = pinned.as_ref().map_or(segments, |pinned| pinned.view.version.segments());
            SegmentInfo::preload(self.shared.storage(), &segments);
        }
        segments.into_iter().map(Arc::unwrap_or_clone).collect()
    }

    /// As [`segments`](Self::segments), but fails unless each has its whole list of binlogs.
    pub fn try_segments(&self) -> Result<Vec<SegmentInfo>> {
        let segments = self.segments();
        segments.iter().try_for_each(|info| info.chunks(self.shared.storage()).map(drop))?;
        Ok(segments)
    }

    /// The storage that it lives in, such as for an [`Executor`](crate::compaction::Executor).
    pub fn storage(&self) -> Arc<dyn Storage> {
        self.shared.store.storage.clone()
    }

    /// The timestamp of the last write or tick that this handle has.
    pub fn service_timestamp(&self) -> Timestamp {
        if let Role::Follower(follower) = &*self.role {
            // If this fails, the answer is still true, and the next snapshot has the error.
            _ = follower.finish_opening();
        }
        self.shared.view().last_write
    }

    /// Every write up to this is in binlogs. A host replays its own log from after it.
    pub fn flushed_timestamp(&self) -> Timestamp {
        self.shared.view().catalog().flushed
    }

    /// The present rows, with every write that the collection has acknowledged. It never waits.
    pub fn snapshot(&self) -> Result<Snapshot> {
        match &*self.role {
            Role::Writer(writer) => writer.snapshot(),
            Role::Follower(follower) => follower.snapshot(),
        }
    }

    /// Writes rows to the default partition, all or none, and returns their timestamp.
    /// [`Write::insert`] has the details, and also returns any generated keys.
    pub fn insert(&self, rows: &RecordBatch) -> Result<Timestamp> {
        Ok(self.write().insert(rows)?.timestamp())
    }

    /// Changes the columns given, for the keys given. [`Write::update`] has the details.
    pub fn update(&self, changes: &RecordBatch) -> Result<Written> {
        self.write().update(changes)
    }

    /// Deletes the rows with these keys, and returns the timestamp. See [`Write::delete`].
    pub fn delete(&self, keys: &dyn Array) -> Result<Timestamp> {
        Ok(self.write().delete(keys)?.timestamp())
    }

    /// Starts a write that names a partition or a timestamp, streams, goes by a filter, or is a batch.
    pub fn write(&self) -> Write<'_> {
        Write::new(self)
    }

    /// For a host that supplies timestamps: promises that every write up to this one has been
    /// handed over, so that reads waiting for it can run.
    pub fn tick(&self, timestamp: Timestamp) -> Result<()> {
        self.write().at(timestamp).tick()
    }

    /// Makes every [`Buffered`](Durability::Buffered) write so far survive a loss of power.
    pub fn sync(&self) -> Result<()> {
        self.writer()?.sync()
    }

    /// Seals the growing segments, writes them and the deletes as binlogs, and trims the log.
    /// Reads and small writes go on meanwhile.
    pub fn flush(&self) -> Result<()> {
        self.writer()?.flush()
    }

    /// Adds a partition.
    pub fn create_partition(&self, name: &str) -> Result<()> {
        self.writer()?.create_partition(name)
    }

    /// Removes a partition with its rows and their history.
    pub fn drop_partition(&self, name: &str) -> Result<()> {
        self.writer()?.drop_partition(name)
    }

    /// Changes the schema without rewriting data, and returns the new one.
    ///
    /// Nullable fields can be added, others [dropped](SchemaBuilder::drop_field),
    /// [renamed](SchemaBuilder::rename_field) or [widened](SchemaBuilder::raise_max_length), and
    /// properties set or unset. A new expiry rule applies to all live rows from now on. Rows that had
    /// expired stay dead, and earlier times read as they did.
    pub fn alter(&self, change: impl FnOnce(SchemaBuilder) -> SchemaBuilder) -> Result<Schema> {
        self.writer()?.alter(change)
    }

    fn snapshot_as_is(&self) -> Result<Snapshot> {
        match &*self.role {
            Role::Writer(writer) => writer.snapshot(),
            Role::Follower(follower) => follower.snapshot_as_is(),
        }
    }

    pub(crate) fn writer(&self) -> Result<&Writer> {
        match &*self.role {
            Role::Writer(writer) => Ok(writer),
            Role::Follower(_) => {
                Err(Error::new(ErrorKind::ReadOnly, "the collection was opened read-only"))
            }
        }
    }
}

impl fmt::Debug for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Collection").field(&self.shared.storage().describe("")).finish()
    }
}
