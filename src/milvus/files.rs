//! What a listing of Milvus's folders tells. Only listed paths are ever read.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::schema::FieldId;
use crate::storage::layout::{DELTA_LOGS, INSERT_LOGS, STATS_LOGS};
use crate::storage::{Bytes, Storage};

const LOG_FOLDERS: [&str; 3] = [INSERT_LOGS, DELTA_LOGS, STATS_LOGS];
/// Files from this size on are mapped where the storage can, so that they take no heap.
const LARGE_FILE_BYTES: u64 = 8 << 20;

/// What its path says of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place<'a> {
    /// What precedes the log folder: empty, or ending in a slash.
    pub root: &'a str,
    pub collection: i64,
    pub partition: i64,
    pub segment: i64,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// In Storage V2, the folder is that of a column group.
    Insert {
        folder: FieldId,
        log: i64,
    },
    Delta {
        log: i64,
    },
    Stats {
        key: FieldId,
    },
    /// Any file of a Storage V3 segment.
    StorageV3,
}

impl<'a> Place<'a> {
    pub fn of(path: &'a str) -> Option<Self> {
        let (root, folder, rest) = split_at_log_folder(path)?;
        let ids: Vec<i64> = rest.split('/').map_while(|part| part.parse().ok()).collect();
        let (segment, role) = match (folder, rest.split('/').nth(ids.len()), ids.as_slice()) {
            // A newer backup has a level for the segment's group above the segment.
            (
                INSERT_LOGS,
                None,
                &[_, _, segment, folder, log] | &[_, _, _, segment, folder, log],
            ) => (segment, Role::Insert { folder, log }),
            (DELTA_LOGS, None, &[_, _, segment, log] | &[_, _, _, segment, log]) => {
                (segment, Role::Delta { log })
            }
            (STATS_LOGS, None, &[_, _, segment, key, _]) => (segment, Role::Stats { key }),
            (
                INSERT_LOGS,
                Some("_metadata" | "_data" | "_delta" | "_stats" | "_index"),
                &[_, _, segment] | &[_, _, _, segment],
            ) => (segment, Role::StorageV3),
            _ => return None,
        };
        Some(Self { root, collection: *ids.first()?, partition: *ids.get(1)?, segment, role })
    }
}

/// The root, the name of the log folder, and the path within it.
pub(super) fn split_at_log_folder(path: &str) -> Option<(&str, &'static str, &str)> {
    let starts = path.rmatch_indices('/').map(|(slash, _)| slash + 1).chain([0]);
    starts.filter_map(|start| path.split_at_checked(start)).find_map(|(root, rest)| {
        let (name, rest) = rest.split_once('/')?;
        Some((root, LOG_FOLDERS.into_iter().find(|folder| *folder == name)?, rest))
    })
}

/// Every file under the source, by path.
pub(crate) fn list_all(storage: &dyn Storage) -> Result<BTreeMap<String, u64>> {
    let mut files: BTreeMap<_, _> = storage.list("")?.into_iter().collect();
    // A listing does not follow links to folders. Deletes must not go missing behind one.
    let root = files.keys().find_map(|path| Place::of(path)).map_or("", |place| place.root);
    for folder in LOG_FOLDERS.map(|name| format!("{root}{name}")) {
        let prefix = format!("{folder}/");
        if !files.contains_key(&folder) && !files.keys().any(|path| path.starts_with(&prefix)) {
            files.extend(storage.list(&folder)?);
        }
    }
    Ok(files)
}

/// MinIO keeps each object as a folder with this file in it.
pub(crate) fn refuse_minio_folder(storage: &dyn Storage, path: &str) -> Result<()> {
    if path.rsplit('/').next() != Some("xl.meta") {
        return Ok(());
    }
    Err(Error::unsupported(
        "xl.meta is MinIO's own disk format, not the object that Milvus wrote; start MinIO on this \
         volume, and read the bucket by its s3:// URL or copy it out with `mc mirror`",
    )
    .in_file(storage.describe(path)))
}

#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct LogFile {
    pub id: i64,
    pub path: String,
    pub size: u64,
}

impl LogFile {
    /// Runs `decode` on the content, and names the file in any error.
    pub fn decode<T>(
        &self,
        storage: &dyn Storage,
        decode: impl FnOnce(Bytes) -> Result<T>,
    ) -> Result<T> {
        let content = fetch(storage, &self.path, self.size);
        content.and_then(decode).map_err(|error| error.in_file(storage.describe(&self.path)))
    }
}

/// The content of a file that no longer changes.
pub(crate) fn fetch(storage: &dyn Storage, path: &str, size: u64) -> Result<Bytes> {
    let mapped = if size >= LARGE_FILE_BYTES { storage.map(path)? } else { None };
    mapped.map_or_else(|| storage.read(path), Ok)
}

/// The files of one segment, each list in order of log id.
#[derive(Debug, Default)]
pub(super) struct SegmentFiles {
    pub id: i64,
    pub partition: i64,
    /// By field, or in Storage V2 by column group.
    pub inserts: BTreeMap<FieldId, Vec<LogFile>>,
    pub deltas: Vec<LogFile>,
    /// The field that its stats logs describe.
    pub key: Option<FieldId>,
    /// One of its files, if it is in Storage V3.
    pub storage_v3: Option<String>,
}

impl SegmentFiles {
    pub fn add(&mut self, place: Place<'_>, path: &str, size: u64) {
        (self.id, self.partition) = (place.segment, place.partition);
        let insert = |list: &mut Vec<LogFile>, id| {
            let file = LogFile { id, path: path.into(), size };
            list.insert(list.partition_point(|other| *other < file), file);
        };
        match place.role {
            Role::Insert { folder, log } => insert(self.inserts.entry(folder).or_default(), log),
            Role::Delta { log } => insert(&mut self.deltas, log),
            Role::Stats { key } => self.key = self.key.or(Some(key)),
            Role::StorageV3 => self.storage_v3 = Some(path.into()),
        }
    }

    pub fn logs(&self) -> impl Iterator<Item = &LogFile> {
        self.inserts.values().flatten().chain(&self.deltas)
    }

    pub fn bytes(&self) -> u64 {
        self.logs().fold(0, |sum, file| sum.saturating_add(file.size))
    }

    /// Whether it has, or once had, rows: it is not an L0 segment.
    pub fn has_rows(&self) -> bool {
        !self.inserts.is_empty() || self.key.is_some() || self.storage_v3.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_of_every_layout_are_placed() {
        let placed = |path| Place::of(path).map(|p| (p.root, p.partition, p.segment, p.role));
        let insert = Role::Insert { folder: 100, log: 9 };
        assert_eq!(placed("insert_log/1/2/3/100/9"), Some(("", 2, 3, insert)));
        assert_eq!(
            placed("b/binlogs/insert_log/1/2/7/3/100/9"),
            Some(("b/binlogs/", 2, 3, insert))
        );
        assert_eq!(placed("delta_log/1/-1/3/9"), Some(("", -1, 3, Role::Delta { log: 9 })));
        assert_eq!(placed("delta_log/1/2/7/3/9"), Some(("", 2, 3, Role::Delta { log: 9 })));
        assert_eq!(placed("insert_log/1/2/3/_data/0_a.parquet"), Some(("", 2, 3, Role::StorageV3)));
        for stray in ["insert_log/1/2/3/100/9.bak", "my_insert_log/1/2/3/100/9", "delta_log/1/2"] {
            assert_eq!(placed(stray), None);
        }
    }
}
