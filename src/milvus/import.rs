//! Making a collection from Milvus's files.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::ScalarBuffer;

use super::choice::{choose, combine};
use super::description::Description;
use super::files::SegmentFiles;
use super::infer::Survey;
use super::inventory::{Inventory, SourceFolder};
use super::rows::SegmentReader;
use super::source::{Partitions, SourceCollection};
use super::target::{NewFolders, discard_unfinished_import, require_apart};
use crate::binlog::Deletes;
use crate::collection::writer::Load;
use crate::collection::{Collection, Options};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::Schema;
use crate::segment::ALL_PARTITIONS;
use crate::storage::layout::{MANIFESTS, list_numbered};
use crate::storage::{Location, Storage};
use crate::time::{TimeRange, Timestamp};
use crate::versions::Catalog;

type Callback = dyn Fn(Progress) -> ControlFlow<()> + Send + Sync;

/// An import from a Milvus installation's `volumes` folder, a storage root or a milvus-backup
/// folder, which is only ever read.
///
/// Rows keep their timestamps and deletes, so [`as_of`](crate::Snapshot::as_of) reads any past
/// state until the first compaction. RowIDs and the ids of partitions and segments are renumbered.
/// See the [module](super) for an example.
#[derive(Clone)]
#[must_use]
pub struct Import {
    source: Location,
    schema_json: Option<String>,
    collection: Option<String>,
    etcd: Option<PathBuf>,
    options: Options,
    on_progress: Option<Arc<Callback>>,
}

/// How far an [`Import`] has read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// The size of the logs of the segments that are done.
    pub bytes_read: u64,
    /// The size of all the logs to read.
    pub bytes_total: u64,
}

/// What an [`Import`] did. Each row read is repeated, deleted, shadowed or left.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Imported {
    /// Milvus's id of the collection.
    pub collection_id: i64,
    /// Its name, which is empty if nothing told it.
    pub collection_name: String,
    /// The segments read, L0 included.
    pub segments_read: u64,
    /// Milvus's ids of the segments that were not listed as live, and so not read.
    pub segments_left_out: Vec<i64>,
    /// The rows in the insert logs.
    pub rows_read: u64,
    /// Rows with the key and timestamp of a later one, as a replaced segment has beside its
    /// successor. These alone are not stored.
    pub rows_repeated: u64,
    /// Rows that one of Milvus's deletes hides.
    pub rows_deleted: u64,
    /// Rows that no delete hides, but a newer row of their key does. Milvus may return both.
    pub rows_shadowed: u64,
    /// The other rows. They are live unless they have expired.
    pub rows_left: u64,
    /// What was guessed or left out, in sentences for a person.
    pub notes: Vec<String>,
}

impl Import {
    /// An import from this folder or bucket.
    pub fn new(source: impl Into<Location>) -> Self {
        Self {
            source: source.into(),
            schema_json: None,
            collection: None,
            etcd: None,
            options: Options::default(),
            on_progress: None,
        }
    }

    /// The text of a schema file, as [`Schema::from_json`] reads it. If it has `segments` (a list
    /// of ids) or `partitions` (ids by name), only those are imported.
    ///
    /// Otherwise the schema comes from a `collection.json` in the source, from the backup's meta
    /// files, from etcd, or from what the binlogs tell.
    pub fn schema_json(self, text: impl Into<String>) -> Self {
        Self { schema_json: Some(text.into()), ..self }
    }

    /// Which collection, where the source has several: an id, a name or `database.name`.
    /// A dropped one is imported only if it is chosen so.
    pub fn collection(self, name_or_id: impl Into<String>) -> Self {
        Self { collection: Some(name_or_id.into()), ..self }
    }

    /// etcd's `snap/db` or a saved snapshot of it, on local disk, to take names, fields and live
    /// segments from. Otherwise a `member/snap/db` within the source is used.
    pub fn etcd(self, file: impl AsRef<Path>) -> Self {
        Self { etcd: Some(file.as_ref().to_owned()), ..self }
    }

