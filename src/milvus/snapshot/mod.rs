//! A snapshot bundle, which is what milvus-backup makes of Milvus 3.0.
//!
//! ```text
//! snapshots/{collection}/metadata/{snapshot}.json             the schema, and the live segments
//! snapshots/{collection}/manifests/{snapshot}/{segment}.avro  each segment's logs
//! files/insert_log/…
//! ```
//!
//! The paths within these are those of the bucket that they were written to. Only ids are taken
//! from them, so a bundle may move, and nothing can lead outside it.

pub(crate) mod record;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value as Json;

use super::description::{Description, ListedSegment, Origin, each, integer, parse_json};
use super::files::{LEAVE_OUT, Listing};
use super::storage_v3::manifest_version;
use crate::error::{Error, Result};
use crate::storage::Storage;

const SNAPSHOTS: &str = "snapshots/";
/// Where a bundle keeps the log folders.
pub(super) const BUNDLE_ROOT: &str = "files/";
const NEWEST_FORMAT: i64 = 6;

/// What its path says of a snapshot's JSON file.
#[derive(Clone, Copy)]
pub(crate) struct SnapshotPath<'a> {
    /// What precedes `snapshots/`.
    pub bundle: &'a str,
    pub collection: i64,
    pub id: i64,
}

impl<'a> SnapshotPath<'a> {
    pub fn of(path: &'a str) -> Option<Self> {
        let (rest, id) = path.strip_suffix(".json")?.rsplit_once("/metadata/")?;
        let (bundle, collection) = rest.rsplit_once(SNAPSHOTS)?;
        let (collection, id) = (collection.parse().ok()?, id.parse().ok()?);
        (bundle.is_empty() || bundle.ends_with('/')).then_some(Self { bundle, collection, id })
    }
}

pub(crate) struct SnapshotMeta {
    /// Without its segments, which have files of their own.
    pub collection: Description,
    pub format_version: i64,
    pub segments: BTreeSet<i64>,
    /// Those of the Storage V3 segments.
    manifest_versions: BTreeMap<i64, u64>,
}

impl SnapshotMeta {
    pub fn parse(file: &[u8]) -> Result<Self> {
        let json = parse_json(file).map_err(Error::corrupt)?;
        let format_version = integer(&json["format_version"]).unwrap_or(0);
        if format_version > NEWEST_FORMAT {
            return Err(Error::unsupported(format!(
                "snapshots are read up to format version {NEWEST_FORMAT}, not {format_version}"
            )));
        }
        let id = |json: &Json| integer(json).ok_or_else(|| Error::corrupt("an id is malformed"));
        let (mut segments, mut manifest_versions) = (BTreeSet::new(), BTreeMap::new());
        each(&json, "segment_ids", |segment| id(segment).map(|id| _ = segments.insert(id)))?;
        each(&json, "manifest_list", |path| {
            let name =
                path.as_str().and_then(|path| path.rsplit('/').next()?.strip_suffix(".avro"));
            id(&name.into()).map(|id| _ = segments.insert(id))
        })?;
        // Despite its name, this lists the segments in Storage V3.
        each(&json, "storagev2_manifest_list", |entry| {
            let version = manifest_version(entry["manifest"].as_str().unwrap_or_default())?;
            id(&entry["segment_id"]).map(|id| _ = manifest_versions.insert(id, version))
        })?;
        segments.extend(manifest_versions.keys());

        let schema = &json["collection"]["schema"];
        let text = |key: &str| schema[key].as_str().unwrap_or_default().to_owned();
        let collection = Description::from_json(json["collection"].clone());
        let collection = Description {
            id: integer(&json["snapshot_info"]["collection_id"]),
            database: text("dbName"),
            name: text("name"),
            origin: Origin::Backup,
            ..collection.map_err(|error| Error::corrupt(error.message()))?
        };
        Ok(Self { collection, format_version, segments, manifest_versions })
    }
}

