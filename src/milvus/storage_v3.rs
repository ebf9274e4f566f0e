//! Storage V3: a segment is a folder of Parquet files, of which a manifest says which count.
//!
//! A path in a manifest is only ever looked up among the files listed in that segment's folder.

use std::ops::Range;

use super::avro::{self, Members};
use super::description::{integer, parse_json};
use super::files::{LogFile, SegmentFiles};
use crate::error::{Error, Result};
use crate::schema::FieldId;
use crate::storage::Storage;

pub(super) const DATA_FOLDER: &str = "_data/";
pub(super) const DELTA_FOLDER: &str = "_delta/";
const METADATA_FOLDER: &str = "_metadata/";
const DELETES_BY_KEY: i64 = 0;

pub(crate) struct SegmentManifest {
    pub groups: Vec<ColumnGroup>,
    /// The path of each delta log, and its number of deletes.
    pub deltas: Vec<(String, u64)>,
    /// The field that has a bloom filter.
    pub key: Option<FieldId>,
}

pub(crate) struct ColumnGroup {
    /// Its files may hold other columns too, which were dropped or rewritten since.
    pub fields: Vec<FieldId>,
    pub format: String,
    pub files: Vec<GroupFile>,
}

pub(crate) struct GroupFile {
    pub path: String,
    /// Which of the file's rows belong to the segment.
    pub rows: Range<usize>,
    pub bytes: Option<u64>,
}

impl SegmentManifest {
    pub fn parse(file: &[u8]) -> Result<Self> {
        if !avro::has_magic(file) {
            return Err(from_before_3_0());
        }
        let value = avro::read_container(file)?;
        let manifest = Members(&value);
        let delta = |delta: Members<'_>| match delta.number("type")? {
            DELETES_BY_KEY => Ok((delta.text("path")?.to_owned(), delta.number("num_entries")?)),
            _ => Err(Error::unsupported("deletes by position or by equality are not supported")),
        };
        let stats = manifest.nested("stats").into_iter().flat_map(Members::keys);
        Ok(Self {
            groups: manifest.list("column_groups")?.map(ColumnGroup::of).collect::<Result<_>>()?,
            deltas: manifest.list("delta_logs")?.map(delta).collect::<Result<_>>()?,
            key: stats.filter_map(|name| name.strip_prefix("bloom_filter.")?.parse().ok()).min(),
        })
    }

    /// Fails unless all the data is in Parquet, within the segment's folder.
    pub fn require_supported(&self) -> Result<()> {
        let files = self.groups.iter().flat_map(|group| &group.files).map(|file| &file.path);
        let mut paths = files.chain(self.deltas.iter().map(|(path, _)| path));
        if paths.any(|path| path.starts_with('/') || path.contains("://")) {
            return Err(external_table());
        }
        match self.groups.iter().map(|group| &*group.format).find(|format| *format != "parquet") {
            None => Ok(()),
            Some("vortex") => Err(vortex("a column group")),
            Some(format) if format.ends_with("-table") => Err(external_table().context(format)),
            Some(format) => Err(Error::unsupported(format!("the format {format:?} is unknown"))),
        }
    }
}

impl ColumnGroup {
    fn of(group: Members<'_>) -> Result<Self> {
        let file = |file: Members<'_>| {
            let rows = file.number("start_index")?..file.number("end_index")?;
            if rows.start > rows.end {
                return Err(Error::corrupt("a file's rows end before they start"));
            }
            let bytes = file.nested("properties").and_then(|p| p.text("file_size").ok());
            let bytes = bytes.and_then(|text| text.parse().ok()).filter(|bytes| *bytes > 0);
            Ok(GroupFile { path: file.text("path")?.to_owned(), rows, bytes })
        };
        // An external table's columns go by name.
        let id = |name: Members<'_>| name.as_text().and_then(|name| name.parse().ok());
        Ok(Self {
            fields: group
                .list("columns")?
                .map(id)
                .collect::<Option<_>>()
                .ok_or_else(external_table)?,
            format: group.text("format")?.to_owned(),
            files: group.list("files")?.map(file).collect::<Result<_>>()?,
        })
    }
}

