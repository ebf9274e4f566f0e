//! Reading one Parquet page: its header, its definition levels and its encoded values.

use super::thrift::{Item, required};
use super::{Codec, Encoding, compression};
use crate::binlog::cursor::Cursor;
use crate::binlog::limits::Budget;
use crate::error::{Error, Result};

pub(super) const DATA_PAGE: i64 = 0;
pub(super) const DICTIONARY_PAGE: i64 = 2;
const DATA_PAGE_V2: i64 = 3;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum PageKind {
    Dictionary,
    /// Levels are compressed with the values, and follow their own length.
    Data {
        level_encoding: Encoding,
    },
    /// Levels are never compressed.
    DataV2 {
        level_bytes: usize,
    },
}

#[derive(Debug)]
pub(super) struct Page<'a> {
    pub kind: PageKind,
    /// Rows, NULLs included; or entries of a dictionary.
    pub count: usize,
    pub encoding: Encoding,
    codec: Codec,
    pub uncompressed_bytes: usize,
    body: &'a [u8],
}

/// The uncompressed contents of a page.
pub(super) struct Sections<'a> {
    /// Absent from required columns and dictionaries.
    pub levels: Option<&'a [u8]>,
    pub values: &'a [u8],
}

impl<'a> Page<'a> {
    /// Reads the header at the cursor and steps over the body.
    pub fn read(cursor: &mut Cursor<'a>, mut codec: Codec) -> Result<Self> {
        let (mut code, mut uncompressed, mut stored, mut crc) = (None, None, None, None);
        let (mut count, mut encoding) = (None, None);
        let (mut level_encoding, mut level_bytes) = (Encoding::RLE, 0);
        Item::root(cursor).fields(|id, item| {
            match id {
                1 => code = Some(item.int()?),
                2 => uncompressed = Some(item.size()?),
                3 => stored = Some(item.size()?),
                4 => crc = Some(item.int()? as u32),
                // The headers of a data page, a dictionary page and a version 2 data page.
                5 | 7 | 8 => item.fields(|inner, item| {
                    match (id, inner) {
                        (_, 1) => count = Some(item.size()?),
                        (5 | 7, 2) | (8, 4) => encoding = Some(Encoding(item.int()?)),
                        (5, 3) => level_encoding = Encoding(item.int()?),
                        (8, 5) => level_bytes = item.size()?,
                        (8, 7) => codec = if item.bool()? { codec } else { Codec::UNCOMPRESSED },
                        _ => item.skip()?,
                    }
                    Ok(())
                })?,
                _ => item.skip()?,
            }
            Ok(())
        })?;
        let kind = match required(code, "the page type")? {
            DATA_PAGE => PageKind::Data { level_encoding },
            DICTIONARY_PAGE => PageKind::Dictionary,
            DATA_PAGE_V2 => PageKind::DataV2 { level_bytes },
            other => return Err(Error::corrupt(format!("unknown page type {other}"))),
        };
        let body = cursor.take(required(stored, "the compressed size")?)?;
        if crc.is_some_and(|crc| crc != crc32fast::hash(body)) {
            return Err(Error::corrupt("the checksum is wrong"));
        }
        Ok(Self {
            kind,
            count: required(count, "the value count")?,
            encoding: required(encoding, "the encoding")?,
            codec,
            uncompressed_bytes: required(uncompressed, "the uncompressed size")?,
            body,
        })
    }

    /// The size of its values if they are PLAIN, as far as its stored size makes that believable.
    pub fn likely_plain_bytes(&self) -> usize {
        const BELIEVABLE_RATIO: usize = 16;
        match (self.kind, self.encoding) {
            (PageKind::Data { .. } | PageKind::DataV2 { .. }, Encoding::PLAIN) => {
                self.uncompressed_bytes.min(self.body.len().saturating_mul(BELIEVABLE_RATIO))
            }
            _ => 0,
        }
    }

    /// Splits the body, decompressing it into `scratch` if need be.
    pub fn sections<'s>(
        &'s self,
        optional: bool,
        scratch: &'s mut Vec<u8>,
        budget: &mut Budget,
    ) -> Result<Sections<'s>> {
        budget.spend_page(self.uncompressed_bytes)?;
        self.split(optional, |stored, size| compression::expand(self.codec, stored, size, scratch))
    }

    /// Splits the body where it lies, if it is sound and not compressed.
    pub fn sections_in_place(&self, optional: bool) -> Option<Sections<'_>> {
        let fits = self.codec == Codec::UNCOMPRESSED && self.uncompressed_bytes == self.body.len();
        fits.then(|| self.split(optional, |stored, _| Ok(stored)).ok()).flatten()
    }

    fn split<'s>(
        &'s self,
        optional: bool,
        expand: impl FnOnce(&'s [u8], usize) -> Result<&'s [u8]>,
    ) -> Result<Sections<'s>> {
        let mut body = Cursor::new(self.body);
        let mut levels = match self.kind {
            PageKind::DataV2 { level_bytes } => Some(body.take(level_bytes)?),
            _ => None,
        };
        let size = self.uncompressed_bytes.saturating_sub(body.position());
        let mut values = Cursor::new(expand(body.rest(), size)?);
        if let (true, PageKind::Data { level_encoding }) = (optional, self.kind) {
            if level_encoding != Encoding::RLE {
                return Err(level_encoding.unsupported());
            }
            levels = Some(values.u32_prefixed()?);
        }
        Ok(Sections { levels: levels.filter(|_| optional), values: values.rest() })
    }
}
