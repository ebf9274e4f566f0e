//! The meta files of milvus-backup, as a pure function of their bytes.
//!
//! Of each `log_path` only the log id is taken. No path in these files is ever opened.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::description::{Description, integer, parse_json};
use crate::error::{Error, Result};

pub(crate) const FULL_META: &str = "meta/full_meta.json";
pub(crate) const BACKUP_META: &str = "meta/backup_meta.json";
const COLLECTION_META: &str = "meta/collection_meta.json";
const PARTITION_META: &str = "meta/partition_meta.json";
const SEGMENT_META: &str = "meta/segment_meta.json";

/// Each one that [`parse`] may want.
pub(crate) const META_FILES: [&str; 5] =
    [FULL_META, BACKUP_META, COLLECTION_META, PARTITION_META, SEGMENT_META];

/// The collections of a backup, from those of [`META_FILES`] that it has. An error's message
/// starts with the name of the file at fault.
pub(crate) fn parse(files: &BTreeMap<&str, impl AsRef<[u8]>>) -> Result<Vec<Description>> {
    let read = |name: &str| {
        let bytes = files.get(name).ok_or_else(|| "the file is missing".to_owned());
        let json = bytes.and_then(|bytes| parse_json(bytes.as_ref()));
        let json = json.map_err(|cause| Error::corrupt(cause).context(name))?;
        refuse_snapshot(&json).map(|()| json).map_err(|error| error.context(name))
    };
    let mut collections = Collections::default();
    let mut add_each = |name, key, add: fn(&mut Collections, &Json) -> Result<()>| {
        let json = read(name)?;
        each(&json, key, |item| add(&mut collections, item)).map_err(|error| error.context(name))
    };
    if files.contains_key(FULL_META) {
        add_each(FULL_META, "collection_backups", Collections::add)?;
    } else {
        read(BACKUP_META)?;
        add_each(COLLECTION_META, "infos", Collections::add)?;
        add_each(PARTITION_META, "infos", |all, json| add_partition(all.owner_of(json)?, json))?;
        add_each(SEGMENT_META, "infos", |all, json| add_segment(all.owner_of(json)?, json))?;
    }
    Ok(collections.0.into_values().collect())
}

fn refuse_snapshot(backup: &Json) -> Result<()> {
    match backup.get("format").and_then(Json::as_str) {
        Some("snapshot") => Err(Error::unsupported(
            "a backup in the snapshot format holds no list of binlogs; restore it into Milvus, \
             and back it up again as binlogs",
        )),
        _ => Ok(()),
    }
}

#[derive(Default)]
struct Collections(BTreeMap<i64, Description>);

impl Collections {
    fn add(&mut self, json: &Json) -> Result<()> {
        let mut collection = Description::of(json.clone());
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
    let segments = collection.segments.get_or_insert_default();
    let logs = segments.entry(id(json, "segment_id")?).or_default().get_or_insert_default();
    let mut add_log = |log: &Json| {
        let from_path = || log.get("log_path")?.as_str()?.rsplit('/').next()?.parse::<i64>().ok();
        logs.extend(from_path().or_else(|| integer(log.get("log_id")?)));
        Ok(())
    };
    ["binlogs", "deltalogs"]
        .into_iter()
        .try_for_each(|key| each(json, key, |field| each(field, "binlogs", &mut add_log)))
}

fn id(json: &Json, key: &str) -> Result<i64> {
    json.get(key).and_then(integer).ok_or_else(|| Error::corrupt(format!("a {key:?} is missing")))
}

/// Visits the items of a list. Empty lists are omitted from the files.
fn each(json: &Json, key: &str, visit: impl FnMut(&Json) -> Result<()>) -> Result<()> {
    match json.as_object().map(|members| members.get(key)) {
        Some(None | Some(Json::Null)) => Ok(()),
        Some(Some(Json::Array(items))) => items.iter().try_for_each(visit),
        _ => Err(Error::corrupt(format!("an object with a list of {key:?} is expected"))),
    }
}