/// The number in the text by which Milvus's metadata names a manifest: `{"ver":1,"base_path":…}`.
pub(super) fn manifest_version(text: &str) -> Result<u64> {
    let version = parse_json(text.as_bytes()).ok().and_then(|json| integer(json.get("ver")?));
    // A new segment has -1 or 0, and no manifest yet.
    let version = version.map(|version| u64::try_from(version).unwrap_or(0));
    version.ok_or_else(|| Error::corrupt("a segment's manifest is not named by its version"))
}

/// Gives a segment the logs that its manifest lists: that of `version`, or else the newest.
pub(super) fn follow_manifest(
    storage: &dyn Storage,
    segment: &mut SegmentFiles,
    version: Option<u64>,
) -> Result<()> {
    let files = &segment.storage_v3;
    let mut metadata = files.iter().filter(|(path, _)| path.starts_with(METADATA_FOLDER));
    let number = |path: &str| {
        let name = path.strip_prefix(METADATA_FOLDER)?.strip_prefix("manifest-")?;
        name.strip_suffix(".avro")?.parse::<u64>().ok()
    };
    let newest = metadata.clone().filter_map(|(path, _)| number(path)).max();
    if let (None, Some((_, file))) = (newest, metadata.next()) {
        return Err(from_before_3_0().in_file(storage.describe(&file.path)));
    }
    let Some(version) = version.or(newest).filter(|version| *version > 0) else { return Ok(()) };
    let find = |path: String| {
        files.get(&path).cloned().ok_or_else(|| segment.fault(format!("lacks its file {path:?}")))
    };
    let manifest = find(format!("{METADATA_FOLDER}manifest-{version}.avro"))?;
    let manifest = manifest.decode(storage, |bytes| {
        let manifest = SegmentManifest::parse(&bytes)?;
        manifest.require_supported().map(|()| manifest)
    })?;

    let data_file = |listed: &GroupFile| {
        let file = find(format!("{DATA_FOLDER}{}", listed.path))?;
        match listed.bytes.filter(|bytes| *bytes != file.size) {
            Some(bytes) => {
                let cause = format!("the file has {} bytes, but {bytes} are listed", file.size);
                Err(Error::corrupt(cause).in_file(storage.describe(&file.path)))
            }
            None => Ok(LogFile { span: Some(listed.rows.clone()), ..file }),
        }
    };
    let delta_file = |(path, deletes): &(String, u64)| {
        let listed_rows = Some(*deletes).filter(|deletes| *deletes > 0);
        Ok(LogFile { listed_rows, ..find(format!("{DELTA_FOLDER}{path}"))? })
    };
    let groups = manifest.groups.iter().map(|group| group.files.iter().map(data_file).collect());
    let groups = groups.collect::<Result<Vec<Vec<_>>>>()?;
    let deltas = manifest.deltas.iter().map(delta_file).collect::<Result<Vec<_>>>()?;

    segment.inserts = (0..).zip(groups).filter(|(_, files)| !files.is_empty()).collect();
    segment.group_fields = (0..).zip(manifest.groups.into_iter().map(|g| g.fields)).collect();
    segment.deltas.extend(deltas);
    segment.key = manifest.key.or(segment.key);
    Ok(())
}

pub(crate) fn vortex(what: &str) -> Error {
    Error::unsupported(format!(
        "{what} is in the Vortex format, which is not supported; query the rows from Milvus into \
         Parquet, and insert those"
    ))
}

pub(super) fn external_table() -> Error {
    Error::unsupported(
        "this is an external table, whose rows lie outside Milvus; insert its own files instead",
    )
}

fn from_before_3_0() -> Error {
    Error::unsupported("this Storage V3 manifest is not in the Avro container of Milvus 3.0")
}
