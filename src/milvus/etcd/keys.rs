//! The last value of each key that describes Milvus's data.
//!
//! Only the keys of [`WANTED`] are kept. No other value is decoded, so users and their password
//! hashes, which lie under `root-coord/credential/`, never leave the file.

use std::collections::BTreeMap;

use prost::Message;

use super::bolt;
use crate::error::{Error, Result};
use crate::milvus::limits::{MAX_ETCD_VALUE_BYTES, require_within};
use crate::storage::Bytes;

/// What follows Milvus's root path, `by-dev` by default, in each of its keys.
const META: &str = "/meta/";
/// Under this, Milvus keeps each former value of its collections, with `_ts` and a time appended.
const FORMER_VALUES: &str = "snapshots/";
/// What Milvus puts in place of a value that it removes.
const TOMBSTONE: &[u8] = &[0xE2, 0x9B, 0xBC];
/// A revision is 17 bytes. This byte after them marks a delete.
const DELETE_MARK: (usize, u8) = (17, b't');

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Table {
    Databases,
    Collections,
    Fields,
    Partitions,
    Segments,
    InsertLogs,
    DeltaLogs,
}

/// The start of each kind of key, and how many ids follow it.
const WANTED: [(&str, Table, usize); 8] = [
    ("root-coord/database/db-info/", Table::Databases, 1),
    ("root-coord/database/collection-info/", Table::Collections, 2),
    // Before Milvus had databases.
    ("root-coord/collection/", Table::Collections, 1),
    ("root-coord/fields/", Table::Fields, 2),
    ("root-coord/partitions/", Table::Partitions, 2),
    ("datacoord-meta/s/", Table::Segments, 3),
    ("datacoord-meta/binlog/", Table::InsertLogs, 4),
    ("datacoord-meta/deltalog/", Table::DeltaLogs, 4),
];

/// etcd's record of one put or delete. Decoding it only slices the file.
#[derive(Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

/// A removed key keeps its last value, since a dropped collection can still be rescued.
struct Entry {
    value: Bytes,
    is_removed: bool,
}

/// A decoded value, with the ids that end its key.
pub(super) struct Row<'a, M> {
    pub ids: &'a [i64],
    pub message: M,
    pub is_removed: bool,
}

/// A kind of key, and the ids that end it.
type Key = (Table, Vec<i64>);

pub(super) struct Keys(BTreeMap<Key, Entry>);

impl Keys {
    pub fn read(file: &Bytes) -> Result<Self> {
        let (mut entries, mut former) = (BTreeMap::<_, Entry>::new(), BTreeMap::new());
        // In order of revision, so each record overrides those before it.
        bolt::walk_bucket(file, b"key", |revision, record| {
            let KeyValue { key, value } = KeyValue::decode(file.slice_ref(record))
                .map_err(|_| Error::corrupt("one of etcd's records is malformed"))?;
            let Some((key, time)) = parse_key(&key) else { return Ok(()) };
            let is_delete = revision.get(DELETE_MARK.0) == Some(&DELETE_MARK.1);
            match (is_delete || value == TOMBSTONE, time) {
                (false, None) => _ = entries.insert(key, Entry { value, is_removed: false }),
                (false, Some(time)) => _ = former.insert((key, time), value),
                (true, None) => _ = entries.entry(key).and_modify(|entry| entry.is_removed = true),
                (true, Some(_)) => {}
            }
            Ok(())
        })?;
        for ((key, _), value) in former.into_iter().rev() {
            entries.entry(key).or_insert(Entry { value, is_removed: true });
        }
        Ok(Self(entries))
    }

    /// The rows of a table whose ids start with these.
    pub fn rows<'a, M: Message + Default>(
        &'a self,
        table: Table,
        ids: &'a [i64],
    ) -> impl Iterator<Item = Result<Row<'a, M>>> {
        let from = self.0.range((table, ids.to_vec())..);
        let within = from.take_while(move |(key, _)| key.0 == table && key.1.starts_with(ids));
        within.map(move |((_, ids), Entry { value, is_removed })| {
            require_within("a value in etcd", value.len(), MAX_ETCD_VALUE_BYTES)?;
            let message = M::decode(value.clone()).map_err(|cause| {
                Error::corrupt(format!("etcd's entry {ids:?} of {table:?} is malformed: {cause}"))
            })?;
            Ok(Row { ids, message, is_removed: *is_removed })
        })
    }
}

/// A wanted key, and the time if it is that of a former value.
fn parse_key(key: &[u8]) -> Option<(Key, Option<u64>)> {
    let (_, key) = str::from_utf8(key).ok()?.rsplit_once(META)?;
    let (key, time) = match key.strip_prefix(FORMER_VALUES) {
        Some(key) => {
            let (key, time) = key.rsplit_once("_ts")?;
            (key, Some(time.parse().ok()?))
        }
        None => (key, None),
    };
    let (ids, table, count) = (WANTED.iter())
        .find_map(|(start, table, count)| Some((key.strip_prefix(start)?, *table, *count)))?;
    let ids =
        ids.split('/').take(count + 1).map(|id| id.parse().ok()).collect::<Option<Vec<_>>>()?;
    (ids.len() == count).then_some(((table, ids), time))
}