    /// The clock, memory budget and segment size to write with.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Calls `callback` after each batch of rows. It cancels the import by returning `Break`.
    pub fn on_progress(
        self,
        callback: impl Fn(Progress) -> ControlFlow<()> + Send + Sync + 'static,
    ) -> Self {
        Self { on_progress: Some(Arc::new(callback)), ..self }
    }

    /// Creates the collection, ready to be opened.
    ///
    /// An import that fails removes what it wrote. What a killed one left cannot be opened, and
    /// the next import into that folder removes it.
    pub fn run(&self, target: impl Into<Location>) -> Result<Imported> {
        let (storage, target) =
            (self.source.clone().into_storage()?, target.into().into_storage()?);
        require_apart(&storage, &target)?;
        let given = self.schema_json.as_ref().map(|text| Description::parse(text.as_bytes()));
        let given = given.transpose().map_err(|error| error.context("the schema file"))?;
        let mut notes = Vec::new();
        let name = storage.describe("");
        let folder = SourceFolder::open(storage).map_err(|error| error.in_file(&name))?;
        let source = self.find(&folder, given, &mut notes).map_err(|error| error.in_file(&name))?;
        let storage = &*folder.storage;
        let schema = Survey::take(storage, &source)?.schema(&mut notes)?;
        let (catalog, partitions) = catalog_of(&schema, source.partitions(&schema, &mut notes));
        let transfer = Transfer { import: self, storage, source: &source, schema, partitions };

        let new_folders = NewFolders::of(&*target);
        discard_unfinished_import(&*target)?;
        transfer.write(&target, catalog, notes).inspect_err(|_| {
            match discard_unfinished_import(&*target) {
                Ok(()) => new_folders.remove_if_empty(),
                Err(error) => tracing::warn!(%error, "a failed import was not removed"),
            }
        })
    }

    fn find(
        &self,
        folder: &SourceFolder,
        given: Option<Description>,
        notes: &mut Vec<String>,
    ) -> Result<SourceCollection> {
        let inventory = Inventory::take(folder, self.etcd.as_deref(), notes)?;
        let given =
            given.map_or_else(|| inventory.read_collection_file(notes), |given| Ok(Some(given)))?;
        let id = choose(&inventory, given.as_ref(), self.collection.as_deref())?;
        let description = combine(&inventory, id, given, notes);
        let source = SourceCollection::select(&inventory, id, description, notes)?;
        if !list_numbered(&*folder.storage, MANIFESTS)?.is_empty() {
            notes.push("the source is an ebbstore collection; only its binlogs are read".into());
        } else if !inventory.is_backup() && (folder.is_installation() || self.etcd.is_some()) {
            notes.push(
                "rows and deletes that Milvus had not yet flushed are only in its message queue, \
                 and are not read"
                    .into(),
            );
        }
        Ok(source)
    }
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import").field("source", &self.source).finish_non_exhaustive()
    }
}

/// The catalog to start from, and its partition ids by Milvus's.
fn catalog_of(schema: &Schema, names: Partitions) -> (Catalog, BTreeMap<i64, i64>) {
    let mut catalog = Catalog { is_importing: true, ..Catalog::new(schema.clone()) };
    let mut ids = BTreeMap::from([(ALL_PARTITIONS, ALL_PARTITIONS)]);
    for (theirs, name) in names.by_id {
        ids.insert(theirs, catalog.ensure_partition(&name));
    }
    for name in names.others {
        catalog.ensure_partition(&name);
    }
    (catalog, ids)
}

struct Transfer<'a> {
    import: &'a Import,
    storage: &'a dyn Storage,
    source: &'a SourceCollection,
    schema: Schema,
    partitions: BTreeMap<i64, i64>,
}

