//! Telling a format from a file's first bytes.

use std::path::Path;

use crate::error::{Error, Result};
use crate::formats::InputFormat;
use crate::formats::format::by_extension;
use crate::formats::read::columnar::{ipc, npy};
use crate::formats::read::text;

pub const HEAD_BYTES: u64 = 1024;

const PACKED_EXTENSIONS: [&str; 7] = ["gz", "gzip", "zst", "zstd", "bz2", "xz", "lz4"];
const FOREIGN: [(&[u8], &str); 8] = [
    (b"\x04\x22\x4d\x18", "is compressed with LZ4; unpack it first"),
    (b"Obj\x01", "is Avro; save the rows as Parquet"),
    (b"BZh91AY&SY", "is compressed with bzip2; unpack it first"),
    (b"\xfd7zXZ", "is compressed with xz; unpack it first"),
    (
        b"PK\x03\x04",
        "is a workbook, or a zip archive such as .npz; save the sheet as CSV, or unpack it",
    ),
    (b"\xd0\xcf\x11\xe0", "is an Excel workbook; save the sheet as CSV"),
    (b"\xbc\xfa\xff\x00", "is a Milvus binlog; use import-milvus or dump"),
    (b"```", "starts with a Markdown code fence; remove the fences"),
];

pub enum Packing {
    Gzip,
    Zstd,
}

pub fn packing(head: &[u8]) -> Option<Packing> {
    match head {
        [0x1f, 0x8b, ..] => Some(Packing::Gzip),
        // The second is a frame to be skipped, with which parallel writers start.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Packing::Zstd),
        _ => None,
    }
}

/// The last part of a path, without an extension such as `.gz`.
pub fn unpacked_name(path: &Path) -> &Path {
    let is_packed = path.extension().is_some_and(|extension| {
        PACKED_EXTENSIONS.iter().any(|packed| extension.eq_ignore_ascii_case(packed))
    });
    Path::new(if is_packed { path.file_stem() } else { path.file_name() }.unwrap_or_default())
}

/// The format that a name such as `rows.csv.gz` stands for.
pub fn by_name(path: &Path) -> Option<InputFormat> {
    by_extension(unpacked_name(path))
}

/// `None` for text that is not JSON and has no telling extension.
pub fn format(head: &[u8], extension: Option<InputFormat>) -> Result<Option<InputFormat>> {
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(Error::unsupported(format!("the file {what}")));
    }
    if packing(head).is_some() {
        return Err(Error::unsupported("the file is compressed twice; unpack it first"));
    }
    if head.starts_with(npy::MAGIC) {
        return Ok(Some(InputFormat::Npy));
    }
    let is_binary = |rest: &[u8]| rest.iter().take(4).any(|byte| !matches!(byte, 9..=13 | 32..));
    if head.strip_prefix(b"PAR1").is_some_and(is_binary) {
        return Ok(Some(InputFormat::Parquet));
    }
    if head.starts_with(ipc::FILE_MAGIC) || head.starts_with(&ipc::CONTINUATION) {
        return Ok(Some(InputFormat::Arrow));
    }
    let (start, ..) = text::encoding(head, None)?.decode(head);
    let mut marks = start.chars().filter(|c| !c.is_whitespace());
    Ok(match (marks.next(), marks.next()) {
        (Some('{'), Some('"' | '}')) | (Some('['), Some('{')) => Some(InputFormat::Json),
        (Some('['), Some(']' | '"' | '-' | '0'..='9')) => extension.or(Some(InputFormat::Json)),
        _ => extension,
    })
}
