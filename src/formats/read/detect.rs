//! Telling a format from a file's first bytes.

use super::{ipc, text};
use crate::error::{Error, Result};
use crate::formats::InputFormat;

pub(super) const HEAD_BYTES: u64 = 1024;

const FOREIGN: [(&[u8], &str); 8] = [
    (b"\x1f\x8b", "is compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "is compressed with zstd; unpack it first"),
    (b"\xfd7zXZ", "is compressed with xz; unpack it first"),
    (b"PK\x03\x04", "is a workbook or a zip archive; save the sheet as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "is an Excel workbook; save the sheet as CSV"),
    (b"\x93NUMPY", "is a NumPy array; save it with its keys as Parquet"),
    (b"\xbc\xfa\xff\x00", "is a Milvus binlog; use import-milvus or dump"),
    (b"```", "starts with a Markdown code fence; remove the fences"),
];

/// `None` for text that is not JSON and has no telling extension.
pub(super) fn format(head: &[u8], extension: Option<InputFormat>) -> Result<Option<InputFormat>> {
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(Error::unsupported(format!("the file {what}")));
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