impl Transfer<'_> {
    fn write(
        &self,
        target: &Arc<dyn Storage>,
        catalog: Catalog,
        mut notes: Vec<String>,
    ) -> Result<Imported> {
        let options = &self.import.options;
        // Buffered rows take the other half.
        let cache_bytes = options.cache_bytes.min(options.memory_budget / 2);
        let options = options.clone().sort_on_flush(false).cache_bytes(cache_bytes);
        let collection =
            Collection::create_with(&options, Location::storage(target.clone()), catalog)?;
        let writer = collection.writer()?;
        let exclusive = writer.exclusive()?;
        let mut load = Load::new(&exclusive);

        let segments = &self.source.segments;
        let bytes_total = segments.iter().map(SegmentFiles::bytes).fold(0, u64::saturating_add);
        let mut progress = Progress { bytes_read: 0, bytes_total };
        let (mut rows_read, mut newest) = (0, Timestamp::default());
        for segment in segments {
            // Only deletes can be in a partition without rows, and there they hit nothing.
            if let Some(&partition) = self.partitions.get(&segment.partition) {
                rows_read += self.read_rows(segment, &mut notes, |rows, times| {
                    newest = newest.max(TimeRange::of(&times).last);
                    load.add(partition, &rows, times)?;
                    self.report(progress)
                })?;
                load.spill()?;
                newest = newest.max(self.add_deletes(&mut load, partition, segment)?);
            }
            progress.bytes_read = progress.bytes_read.saturating_add(segment.bytes());
            self.report(progress)?;
        }
        let tally =
            load.commit(|catalog| (catalog.flushed, catalog.is_importing) = (newest, false))?;
        drop(exclusive);
        if let Err(error) = writer.collect_garbage(true) {
            tracing::warn!(%error, "the import's temporary files were not removed");
        }

        if newest.unix_micros() > options.clock.now_micros() {
            notes.push(format!("the newest write, at {newest}, is ahead of the clock"));
        }
        Ok(Imported {
            collection_id: self.source.id,
            collection_name: self.schema.name().to_owned(),
            segments_read: segments.len() as u64,
            segments_left_out: self.source.left_out.clone(),
            rows_read,
            rows_repeated: rows_read - tally.stored,
            rows_deleted: tally.deleted,
            rows_shadowed: tally.dead - tally.deleted,
            rows_left: tally.stored - tally.dead,
            notes,
        })
    }

    /// Returns the number of rows.
    fn read_rows(
        &self,
        segment: &SegmentFiles,
        notes: &mut Vec<String>,
        take: impl FnMut(RecordBatch, ScalarBuffer<u64>) -> Result<()>,
    ) -> Result<u64> {
        let rows = SegmentReader::new(self.storage, &self.schema, segment).read(take)?;
        if let Some(listed) = segment.listed_rows.filter(|listed| *listed != rows) {
            notes.push(format!(
                "segment {} is listed with {listed} rows, but its files hold {rows}",
                segment.id
            ));
        }
        Ok(rows)
    }

    /// The deletes go to the whole partition, since a replaced segment's rows may be stored with
    /// its successor. Returns the time of the newest.
    fn add_deletes(
        &self,
        load: &mut Load<'_>,
        partition: i64,
        segment: &SegmentFiles,
    ) -> Result<Timestamp> {
        let key = self.schema.key();
        let read = |bytes| {
            let deletes = Deletes::decode(bytes)?;
            if !deletes.is_empty() && *deletes.keys().data_type() != key.data_type().to_arrow() {
                let (name, data_type) = (key.name(), key.data_type());
                let cause = format!("the deleted keys are not {data_type}, as the key {name:?} is");
                return Err(Error::corrupt(cause));
            }
            match deletes.timestamps().iter().all(|time| i64::try_from(*time).is_ok()) {
                true => Ok(deletes),
                false => Err(Error::corrupt("a delete has a negative timestamp")),
            }
        };
        let mut newest = Timestamp::default();
        for file in &segment.deltas {
            let deletes = file.decode(self.storage, |bytes| {
                let deletes = read(bytes)?;
                file.require_listed_rows(deletes.len()).map(|()| deletes)
            })?;
            if !deletes.is_empty() {
                newest = newest.max(TimeRange::of(deletes.timestamps()).last);
                load.delete(partition, deletes.keys().clone(), deletes.timestamps().clone())?;
            }
        }
        Ok(newest)
    }

    fn report(&self, progress: Progress) -> Result<()> {
        match self.import.on_progress.as_ref().map(|callback| callback(progress)) {
            Some(ControlFlow::Break(())) => {
                Err(Error::new(ErrorKind::Cancelled, "the import was cancelled"))
            }
            _ => Ok(()),
        }
    }
}
