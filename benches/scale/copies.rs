//! Repeating a segment's metadata, by the format's specification.
//!
//! In protobuf a later number overrides an earlier one, and a later message adds to it. So every
//! change here is made by appending.

use std::fs;
use std::path::{Path, PathBuf};

use ebbstore::segment::SegmentInfo;
use prost::Message;
use prost::encoding::{bytes, int64};

use super::Result;

const ENVELOPE_BYTES: usize = 12;
const MANIFEST_CATALOG: u32 = 1;
const MANIFEST_SEGMENTS: u32 = 2;
const MANIFEST_CHECKPOINT: u32 = 4;
const CATALOG_NEXT_ID: u32 = 9;
const DESCRIPTION_SEGMENT: u32 = 2;
const SEGMENT_ID: u32 = 1;

#[derive(Message)]
struct Manifest {
    #[prost(bytes = "vec", repeated, tag = "2")]
    segments: Vec<Vec<u8>>,
}

/// Leaves one checkpoint, with its receipt, of so many segments in all.
pub fn repeat(folder: &Path, template: &SegmentInfo, segments: i64) -> Result {
    let chain = files_in(&folder.join("manifest"))?;
    let mut body = Vec::new();
    for path in &chain {
        body.extend(&fs::read(path)?[ENVELOPE_BYTES..]);
    }
    int64::encode(MANIFEST_CHECKPOINT, &0, &mut body);
    let entry = Manifest::decode(&body[..])?.segments.pop().ok_or("no segment")?;
    let described = folder.join(template.paths().pop().ok_or("no description")?);
    let description = fs::read(&described)?.split_off(ENVELOPE_BYTES);

    let next_id = template.id() + segments;
    for id in template.id() + 1..next_id {
        let (mut new_id, mut copy) = (Vec::new(), description.clone());
        int64::encode(SEGMENT_ID, &id, &mut new_id);
        bytes::encode(MANIFEST_SEGMENTS, &[&entry[..], &new_id].concat(), &mut body);
        bytes::encode(DESCRIPTION_SEGMENT, &new_id, &mut copy);
        fs::write(described.with_file_name(id.to_string()), sealed(b"EBBD", &copy))?;
    }
    let mut catalog = Vec::new();
    int64::encode(CATALOG_NEXT_ID, &next_id, &mut catalog);
    bytes::encode(MANIFEST_CATALOG, &catalog, &mut body);

    let newest = chain.last().and_then(|path| path.file_name()).ok_or("no manifest")?;
    for (name, magic) in [("manifest", b"EBBM"), ("receipt", b"EBBR")] {
        files_in(&folder.join(name))?.iter().try_for_each(fs::remove_file)?;
        fs::write(folder.join(name).join(newest), sealed(magic, &body))?;
    }
    Ok(())
}

fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

fn sealed(magic: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [magic, &2u32.to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
}