/// The collections of a bundle. `backed_up` are those of the backup around it, if there is one.
pub(super) fn read_bundle(
    storage: &dyn Storage,
    listing: &Listing,
    bundle: &str,
    backed_up: Vec<Description>,
) -> Vec<Description> {
    let paths = listing.keys().filter_map(|path| Some((SnapshotPath::of(path)?, path)));
    let found: BTreeMap<_, _> = (paths.filter(|(at, _)| at.bundle == bundle))
        .map(|(at, path)| ((at.collection, at.id), (at, path.as_str())))
        .collect();
    let mut collections = backed_up;
    if collections.is_empty() {
        let ids: BTreeSet<_> = found.keys().map(|(collection, _)| *collection).collect();
        let blank = |id| Description { id: Some(id), origin: Origin::Backup, ..Default::default() };
        collections.extend(ids.into_iter().map(blank));
    }
    let complete = |known: Description| {
        let named = known.schema["snapshot_backup"]["metadata_path"].as_str();
        let named = named.and_then(SnapshotPath::of).map(|at| at.id);
        let id = known.id.unwrap_or_default();
        let snapshots = (id, named.unwrap_or(i64::MIN))..=(id, named.unwrap_or(i64::MAX));
        let read = match found.range(snapshots).next_back() {
            Some((_, (at, path))) => read_snapshot(storage, listing, *at, path),
            None => Err(Error::corrupt(format!(
                "the backup is in the snapshot format, but the snapshot of collection {id} is \
                 missing; that file is written last, so the backup may not have finished"
            ))),
        };
        match read {
            Err(fault) => Description { fault: Some(fault), ..known },
            Ok(read) if known.name.is_empty() => read,
            Ok(read) => Description {
                remarks: shortfall(&known.schema["snapshot_backup"], listing, bundle),
                database: known.database,
                name: known.name,
                ..read
            },
        }
    };
    collections.into_iter().map(complete).collect()
}

fn read_snapshot(
    storage: &dyn Storage,
    listing: &Listing,
    SnapshotPath { bundle, collection, id }: SnapshotPath<'_>,
    path: &str,
) -> Result<Description> {
    let meta = SnapshotMeta::parse(&storage.read(path)?);
    let meta = meta.map_err(|error| error.in_file(storage.describe(path)))?;
    let read_record = |path: &str, segment: i64| {
        if !listing.contains_key(path) {
            return Err(Error::corrupt("the record of a live segment is missing"));
        }
        match record::parse(&storage.read(path)?, meta.format_version)? {
            (stated, listed) if stated == segment => Ok(listed),
            (stated, _) => Err(Error::corrupt(format!("it describes segment {stated}"))),
        }
    };
    let list = |&segment: &i64| {
        let path = format!("{bundle}{SNAPSHOTS}{collection}/manifests/{id}/{segment}.avro");
        let listed = read_record(&path, segment).unwrap_or_else(|error| ListedSegment {
            fault: Some(error.with_advice(LEAVE_OUT).in_file(storage.describe(&path))),
            ..ListedSegment::default()
        });
        let manifest_version = meta.manifest_versions.get(&segment).copied();
        (segment, ListedSegment { manifest_version, ..listed })
    };
    let segments = meta.segments.iter().map(list).collect();
    Ok(Description { id: Some(collection), segments: Some(segments), ..meta.collection })
}

/// The totals count index files too, which no row needs, so a shortfall is only remarked on.
fn shortfall(totals: &Json, listing: &Listing, bundle: &str) -> Vec<String> {
    let sizes = || listing.iter().filter(|(path, _)| path.starts_with(bundle)).map(|file| *file.1);
    let present =
        [("files", sizes().count() as u64), ("bytes", sizes().fold(0, u64::saturating_add))];
    let remark = |(unit, present): (&str, u64)| {
        let listed = u64::try_from(integer(&totals[format!("total_{unit}")])?).ok()?;
        (present < listed).then(|| {
            format!(
                "the bundle has {present} {unit}, but its backup counted {listed}; \
                 every log that holds rows is checked by itself"
            )
        })
    };
    present.into_iter().filter_map(remark).collect()
}
