//! The meta files of milvus-backup, as a pure function of their bytes.
//!
//! Of each `log_path` only ids are taken. No path in these files is ever opened.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::description::{
    Description, ListedLog, ListedSegment, LogKind, Origin, SegmentState, each, integer, parse_json,
};
use crate::error::{Error, Result};

pub(crate) const FULL_META: &str = "meta/full_meta.json";
pub(crate) const BACKUP_META: &str = "meta/backup_meta.json";
const COLLECTION_META: &str = "meta/collection_meta.json";
const PARTITION_META: &str = "meta/partition_meta.json";
const SEGMENT_META: &str = "meta/segment_meta.json";

/// Each one that [`parse`] may want.
pub(crate) const META_FILES: [&str; 5] =
    [FULL_META, BACKUP_META, COLLECTION_META, PARTITION_META, SEGMENT_META];

pub(crate) struct Backup {
    /// Then its segments are listed in its bundle, and not here.
    pub is_snapshot: bool,
    pub collections: Vec<Description>,
}

/// Reads those of [`META_FILES`] that a backup has. An error's message starts with the name of the
/// file at fault.
pub(crate) fn parse(files: &BTreeMap<&str, impl AsRef<[u8]>>) -> Result<Backup> {
    let read = |name: &str| {
        let bytes = files.get(name).ok_or_else(|| "the file is missing".to_owned());
        let json = bytes.and_then(|bytes| parse_json(bytes.as_ref()));
        json.map_err(|cause| Error::corrupt(cause).context(name))
    };
    let mut collections = Collections::default();
    let mut add_each = |name, json: &Json, key, add: fn(&mut Collections, &Json) -> Result<()>| {
        each(json, key, |item| add(&mut collections, item)).map_err(|error| error.context(name))
    };
    let is_full = files.contains_key(FULL_META);
    let backup = read(if is_full { FULL_META } else { BACKUP_META })?;
    let is_snapshot = backup["format"] == "snapshot";
    if is_full {
        add_each(FULL_META, &backup, "collection_backups", Collections::add)?;
    } else {
        let mut add_infos = |name, add| add_each(name, &read(name)?, "infos", add);
        add_infos(COLLECTION_META, Collections::add)?;
        if !is_snapshot {
            add_infos(PARTITION_META, |all, json| add_partition(all.owner_of(json)?, json))?;
            add_infos(SEGMENT_META, |all, json| add_segment(all.owner_of(json)?, json))?;
        }
    }
    Ok(Backup { is_snapshot, collections: collections.0.into_values().collect() })
}

#[derive(Default)]
struct Collections(BTreeMap<i64, Description>);

impl Collections {
    fn add(&mut self, json: &Json) -> Result<()> {
        let mut collection =
            Description { origin: Origin::Backup, ..Description::of(json.clone()) };
        (collection.partitions, collection.segments) = (Some([].into()), Some([].into()));
        each(json, "partition_backups", |partition| add_partition(&mut collection, partition))?;
        each(json, "l0_segments", |segment| add_segment(&mut collection, segment))?;
        self.0.insert(id(json, "collection_id")?, collection);
        Ok(())
    }

    fn owner_of(&mut self, json: &Json) -> Result<&mut Description> {
        let id = id(json, "collection_id")?;
        self.0.get_mut(&id).ok_or_else(|| Error::corrupt(format!("collection {id} is unknown")))
    }
}

fn add_partition(collection: &mut Description, json: &Json) -> Result<()> {
    let name = json.get("partition_name").and_then(Json::as_str).unwrap_or_default();
    collection.partitions.get_or_insert_default().insert(id(json, "partition_id")?, name.into());
    each(json, "segment_backups", |segment| add_segment(collection, segment))
}

fn add_segment(collection: &mut Description, json: &Json) -> Result<()> {
    let segment = collection.segments.get_or_insert_default().entry(id(json, "segment_id")?);
    let segment = segment.or_default();
    segment.state = SegmentState::Flushed;
    segment.rows = count(json, "num_of_rows")?.filter(|_| json["is_l0"] != true);
    each(json, "binlogs", |field| add_logs(segment, field, false))?;
    each(json, "deltalogs", |field| add_logs(segment, field, true))
}

fn add_logs(segment: &mut ListedSegment, field: &Json, is_delta: bool) -> Result<()> {
    each(field, "binlogs", |log| {
        let path = log["log_path"].as_str().unwrap_or_default();
        let folder = path.rsplit('/').nth(1).and_then(|name| name.parse().ok());
        let kind = if is_delta { LogKind::Delta } else { LogKind::Insert(folder) };
        let (id, rows) = (integer(&log["log_id"]), count(log, "entries_num")?);
        let listed = ListedLog::new(kind, path, id.unwrap_or(0), rows.unwrap_or(0));
        let listed = listed.ok_or_else(|| Error::corrupt("a log has neither a path nor an id"))?;
        segment.logs.push(ListedLog { bytes: count(log, "log_size")?, ..listed });
        Ok(())
    })
}

/// The files omit a zero, so it cannot be told from a count that is not given.
fn count(json: &Json, key: &str) -> Result<Option<u64>> {
    let Some(value) = json.get(key).filter(|value| !value.is_null()) else { return Ok(None) };
    match integer(value).and_then(|count| u64::try_from(count).ok()) {
        Some(count) => Ok((count > 0).then_some(count)),
        None => Err(Error::corrupt(format!("{key:?} is not a count"))),
    }
}

fn id(json: &Json, key: &str) -> Result<i64> {
    json.get(key).and_then(integer).ok_or_else(|| Error::corrupt(format!("a {key:?} is missing")))
}
