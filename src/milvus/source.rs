//! Finding one collection, and its live segments, among whatever a folder holds.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use super::backup::{self, BACKUP_META, FULL_META, META_FILES};
use super::description::{COLLECTION_FILE, Description};
use super::files::{self, Place, SegmentFiles, split_at_log_folder};
use crate::error::{Error, ErrorKind, Result};
use crate::segment::ALL_PARTITIONS;
use crate::storage::Storage;
use crate::storage::layout::{MANIFESTS, list_numbered};
use crate::versions::DEFAULT_PARTITION;

/// Where a backup keeps the log folders.
const BACKUP_ROOT: &str = "binlogs/";

type Listing = BTreeMap<String, u64>;

/// The collection to import.
pub(super) struct Source {
    pub id: i64,
    pub description: Option<Description>,
    /// In order of id, so a segment comes after those that it replaced.
    pub segments: Vec<SegmentFiles>,
    pub left_out: Vec<i64>,
}

impl Source {
    pub fn find(
        storage: &dyn Storage,
        given: Option<Description>,
        wanted: Option<&str>,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let find = || {
            let listing = files::list_all(storage)?;
            let root = find_root(storage, &listing)?;
            let mut collections = group(&listing, &root, notes);
            let backed_up = read_backup(storage, &listing, &root)?;
            let given = match given {
                None => read_collection_file(storage, &listing, &root, notes)?,
                given => given,
            };
            let known = collections.keys().copied().chain(backed_up.iter().filter_map(|d| d.id));
            let id = choose(&known.collect(), &backed_up, given.as_ref(), wanted)?;
            let backed_up = backed_up.into_iter().find(|collection| collection.id == Some(id));
            let is_alone = collections.len() <= 1;
            let mut source = Self {
                id,
                description: combine(id, given, backed_up, is_alone, notes),
                segments: collections.remove(&id).unwrap_or_default().into_values().collect(),
                left_out: Vec::new(),
            };
            source.keep_live_segments(notes)?;
            source.check_segments(storage, notes)?;
            if !list_numbered(storage, MANIFESTS)?.is_empty() {
                notes
                    .push("the source is an ebbstore collection; only its binlogs are read".into());
            }
            Ok(source)
        };
        find().map_err(|error: Error| error.in_file(storage.describe("")))
    }

    /// The name of each partition by its Milvus id.
    pub fn partitions(&self, notes: &mut Vec<String>) -> BTreeMap<i64, String> {
        let listed = self.description.as_ref().and_then(|known| known.partitions.clone());
        let mut names = listed.unwrap_or_default();
        names.retain(|id, name| *id != ALL_PARTITIONS && !name.is_empty());
        let with_rows = self.segments.iter().filter(|segment| segment.has_rows());
        let mut unnamed: BTreeSet<_> = with_rows.map(|segment| segment.partition).collect();
        unnamed.retain(|id| !names.contains_key(id));
        let is_only = names.is_empty() && unnamed.len() == 1;
        // An export numbers the default partition as its collection, and Milvus straight after it.
        let default =
            if unnamed.contains(&self.id) { Some(self.id) } else { self.id.checked_add(1) };
        for id in unnamed {
            let name = match is_only || Some(id) == default {
                true => DEFAULT_PARTITION.to_owned(),
                false => format!("partition_{id}"),
            };
            notes.push(format!("guessed the name {name:?} for partition {id}"));
            names.insert(id, name);
        }
        let bare =
            self.description.iter().filter_map(|known| known.schema["partitions"].as_array());
        if bare.flatten().any(|bare| !names.values().any(|name| bare == name)) {
            notes.push(
                "a list of partitions does not say whose files are whose; to name them, give \
                 \"partitions\" as an object of names and ids"
                    .into(),
            );
        }
        names
    }

