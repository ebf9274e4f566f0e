//! Finding Milvus's files, and what describes them, among whatever a folder holds.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use super::backup::{self, BACKUP_META, FULL_META, META_FILES};
use super::description::{COLLECTION_FILE, Description};
use super::files::{self, Listing, Place, SegmentFiles, split_at_log_folder};
use super::minio::MinioFolder;
use super::snapshot::{self, BUNDLE_ROOT, SnapshotPath};
use super::{etcd, list};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::{LocalStorage, Storage};

/// Where a backup keeps its log folders, or else its snapshot bundle.
const BACKUP_ROOT: &str = "binlogs/";
const BACKUP_BUNDLE: &str = "bundle/";

/// A folder's files, with MinIO's objects as Milvus wrote them.
pub(crate) struct SourceFolder {
    pub storage: Arc<dyn Storage>,
    pub listing: Listing,
    /// The same as `storage`, if MinIO has been here.
    minio: Option<Arc<MinioFolder>>,
}

impl SourceFolder {
    pub fn open(storage: Arc<dyn Storage>) -> Result<Self> {
        let listing = files::list_all(&*storage)?;
        Ok(match MinioFolder::open(&storage, &listing)?.map(Arc::new) {
            Some(minio) => {
                Self { storage: minio.clone(), listing: minio.files().clone(), minio: Some(minio) }
            }
            None => Self { storage, listing, minio: None },
        })
    }

    /// Whether this is where a Milvus ran, rather than a copy of its logs.
    pub fn is_installation(&self) -> bool {
        self.minio.is_some() || self.etcd_files().next().is_some()
    }

    fn etcd_files(&self) -> impl Iterator<Item = &str> {
        let paths = self.listing.keys().map(String::as_str);
        paths.filter(|path| base_of(path, etcd::DATABASE).is_some())
    }

    /// The one folder that holds the log folders.
    fn find_root(&self, notes: &mut Vec<String>) -> Result<Root> {
        let (mut roots, mut in_minio) = (BTreeMap::<String, Root>::new(), BTreeSet::new());
        for (path, place) in self.listing.keys().filter_map(|path| Some((path, Place::of(path)?))) {
            roots.entry(place.root.into()).or_insert_with(|| Root::at(place.root.into()));
            in_minio.extend(self.minio.as_ref().filter(|m| m.is_object(path)).map(|_| place.root));
        }
        for path in self.listing.keys() {
            if let Some(base) = base_of(path, FULL_META).or_else(|| base_of(path, BACKUP_META)) {
                let bundle = format!("{base}{BACKUP_BUNDLE}");
                let root = match files::has_folder(&self.listing, &bundle) {
                    true => Root::of_bundle(&bundle),
                    false => Root::at(format!("{base}{BACKUP_ROOT}")),
                };
                roots.insert(root.path.clone(), Root { backup: Some(base.into()), ..root });
            } else if let Some(SnapshotPath { bundle, .. }) = SnapshotPath::of(path) {
                // Milvus keeps snapshots within its own root too, where they only pin old files.
                let root = Root::of_bundle(bundle);
                if let Some(found) = roots.get_mut(&root.path) {
                    found.bundle = root.bundle;
                }
            }
        }
        // Backups go into Milvus's own bucket by default, and its nodes cache logs on local disk.
        let is_live = |root: &Root| {
            !root.is_backup() && (in_minio.is_empty() || in_minio.contains(&*root.path))
        };
        let names = |roots: &BTreeMap<String, Root>| {
            let folders = roots.values().map(|root| root.backup.as_ref().unwrap_or(&root.path));
            list(folders.map(|folder| format!("{:?}", self.storage.describe(folder))))
        };
        let live: Vec<_> = roots.values().filter(|root| is_live(root)).cloned().collect();
        if let ([live], true) = (&live[..], roots.len() > 1 && self.is_installation()) {
            roots.remove(&live.path);
            notes.push(format!("read Milvus's own files, and not those in {}", names(&roots)));
            return Ok(live.clone());
        }
        if roots.len() > 1 {
            let message = format!("there are several sources here; give one of {}", names(&roots));
            return Err(Error::invalid(message));
        }
        let is_described =
            self.listing.contains_key(COLLECTION_FILE) || self.etcd_files().next().is_some();
        let without_rows = || is_described.then(Root::default);
        roots.into_values().next().or_else(without_rows).ok_or_else(|| {
            let message = "there are no Milvus files here; give Milvus's volumes folder, a \
                           milvus-backup folder, or the folder that holds insert_log and delta_log";
            Error::new(ErrorKind::NotFound, message)
        })
    }

    fn read_backup(&self, root: &Root) -> Result<Vec<Description>> {
        let (storage, mut collections) = (&*self.storage, Vec::new());
        if let Some(base) = &root.backup {
            let mut files = BTreeMap::new();
            for name in META_FILES {
                let path = format!("{base}{name}");
                if self.listing.contains_key(&path) && !files.contains_key(FULL_META) {
                    files.insert(name, storage.read(&path)?);
                }
            }
            let backup = backup::parse(&files).map_err(|e| e.in_file(storage.describe(base)))?;
            if !backup.is_snapshot {
                return Ok(backup.collections);
            }
            collections = backup.collections;
        }
        let bundle = root.bundle.as_deref().unwrap_or(BACKUP_BUNDLE);
        Ok(snapshot::read_bundle(storage, &self.listing, bundle, collections))
    }

