//! What etcd's database says of Milvus's collections, as a pure function of its bytes.

pub(crate) mod bolt;
mod keys;
mod messages;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use self::keys::{Keys, Row, Table};
use self::messages::{
    CollectionInfo, DatabaseInfo, FieldLogs, FieldSchema, PartitionInfo, SegmentInfo, pairs_to_json,
};
use super::description::{Description, ListedLog, ListedSegment, LogKind, Origin, SegmentState};
use super::storage_v3::manifest_version;
use crate::error::Result;
use crate::storage::Bytes;

/// Where the database lies in etcd's data folder.
pub(crate) const DATABASE: &str = "member/snap/db";
const DEFAULT_DATABASE: &str = "default";

const GROWING: i32 = 2;
const SEALED: i32 = 3;
const FLUSHED: i32 = 4;
const FLUSHING: i32 = 5;
const DROPPED: i32 = 6;
const LEVEL_ZERO: i32 = 1;

/// Every collection, dropped ones too, in order of id.
pub(crate) fn parse(file: &Bytes) -> Result<Vec<Description>> {
    let keys = Keys::read(file)?;
    let mut databases = BTreeMap::new();
    for row in keys.rows::<DatabaseInfo>(Table::Databases, &[]) {
        let Row { ids, message, .. } = row?;
        databases.insert(ids, message.name);
    }
    // One that has moved to another database has a removed key in the first.
    let mut collections = BTreeMap::<i64, Row<'_, CollectionInfo>>::new();
    for row in keys.rows::<CollectionInfo>(Table::Collections, &[]) {
        let row = row?;
        let id = row.ids.last().copied().unwrap_or_default();
        if collections.get(&id).is_none_or(|other| other.is_removed) {
            collections.insert(id, row);
        }
    }
    let describe = |(id, row): (i64, Row<'_, CollectionInfo>)| {
        let database = row.ids.split_last().and_then(|(_, database)| databases.get(database));
        let mut collection = Description {
            id: Some(id),
            database: database.map_or(DEFAULT_DATABASE, String::as_str).to_owned(),
            origin: Origin::Etcd,
            is_dropped: row.is_removed || row.message.is_dropped(),
            ..Description::default()
        };
        collection.fault = fill_in(&mut collection, &keys, id, row).err();
        collection
    };
    Ok(collections.into_iter().map(describe).collect())
}

fn fill_in(
    collection: &mut Description,
    keys: &Keys,
    id: i64,
    Row { message: info, is_removed, .. }: Row<'_, CollectionInfo>,
) -> Result<()> {
    // A collection's fields and partitions are removed along with it.
    let belongs = |was_removed: bool| is_removed || !was_removed;
    let schema = info.schema.unwrap_or_default();
    collection.name = schema.name;
    let mut fields: Vec<_> = schema.fields.iter().map(FieldSchema::to_json).collect();
    if fields.is_empty() {
        for row in keys.rows::<FieldSchema>(Table::Fields, &[id]) {
            let row = row?;
            fields.extend(belongs(row.is_removed).then(|| row.message.to_json()));
        }
    }
    if !fields.is_empty() {
        collection.schema = json!({
            "collectionID": id,
            "name": collection.name,
            "shards": info.shards.max(1),
            "properties": pairs_to_json(info.properties),
            "fields": fields,
        });
    }
    // The source itself is not kept: its URL may hold a secret.
    collection.is_external = !schema.external_source.is_empty();

    for row in keys.rows::<PartitionInfo>(Table::Partitions, &[id]) {
        let Row { ids: &[_, partition], message, is_removed } = row? else { continue };
        match belongs(is_removed) && !message.is_dropped() {
            true => {
                _ = collection.partitions.get_or_insert_default().insert(partition, message.name)
            }
            false => _ = collection.dead_partitions.insert(partition),
        }
    }
    collection.segments = Some(segments(keys, id, collection.is_dropped)?);
    Ok(())
}

fn segments(
    keys: &Keys,
    collection: i64,
    is_dropped: bool,
) -> Result<BTreeMap<i64, ListedSegment>> {
    let ids = [collection];
    let rows = keys.rows::<SegmentInfo>(Table::Segments, &ids).collect::<Result<Vec<_>>>()?;
    let replaced: BTreeSet<_> = rows.iter().flat_map(|row| &row.message.compacted_from).collect();
    let mut segments = BTreeMap::new();
    for Row { ids, message: info, is_removed } in &rows {
        let &[_, partition, id] = *ids else { continue };
        let is_gone = *is_removed || info.state == DROPPED;
        let state = match info.state {
            _ if info.is_importing => SegmentState::Dead,
            // Dropping a collection drops its segments. Those that none replaced were live.
            _ if is_gone && is_dropped && !replaced.contains(&id) => SegmentState::Dropped,
            _ if is_gone => SegmentState::Dead,
            GROWING | SEALED | FLUSHING => SegmentState::Growing,
            FLUSHED => SegmentState::Flushed,
            _ => SegmentState::Dead,
        };
        let manifest_version = Some(&info.manifest).filter(|text| !text.is_empty());
        let manifest_version =
            manifest_version.map(|text| self::manifest_version(text)).transpose()?;
        let mut segment = ListedSegment {
            state,
            partition: Some(partition),
            rows: (info.level != LEVEL_ZERO).then_some(info.rows),
            manifest_version,
            commit_timestamp: info.commit_timestamp,
            ..ListedSegment::default()
        };
        if state != SegmentState::Dead && manifest_version.is_none() {
            segment.logs = logs(keys, ids)?;
        }
        segments.insert(id, segment);
    }
    Ok(segments)
}

/// Their sizes are left out, since several releases record estimates.
fn logs(keys: &Keys, segment: &[i64]) -> Result<Vec<ListedLog>> {
    let mut logs = Vec::new();
    for table in [Table::InsertLogs, Table::DeltaLogs] {
        for row in keys.rows::<FieldLogs>(table, segment) {
            let Row { ids, message, is_removed: false } = row? else { continue };
            let kind = match table {
                Table::InsertLogs => LogKind::Insert(ids.last().copied()),
                _ => LogKind::Delta,
            };
            let listed = |log: &messages::Log| ListedLog::new(kind, &log.path, log.id, log.rows);
            logs.extend(message.logs.iter().filter_map(listed));
        }
    }
    Ok(logs)
}
