//! Reading flat columns from a Parquet file that may be damaged or hostile.

use std::ops::Range;

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::{Buffer, NullBuffer};
use bytes::Bytes;

use super::encoding::hybrid;
use super::footer::{ColumnInfo, Footer, encrypted};
use super::page::{Page, PageKind};
use super::sink::{Cells, Encoded, FixedCells, Sink};
use super::stored::{Physical, StoredColumn, Values};
use super::{Encoding, MAGIC};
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
        (budget.spend_rows(rows).and_then(|()| budget.spend(rows, physical.row_cost())))
            .map_err(|error| error.at_offset(self.base))?;
        if let Some(values) = pages.plain_values() {
            let values = Values::Fixed(Buffer::from(self.bytes.slice_ref(values)));
            return Ok(StoredColumn { physical, rows, nulls: None, values });
        }
        match physical {
            Physical::Boolean => pages.decode(BooleanBufferBuilder::new(rows), budget),
            Physical::Int32 | Physical::Float => {
                pages.decode(Vec::<i32>::with_capacity(rows), budget)
            }
            Physical::Int64 | Physical::Double => {
                pages.decode(Vec::<i64>::with_capacity(rows), budget)
            }
            Physical::ByteArray => pages.decode(Cells::new(rows), budget),
            Physical::FixedLenByteArray(width) => {
                pages.decode(FixedCells::new(width, rows), budget)
            }
        }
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

/// The pages of a column, each with its offset in the file.
struct Pages<'a> {
    physical: Physical,
    optional: bool,
    rows: usize,
    list: Vec<(usize, Page<'a>)>,
}

impl Pages<'_> {
    /// The values as they lie in the file, if they are one PLAIN uncompressed page without NULLs.
    fn plain_values(&self) -> Option<&[u8]> {
        let [(_, page)] = self.list.as_slice() else { return None };
        if page.encoding != Encoding::PLAIN {
            return None;
        }
        let size = self.physical.width()?.checked_mul(self.rows)?;
        let sections = page.sections_in_place(self.optional)?;
        let is_full = |levels| hybrid::is_run_of_set_bits(levels, self.rows);
        (sections.levels.is_none_or(is_full) && sections.values.len() == size)
            .then_some(sections.values)
    }

    fn decode<S: Sink>(&self, mut sink: S, budget: &mut Budget) -> Result<StoredColumn> {
        let mut valid = BooleanBufferBuilder::new(if self.optional { self.rows } else { 0 });
        let (mut dictionary, mut scratch) = (sink.sibling(), Vec::new());
        let mut decode_page = |page: &Page<'_>| {
            let sections = page.sections(self.optional, &mut scratch, budget)?;
            let count = match sections.levels {
                Some(levels) => hybrid::decode_bits(levels, page.count, &mut valid)?,
                None => page.count,
            };
            let bytes = sections.values;
            match (page.kind, page.encoding) {
                (PageKind::Dictionary, Encoding::PLAIN | Encoding::PLAIN_DICTIONARY) => {
                    dictionary = sink.sibling();
                    // Its size is that of its page, which is paid for.
                    let entries = Encoded { encoding: Encoding::PLAIN, bytes, count };
                    dictionary.decode(entries, &mut budget.renewed())
                }
                (PageKind::Dictionary, other) => Err(other.unsupported()),
                _ if count == 0 => Ok(()),
                (_, Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY) => {
                    let look_up = |indices: &[u64]| sink.look_up(&dictionary, indices, budget);
                    hybrid::decode_indices(bytes, count, dictionary.len(), look_up)
                }
                (_, encoding) => sink.decode(Encoded { encoding, bytes, count }, budget),
            }
        };
        for (offset, page) in &self.list {
            decode_page(page).map_err(|error| in_page(error, *offset))?;
        }
        let nulls = NullBuffer::new(BooleanBufferBuilder::finish(&mut valid));
        let nulls = (nulls.null_count() > 0).then_some(nulls);
        Ok(StoredColumn { physical: self.physical, rows: self.rows, nulls, values: sink.finish()? })
    }
}

fn in_page(error: Error, offset: usize) -> Error {
    error.context("Parquet page").at_offset(offset)
}

fn distinct_names<T: Ord + ToString>(codes: impl Iterator<Item = T>) -> Vec<String> {
    let distinct: std::collections::BTreeSet<T> = codes.collect();
    distinct.iter().map(T::to_string).collect()
}