    /// What the etcd in this folder says, unless it is damaged or that of another Milvus.
    fn read_own_etcd(
        &self,
        with_files: &BTreeSet<i64>,
        notes: &mut Vec<String>,
    ) -> Vec<Description> {
        for path in self.etcd_files() {
            let name = self.storage.describe(path);
            match self.storage.read(path).and_then(|file| etcd::parse(&file)) {
                Ok(known) if knows_any(&known, with_files) => {
                    notes.push(format!("found etcd's database {name:?}"));
                    return known;
                }
                Ok(_) => notes.push(format!("{name:?} knows none of the collections here")),
                Err(cause) => notes.push(format!("went on without etcd: {}", cause.in_file(name))),
            }
        }
        Vec::new()
    }
}

/// What precedes `name`, if the path ends with that.
fn base_of<'a>(path: &'a str, name: &str) -> Option<&'a str> {
    path.strip_suffix(name).filter(|base| base.is_empty() || base.ends_with('/'))
}

/// Each of these is empty, or ends in a slash.
#[derive(Clone, Default)]
struct Root {
    /// The folder that holds the log folders.
    path: String,
    backup: Option<String>,
    bundle: Option<String>,
}

impl Root {
    fn at(path: String) -> Self {
        Self { path, ..Self::default() }
    }

    fn of_bundle(bundle: &str) -> Self {
        Self { path: format!("{bundle}{BUNDLE_ROOT}"), backup: None, bundle: Some(bundle.into()) }
    }

    fn is_backup(&self) -> bool {
        self.backup.is_some() || self.bundle.is_some()
    }
}

/// The collections in a folder.
pub(crate) struct Inventory<'a> {
    pub folder: &'a SourceFolder,
    root: Root,
    /// By collection, then by segment.
    pub(super) files: BTreeMap<i64, BTreeMap<i64, SegmentFiles>>,
    /// What a backup or etcd says.
    pub(super) described: Vec<Description>,
}

impl<'a> Inventory<'a> {
    pub fn take(
        folder: &'a SourceFolder,
        etcd_file: Option<&Path>,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let root = folder.find_root(notes)?;
        let files = group(&folder.listing, &root.path, notes);
        let with_files: BTreeSet<_> = files.keys().copied().collect();
        let mut described = match (etcd_file, root.is_backup()) {
            (None, true) => folder.read_backup(&root)?,
            (Some(_), true) => {
                return Err(Error::invalid("a backup describes itself, so it takes no etcd"));
            }
            (None, false) => folder.read_own_etcd(&with_files, notes),
            (Some(file), false) => read_given_etcd(file, &with_files)?,
        };
        described.retain(|known| {
            !known.is_dropped || known.id.is_some_and(|id| with_files.contains(&id))
        });
        Ok(Self { folder, root, files, described })
    }

    pub(super) fn ids(&self) -> BTreeSet<i64> {
        self.files.keys().copied().chain(self.described.iter().filter_map(|d| d.id)).collect()
    }

    pub(super) fn description(&self, id: i64) -> Option<&Description> {
        self.described.iter().find(|known| known.id == Some(id))
    }

    pub(super) fn is_backup(&self) -> bool {
        self.root.is_backup()
    }

    pub(super) fn read_collection_file(
        &self,
        notes: &mut Vec<String>,
    ) -> Result<Option<Description>> {
        let SourceFolder { storage, listing, .. } = self.folder;
        let paths = [format!("{}{COLLECTION_FILE}", self.root.path), COLLECTION_FILE.to_owned()];
        let Some(path) = paths.iter().find(|path| listing.contains_key(*path)) else {
            return Ok(None);
        };
        let name = storage.describe(path);
        notes.push(format!("found the schema file {name:?}"));
        Description::parse(&storage.read(path)?).map(Some).map_err(|error| error.in_file(name))
    }
}

/// Reads a database or a saved snapshot, or the one in etcd's data folder.
fn read_given_etcd(path: &Path, with_files: &BTreeSet<i64>) -> Result<Vec<Description>> {
    let name = path.file_name().and_then(|name| name.to_str()).filter(|_| !path.is_dir());
    let (storage, name) = match path.parent().zip(name) {
        Some((folder, name)) => (LocalStorage::new(folder), name),
        None => (LocalStorage::new(path), etcd::DATABASE),
    };
    let named = |error: Error| error.in_file(storage.describe(name));
    let known = etcd::parse(&storage.read(name)?).map_err(named)?;
    match knows_any(&known, with_files) {
        true => Ok(known),
        false => {
            Err(named(Error::invalid("this etcd knows none of the collections in the source")))
        }
    }
}

fn knows_any(known: &[Description], with_files: &BTreeSet<i64>) -> bool {
    with_files.is_empty()
        || known.iter().any(|one| one.id.is_some_and(|id| with_files.contains(&id)))
}

/// The segments of each collection.
fn group(
    listing: &Listing,
    root: &str,
    notes: &mut Vec<String>,
) -> BTreeMap<i64, BTreeMap<i64, SegmentFiles>> {
    let mut collections = BTreeMap::<_, BTreeMap<_, SegmentFiles>>::new();
    let mut strays = Vec::new();
    for (path, size) in listing {
        if let Some(place) = Place::of(path).filter(|place| place.root == root) {
            let segments = collections.entry(place.collection).or_default();
            segments.entry(place.segment).or_default().add(place, path, *size);
        } else if split_at_log_folder(path).is_some_and(|(found, ..)| found == root) {
            strays.push(format!("{path:?}"));
        }
    }
    if !strays.is_empty() {
        notes.push(format!("skipped files that are not named as logs are: {}", list(strays)));
    }
    collections
}