    /// L0 segments stay, listed or not: Milvus's lists tend to omit them, and a delete is as true
    /// in a replaced segment as in a live one.
    fn keep_live_segments(&mut self, notes: &mut Vec<String>) -> Result<()> {
        let description = self.description.as_ref();
        let segments = description.and_then(|known| known.segments.as_ref());
        let partitions = description.and_then(|known| known.partitions.as_ref());
        let is_live = |segment: &SegmentFiles| match (segments, partitions) {
            (Some(listed), _) => listed.contains_key(&segment.id),
            (None, Some(listed)) => listed.contains_key(&segment.partition),
            (None, None) => true,
        };
        let dead = self.segments.extract_if(.., |segment| segment.has_rows() && !is_live(segment));
        self.left_out = dead.map(|segment| segment.id).collect();
        if !self.left_out.is_empty() {
            let ids = list(&self.left_out);
            notes.push(format!("left out the segments that are not listed as live: {ids}"));
        }
        let Some(listed) = segments else {
            notes.push(
                "nothing lists the live segments, so all were read; if Milvus has collected a \
                 replaced segment's deletes but not yet its rows, those rows come back"
                    .into(),
            );
            return Ok(());
        };
        for (id, logs) in listed {
            let found = self.segments.binary_search_by_key(id, |segment| segment.id).ok();
            let found = found.and_then(|at| self.segments.get(at));
            let present: BTreeSet<_> =
                found.iter().flat_map(|segment| segment.logs()).map(|file| file.id).collect();
            let is_v3 = found.is_some_and(|segment| segment.storage_v3.is_some());
            let missing = match logs {
                None if present.is_empty() => Some("its files are".to_owned()),
                // It could be an L0 segment, but those are read without being listed.
                None => (found.is_some_and(|segment| segment.inserts.is_empty()))
                    .then(|| "its insert logs are".to_owned()),
                Some(logs) => logs
                    .iter()
                    .find(|log| !present.contains(log))
                    .map(|id| format!("its log {id} is")),
            };
            if let Some(what) = missing.filter(|_| !is_v3) {
                return Err(Error::corrupt(format!(
                    "segment {id} is listed as live, but {what} missing; {LEAVE_OUT}"
                )));
            }
        }
        Ok(())
    }

    fn check_segments(&self, storage: &dyn Storage, notes: &mut Vec<String>) -> Result<()> {
        if let Some(path) = self.segments.iter().find_map(|segment| segment.storage_v3.as_ref()) {
            return Err(Error::unsupported(
                "Storage V3 is not supported; have Milvus write the collection again with \
                 common.storage.useLoonFFI off, or query its rows into Parquet and insert those",
            )
            .in_file(storage.describe(path)));
        }
        let is_hollow = |segment: &&SegmentFiles| segment.has_rows() && segment.inserts.is_empty();
        let hollow: Vec<_> = self.segments.iter().filter(is_hollow).map(|s| s.id).collect();
        if !hollow.is_empty() {
            let ids = list(&hollow);
            notes.push(format!("these segments have stats logs but no insert logs: {ids}"));
        }
        Ok(())
    }
}

pub(super) const LEAVE_OUT: &str =
    "to go without it, give a schema file whose \"segments\" lists the others";

