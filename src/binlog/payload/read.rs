//! Reading flat columns from a Parquet file that may be damaged or hostile.

use std::ops::Range;

use arrow::buffer::Buffer;
use bytes::Bytes;

use super::MAGIC;
use super::decode::{Pages, in_page, no_entries};
use super::directory::{DirectoryInfo, SIZE_KEY};
use super::footer::{ColumnInfo, Footer, encrypted};
use super::page::{Page, PageKind};
use super::stored::{StoredColumn, Values};
use crate::binlog::cursor::Cursor;
use crate::binlog::limits::Budget;
use crate::error::{Error, Result};

const ENCRYPTED_MAGIC: &[u8] = b"PARE";

/// A Parquet file whose footer has been read: an event's payload, or a Storage V2 file.
#[derive(Debug)]
pub(crate) struct ParquetFile {
    /// Up to the footer.
    bytes: Bytes,
    /// Where it starts in the file that errors speak of.
    base: usize,
    footer: Footer,
}

impl ParquetFile {
    /// Whether a file starts as Parquet does, encrypted or not.
    pub fn has_magic(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC) || bytes.starts_with(ENCRYPTED_MAGIC)
    }

    /// Reads the footer. `base` is added to the offsets in errors.
    pub fn open(bytes: &Bytes, base: usize) -> Result<Self> {
        let corrupt = |cause, offset| Error::corrupt(cause).at_offset(base + offset);
        if bytes.starts_with(ENCRYPTED_MAGIC) {
            return Err(encrypted().at_offset(base));
        }
        if !bytes.starts_with(MAGIC) {
            return Err(corrupt("this is not Parquet: it does not start with PAR1", 0));
        }
        let tail = bytes.strip_suffix(MAGIC).and_then(<[u8]>::split_last_chunk);
        let Some((body, length)) = tail else {
            let offset = bytes.len() - MAGIC.len();
            return Err(corrupt(
                "the Parquet file is cut short: it does not end with PAR1",
                offset,
            ));
        };
        let start = (body.len().checked_sub(u32::from_le_bytes(*length) as usize))
            .ok_or_else(|| corrupt("the Parquet footer is longer than the file", body.len()))?;
        let mut cursor = Cursor::at(body, start);
        let footer = Footer::read(&mut cursor)
            .map_err(|error| error.context("Parquet footer").at_offset(base + cursor.position()))?;
        Ok(Self { bytes: bytes.slice(..start), base, footer })
    }

    pub fn rows(&self) -> usize {
        self.footer.rows
    }

    pub fn columns(&self) -> &[ColumnInfo] {
        &self.footer.columns
    }

    /// The number of rows in each row group.
    pub fn row_groups(&self) -> impl ExactSizeIterator<Item = usize> {
        self.footer.row_groups.iter().map(|group| group.rows)
    }

    /// A value from the footer's key-value metadata.
    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.footer.metadata.iter().find(|(known, _)| known == key).map(|(_, value)| value.as_str())
    }

    /// The names of the encodings that the footer lists, each once.
    pub fn encodings(&self) -> Vec<String> {
        let chunks = self.footer.row_groups.iter().flat_map(|group| &group.chunks);
        distinct_names(chunks.flat_map(|chunk| &chunk.encodings))
    }

    /// The names of the compression codecs in use, each once.
    pub fn codecs(&self) -> Vec<String> {
        let chunks = self.footer.row_groups.iter().flat_map(|group| &group.chunks);
        distinct_names(chunks.map(|chunk| &chunk.codec))
    }

    /// Reads the whole of the column at a position.
    pub fn read(&self, column: usize, budget: &mut Budget) -> Result<StoredColumn> {
        self.read_row_groups(column, 0..self.footer.row_groups.len(), budget)
    }

    /// Reads a column from some of the row groups, for files too large to decode at once.
    pub fn read_row_groups(
        &self,
        column: usize,
        groups: Range<usize>,
        budget: &mut Budget,
    ) -> Result<StoredColumn> {
        let pages = self.pages(column, groups).map_err(|error| error.at_offset(self.base))?;
        let Pages { physical, rows, .. } = pages;
        pages.pay(budget).map_err(|error| error.at_offset(self.base))?;
        if let Some(values) = pages.plain_values() {
            let values = Values::Fixed(Buffer::from(self.bytes.slice_ref(values)));
            return Ok(StoredColumn { physical, rows, nulls: None, values });
        }
        no_entries(physical).decode_pages(&pages, budget)
    }

    /// Where its page directory lies within it, if it has one.
    pub(in crate::binlog) fn directory(&self) -> Result<Option<DirectoryInfo>> {
        let Some(size) = self.metadata(SIZE_KEY) else { return Ok(None) };
        let offset = size.parse().ok().and_then(|size| self.bytes.len().checked_sub(size));
        let offset = offset.ok_or_else(|| {
            Error::corrupt("the page directory is longer than the file").at_offset(self.base)
        })?;
        Ok(Some(DirectoryInfo::new(offset, &self.bytes[offset..])))
    }

    /// Where the first column's values start, if reading it would borrow them.
    pub(in crate::binlog) fn plain_values_offset(&self) -> Result<Option<usize>> {
        let pages = self.pages(0, 0..self.footer.row_groups.len())?;
        Ok(pages.plain_values().map(|values| values.as_ptr().addr() - self.bytes.as_ptr().addr()))
    }

    /// Walks the page headers of a column, and checks that they account for its rows.
    fn pages(&self, column: usize, groups: Range<usize>) -> Result<Pages<'_>> {
        let (Some(column), Some(groups)) =
            (self.footer.columns.get(column), self.footer.row_groups.get(groups))
        else {
            return Err(Error::corrupt("the Parquet file lacks a column or a row group"));
        };
        let physical = column.physical.ok_or_else(|| {
            Error::unsupported(format!(
                "the column {:?} is nested or of an unknown type",
                column.name
            ))
        })?;
        let (mut list, mut rows, mut end) = (Vec::new(), 0, MAGIC.len());
        for group in groups.iter().filter(|group| group.rows > 0) {
            let chunk = &group.chunks[column.leaf];
            // Chunks that shared pages would let a small file ask for endless work.
            if chunk.start < end {
                return Err(Error::corrupt("column chunks overlap"));
            }
            let (mut cursor, mut left) = (Cursor::at(&self.bytes, chunk.start), group.rows);
            while left > 0 {
                let offset = self.base + cursor.position();
                let page = Page::read(&mut cursor, chunk.codec).map_err(|e| in_page(e, offset))?;
                if page.kind != PageKind::Dictionary {
                    let excess = || Error::corrupt("it has more rows than its row group");
                    left = left.checked_sub(page.count).ok_or_else(|| in_page(excess(), offset))?;
                }
                list.push((offset, page));
            }
            (rows, end) = (rows + group.rows, cursor.position());
        }
        Ok(Pages { physical, optional: column.optional, rows, list })
    }
}

fn distinct_names<T: Ord + ToString>(codes: impl Iterator<Item = T>) -> Vec<String> {
    let distinct: std::collections::BTreeSet<T> = codes.collect();
    distinct.iter().map(T::to_string).collect()
}
