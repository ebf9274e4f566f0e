//! `xl.meta`, version 1.3, as a pure function of its bytes.
//!
//! After 8 bytes of magic and version it is MessagePack: the versions of the object, newest first,
//! then a checksum of those, then the data of the versions that are small.

use rmp::decode::{read_bin_len, read_int, read_map_len, read_str_len};
use rmpv::ValueRef;
use rmpv::decode::read_value_ref_with_max_depth;
use xxhash_rust::xxh64::xxh64;

use crate::error::{Error, Result};
use crate::milvus::limits::{
    MAX_MESSAGE_PACK_NESTING, MAX_OBJECT_META_BYTES, MAX_OBJECT_VERSION_BYTES, require_within,
};
use crate::storage::Bytes;

const MAGIC: &[u8] = b"XL2 ";
const VERSION: &[u8] = &[1, 0, 3, 0];
/// Marks a version that only keeps track of data moved to another tier.
const FREE_VERSION_FLAG: u64 = 1;
const OBJECT: u64 = 1;
const DELETE_MARKER: u64 = 2;
const HIGHWAY_HASH: u64 = 1;

const ADVICE: &str = "start MinIO on it, and read the bucket by its s3:// URL or copy it out with \
                      `mc mirror`";

/// The newest version of an object.
#[derive(Debug)]
pub(crate) struct ObjectMeta {
    pub size: u64,
    pub block_size: u32,
    pub content: Content,
}

#[derive(Debug)]
pub(crate) enum Content {
    /// The framed data.
    Inline(Bytes),
    /// The number and size of each part, in order.
    Parts { folder: String, parts: Vec<(u64, u64)> },
}

impl ObjectMeta {
    /// Returns `None` if the object is deleted.
    pub fn parse(file: &Bytes) -> Result<Option<Self>> {
        require_within("xl.meta", file.len(), MAX_OBJECT_META_BYTES)?;
        let rest = file.strip_prefix(MAGIC).ok_or_else(|| malformed("its start"))?;
        let mut rest = rest
            .strip_prefix(VERSION)
            .ok_or_else(|| refuse("an xl.meta of another version than 1.3"))?;
        let mut versions = binary(&mut rest)?;
        let checksum: u32 = read_int(&mut rest).map_err(|_| malformed("its checksum"))?;
        if checksum != xxh64(versions, 0) as u32 {
            return Err(Error::corrupt("xl.meta does not match its checksum"));
        }
        let mut number = || read_int::<u64, _>(&mut versions).map_err(|_| malformed("its head"));
        let (_header_version, _body_version, count) = (number()?, number()?, number()?);
        for _ in 0..count {
            let (header, body) = (decode(binary(&mut versions)?)?, binary(&mut versions)?);
            let flags = items(&header).get(4).and_then(ValueRef::as_u64);
            if flags.ok_or_else(|| malformed("a version's flags"))? & FREE_VERSION_FLAG != 0 {
                continue;
            }
            let body = decode(body)?;
            return match member(&body, "Type").as_u64() {
                Some(OBJECT) => Self::of(member(&body, "V2Obj"), file, rest).map(Some),
                Some(DELETE_MARKER) => Ok(None),
                _ => Err(refuse("an object in its legacy format")),
            };
        }
        Ok(None)
    }

    fn of(object: &ValueRef<'_>, file: &Bytes, inline_section: &[u8]) -> Result<Self> {
        refuse_transformed(member(object, "MetaSys"))?;
        let number = |name| member(object, name).as_u64().ok_or_else(|| malformed(name));
        if (number("EcM")?, number("EcN")?) != (1, 0) {
            return Err(several_drives());
        }
        if number("CSumAlgo")? != HIGHWAY_HASH {
            return Err(refuse("an object with another hash than HighwayHash"));
        }
        let size = number("Size")?;
        let block_size = u32::try_from(number("EcBSize")?).ok().filter(|size| *size > 0);
        let block_size = block_size.ok_or_else(|| malformed("EcBSize"))?;

        let uuid = |name| uuid(member(object, name)).ok_or_else(|| malformed(name));
        let version = uuid("ID")?;
        let is_unversioned = version.chars().all(|c| matches!(c, '0' | '-'));
        let key = if is_unversioned { "null" } else { &version };
        let content = match inline_data(inline_section, key)? {
            Some(framed) => Content::Inline(file.slice_ref(framed)),
            None if size == 0 => Content::Inline(Bytes::new()),
            None => Content::Parts { folder: uuid("DDir")?, parts: parts(object, size)? },
        };
        Ok(Self { size, block_size, content })
    }
}