/// The one folder that holds the log folders.
fn find_root(storage: &dyn Storage, listing: &Listing) -> Result<String> {
    let mut roots = BTreeSet::new();
    for path in listing.keys() {
        if split_at_log_folder(path).is_some() {
            files::refuse_minio_folder(storage, path)?;
        }
        roots.extend(Place::of(path).map(|place| place.root.to_owned()));
        let backup = [FULL_META, BACKUP_META].iter().find_map(|name| path.strip_suffix(name));
        let backup = backup.filter(|base| base.is_empty() || base.ends_with('/'));
        roots.extend(backup.map(|base| format!("{base}{BACKUP_ROOT}")));
    }
    if roots.len() > 1 {
        let roots = roots.iter().map(|root| root.strip_suffix(BACKUP_ROOT).unwrap_or(root));
        let roots = list(roots.map(|root| format!("{:?}", storage.describe(root))));
        return Err(Error::invalid(format!("there are several sources here; give one of {roots}")));
    }
    let without_rows = || listing.contains_key(COLLECTION_FILE).then(String::new);
    roots.pop_first().or_else(without_rows).ok_or_else(|| {
        let message = "there are no Milvus files here; give a milvus-backup folder, or the folder \
                       that holds insert_log and delta_log";
        Error::new(ErrorKind::NotFound, message)
    })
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
        if let Some(place) = Place::of(path) {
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

fn read_backup(storage: &dyn Storage, listing: &Listing, root: &str) -> Result<Vec<Description>> {
    let Some(base) = root.strip_suffix(BACKUP_ROOT) else { return Ok(Vec::new()) };
    let mut files = BTreeMap::new();
    for name in META_FILES {
        let path = format!("{base}{name}");
        if listing.contains_key(&path) && !files.contains_key(FULL_META) {
            files.insert(name, storage.read(&path)?);
        }
    }
    if files.is_empty() {
        return Ok(Vec::new());
    }
    backup::parse(&files).map_err(|error| error.in_file(storage.describe(base)))
}

fn read_collection_file(
    storage: &dyn Storage,
    listing: &Listing,
    root: &str,
    notes: &mut Vec<String>,
) -> Result<Option<Description>> {
    let paths = [format!("{root}{COLLECTION_FILE}"), COLLECTION_FILE.to_owned()];
    let Some(path) = paths.iter().find(|path| listing.contains_key(*path)) else { return Ok(None) };
    let name = storage.describe(path);
    notes.push(format!("found the schema file {name:?}"));
    Description::parse(&storage.read(path)?).map(Some).map_err(|error| error.in_file(name))
}

fn choose(
    ids: &BTreeSet<i64>,
    backed_up: &[Description],
    given: Option<&Description>,
    wanted: Option<&str>,
) -> Result<i64> {
    let named = |name: &str| {
        let all = backed_up.iter().chain(given).filter(|known| known.is_named(name));
        let found = all.filter_map(|known| known.id).chain(name.parse().ok());
        found.filter(|id| ids.contains(id)).collect::<BTreeSet<_>>()
    };
    let describes_the_only = |name| ids.len() <= 1 && given.is_some_and(|g| g.is_named(name));
    let candidates = match (wanted, given) {
        (Some(name), _) if !describes_the_only(name) => named(name),
        (_, Some(given)) if ids.is_empty() => return Ok(given.id.unwrap_or_default()),
        (_, Some(Description { id: Some(id), .. })) if ids.contains(id) => return Ok(*id),
        (_, Some(given)) if ids.len() > 1 => named(&given.name),
        _ => ids.clone(),
    };
    if let (Some(id), 1) = (candidates.first(), candidates.len()) {
        return Ok(*id);
    }
    let label = |id: &i64| match backed_up.iter().find(|known| known.id == Some(*id)) {
        Some(known) if known.database.is_empty() => format!("{:?} ({id})", known.name),
        Some(known) => format!("{:?} ({id})", format!("{}.{}", known.database, known.name)),
        None => id.to_string(),
    };
    let all = list(ids.iter().map(label));
    Err(match wanted {
        _ if ids.is_empty() => Error::new(ErrorKind::NotFound, "the backup holds no collection"),
        Some(name) if candidates.is_empty() => {
            Error::new(ErrorKind::NotFound, format!("there is no collection {name:?}, only {all}"))
        }
        _ => Error::invalid(format!("there are several collections; choose one of {all}")),
    })
}

/// A schema file comes before the backup's meta, which fills in the lists that the file lacks.
fn combine(
    id: i64,
    given: Option<Description>,
    backed_up: Option<Description>,
    is_alone: bool,
    notes: &mut Vec<String>,
) -> Option<Description> {
    let Some(mut given) = given else { return backed_up };
    if let Some(other) = given.id.filter(|other| *other != id) {
        let has_lists = given.partitions.take().is_some() | given.segments.take().is_some();
        if has_lists || !is_alone {
            notes.push(format!(
                "the schema file describes collection {other}, not {id}; only its schema is used"
            ));
        }
    }
    let backed_up = backed_up.unwrap_or_default();
    let partitions = given.partitions.or(backed_up.partitions);
    Some(Description { partitions, segments: given.segments.or(backed_up.segments), ..given })
}

/// The first few items, for a message.
pub(super) fn list(items: impl IntoIterator<Item: Display>) -> String {
    const SHOWN: usize = 20;
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