/// Parts ascend, so no file is read twice, and the object is no larger than its files.
fn parts(object: &ValueRef<'_>, size: u64) -> Result<Vec<(u64, u64)>> {
    let numbers = |name| -> Result<Vec<u64>> {
        let numbers = items(member(object, name)).iter().map(ValueRef::as_u64);
        numbers.collect::<Option<_>>().ok_or_else(|| malformed(name))
    };
    let (numbers, sizes) = (numbers("PartNums")?, numbers("PartSizes")?);
    let total = sizes.iter().try_fold(0_u64, |sum, size| sum.checked_add(*size));
    match numbers.len() == sizes.len() && numbers.is_sorted_by(|a, b| a < b) && total == Some(size)
    {
        true => Ok(numbers.into_iter().zip(sizes).collect()),
        false => Err(malformed("its parts")),
    }
}

fn refuse_transformed(system: &ValueRef<'_>) -> Result<()> {
    let ValueRef::Map(entries) = system else { return Ok(()) };
    for key in entries.iter().filter_map(|(key, _)| text(key)).map(str::to_ascii_lowercase) {
        for (word, what) in [
            ("compression", "an object with compression"),
            ("encryption", "an object with encryption"),
            ("transition-status", "an object that it moved to another tier"),
        ] {
            if key.contains(word) {
                return Err(refuse(what));
            }
        }
    }
    Ok(())
}

/// The section is a version byte, then a map from each version's id to its framed data.
fn inline_data<'a>(section: &'a [u8], version: &str) -> Result<Option<&'a [u8]>> {
    let Some((_, mut rest)) = section.split_first() else { return Ok(None) };
    let fault = || malformed("its inline data");
    for _ in 0..read_map_len(&mut rest).map_err(|_| fault())? {
        let length = read_str_len(&mut rest).map_err(|_| fault())?;
        let key = rest.split_off(..length as usize).ok_or_else(fault)?;
        let framed = binary(&mut rest)?;
        if key == version.as_bytes() {
            return Ok(Some(framed));
        }
    }
    Ok(None)
}

fn binary<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = read_bin_len(rest).map_err(|_| malformed("a length"))?;
    rest.split_off(..length as usize).ok_or_else(|| Error::corrupt("xl.meta is cut short"))
}

fn decode(mut bytes: &[u8]) -> Result<ValueRef<'_>> {
    require_within("a version in xl.meta", bytes.len(), MAX_OBJECT_VERSION_BYTES)?;
    read_value_ref_with_max_depth(&mut bytes, MAX_MESSAGE_PACK_NESTING)
        .map_err(|_| malformed("a version"))
}

fn member<'v, 'a>(map: &'v ValueRef<'a>, name: &str) -> &'v ValueRef<'a> {
    let ValueRef::Map(entries) = map else { return &ValueRef::Nil };
    entries.iter().find(|(key, _)| text(key) == Some(name)).map_or(&ValueRef::Nil, |entry| &entry.1)
}

fn items<'v, 'a>(array: &'v ValueRef<'a>) -> &'v [ValueRef<'a>] {
    if let ValueRef::Array(items) = array { items } else { &[] }
}

fn text<'v>(value: &'v ValueRef<'_>) -> Option<&'v str> {
    if let ValueRef::String(text) = value { text.as_str() } else { None }
}

fn uuid(value: &ValueRef<'_>) -> Option<String> {
    let ValueRef::Binary(bytes) = value else { return None };
    Some(uuid::Uuid::from_slice(bytes).ok()?.to_string())
}

fn malformed(what: &str) -> Error {
    Error::corrupt(format!("xl.meta is malformed in {what}"))
}

fn refuse(what: &str) -> Error {
    Error::unsupported(format!("MinIO has stored {what}, which cannot be read in place; {ADVICE}"))
}

pub(super) fn several_drives() -> Error {
    refuse("its objects on several drives")
}
