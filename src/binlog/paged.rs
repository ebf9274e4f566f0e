//! Reading an insert log a page at a time, each page checked by itself.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::Buffer;
use bytes::Bytes;

use super::column::{self, to_natural};
use super::limits::Budget;
use super::payload::{Directory, DirectoryInfo, Fences, Layout, PageDictionary};
use super::reader::Binlog;
use crate::error::{Error, Result};
use crate::schema::Field;

/// The checked directory of an insert log. Its pages are numbered from 0, and are parts of one
/// Parquet page if the values are raw or deltas.
#[derive(Debug)]
pub(crate) struct PageDirectory {
    directory: Directory,
    /// Where in the file the directory's offsets count from.
    base: usize,
    file_size: usize,
}

impl DirectoryInfo {
    pub fn range(self) -> Range<u64> {
        u64::from(self.offset)..u64::from(self.offset) + u64::from(self.size)
    }

    /// That of a file whose checksum the caller has checked, if it has a directory.
    pub fn of(file: &Bytes) -> Result<Option<Self>> {
        let binlog = Binlog::parse_verified(file)?;
        let [event] = binlog.events() else { return Ok(None) };
        Ok(event.parquet()?.directory()?.map(|info| info.moved_by(event.payload_offset())))
    }

    pub(super) fn moved_by(self, bytes: usize) -> Self {
        Self { offset: self.offset.saturating_add(bytes as u32), ..self }
    }
}

impl PageDirectory {
    /// `bytes` are what the file has in the [range](DirectoryInfo::range) of its directory.
    pub fn read(bytes: &[u8], info: DirectoryInfo, rows: usize, file_size: u64) -> Result<Self> {
        let read = || {
            check(bytes, info.size as usize, info.crc32)?;
            let directory = Directory::decode(bytes)?;
            let last = directory.entries.last().filter(|last| last.end_row as usize == rows);
            let base = last.and_then(|last| info.offset.checked_sub(last.end_byte));
            let base =
                base.ok_or_else(|| Error::corrupt("its pages are not those of this file"))?;
            Ok(Self { directory, base: base as usize, file_size: file_size as usize })
        };
        read().map_err(|e: Error| e.context("the page directory").at_offset(info.offset as usize))
    }

    /// As [`read`](Self::read), from a whole file.
    pub fn read_in(file: &[u8], info: DirectoryInfo, rows: usize) -> Result<Self> {
        let range = info.range().start as usize..info.range().end as usize;
        Self::read(file.get(range).unwrap_or_default(), info, rows, file.len() as u64)
    }

    pub fn pages(&self) -> usize {
        self.directory.entries.len() - 1
    }

    #[inline]
    pub fn rows_of(&self, page: usize) -> Range<usize> {
        let entries = &self.directory.entries;
        entries[page].end_row as usize..entries[page + 1].end_row as usize
    }

    /// The page with a row, which the file has.
    #[inline]
    pub fn page_of(&self, row: usize) -> usize {
        // Most columns have the same number of rows in each page.
        let guess = (row / self.rows_of(0).end).min(self.pages() - 1);
        match self.rows_of(guess).contains(&row) {
            true => guess,
            false => self.directory.entries[1..].partition_point(|e| e.end_row as usize <= row),
        }
    }

    /// The pages of sorted keys that may hold one.
    pub fn pages_with_int(&self, key: i64) -> Range<usize> {
        self.directory.fences.around_int(key, self.pages())
    }

    /// The pages of sorted keys that may hold one.
    pub fn pages_with_text(&self, key: &str) -> Range<usize> {
        self.directory.fences.around_text(key, self.pages())
    }

    pub fn bytes_of(&self, page: usize) -> Range<usize> {
        let entries = &self.directory.entries;
        self.base + entries[page].end_byte as usize..self.base + entries[page + 1].end_byte as usize
    }

    /// Where the dictionary lies, if the pages need one.
    pub fn dictionary_bytes(&self) -> Option<Range<usize>> {
        Some(self.base..self.bytes_of(0).start).filter(|range| !range.is_empty())
    }

    pub fn heap_bytes(&self) -> usize {
        let fences = match &self.directory.fences {
            Fences::None => 0,
            Fences::Int(fences) => size_of_val(fences.as_slice()),
            Fences::Text(fences) => fences.iter().map(|f| size_of_val(f) + f.len()).sum(),
        };
        let first_values = match &self.directory.layout {
            Layout::DeltaRuns(values) => size_of_val(values.as_slice()),
            Layout::Pages | Layout::Raw => 0,
        };
        size_of_val(self.directory.entries.as_slice()) + first_values + fences
    }

    /// Checks and decodes what the file has at [`dictionary_bytes`](Self::dictionary_bytes).
    pub fn read_dictionary(&self, bytes: &[u8]) -> Result<PageDictionary> {
        let entry = self.directory.entries[0];
        check(bytes, entry.end_byte as usize, entry.crc32)
            .map_err(|error| error.context("the dictionary").at_offset(self.base))?;
        self.directory.read_dictionary((bytes, self.base), &mut Budget::for_file(self.file_size))
    }

    /// Checks what the file has at [`bytes_of`](Self::bytes_of) a page.
    pub fn check_page(&self, page: usize, bytes: &[u8]) -> Result<()> {
        let range = self.bytes_of(page);
        check(bytes, range.len(), self.directory.entries[page + 1].crc32)
            .map_err(|error| error.context(format_args!("page {page}")).at_offset(range.start))
    }

    /// Checks a page, and decodes it into memory of its own.
    pub fn read_page(
        &self,
        page: usize,
        bytes: &[u8],
        dictionary: Option<&PageDictionary>,
        field: &Field,
    ) -> Result<ArrayRef> {
        self.check_page(page, bytes)?;
        self.decode(page..page + 1, bytes, dictionary, field)
    }

    /// At least one row of a file whose checksum the caller has checked. Raw values are borrowed.
    pub fn read_rows(&self, file: &Bytes, rows: Range<usize>, field: &Field) -> Result<ArrayRef> {
        if let Some(values) = self.borrow_unchecked(file, field)? {
            return Ok(values.slice(rows.start, rows.len()));
        }
        let bytes = |range| file.get(range).unwrap_or_default();
        let dictionary = self.dictionary_bytes().map(|range| self.read_dictionary(bytes(range)));
        let (first, last) = (self.page_of(rows.start), self.page_of(rows.end - 1));
        let pages = bytes(self.bytes_of(first).start..self.bytes_of(last).end);
        let values =
            self.decode(first..last + 1, pages, dictionary.transpose()?.as_ref(), field)?;
        Ok(values.slice(rows.start - self.rows_of(first).start, rows.len()))
    }

    fn decode(
        &self,
        pages: Range<usize>,
        bytes: &[u8],
        dictionary: Option<&PageDictionary>,
        field: &Field,
    ) -> Result<ArrayRef> {
        let offset = self.bytes_of(pages.start).start;
        let budget = &mut Budget::for_file(self.file_size);
        let stored = self.directory.read_pages(pages, (bytes, offset), dictionary, budget)?;
        to_natural(stored, field, budget).map_err(|error| error.at_offset(offset))
    }

    /// The whole column, borrowed from a map without looking at it, if its values are raw and
    /// aligned there. No row may be used before its page has passed [`check_page`](Self::check_page).
    pub fn borrow_unchecked(&self, file: &Bytes, field: &Field) -> Result<Option<ArrayRef>> {
        let last = self.pages() - 1;
        let values = file.get(self.bytes_of(0).start..self.bytes_of(last).end);
        let is_borrowable = self.directory.layout == Layout::Raw
            && super::insert::keeps_width(field.data_type().code());
        let Some(values) =
            values.filter(|v| is_borrowable && v.as_ptr().cast::<u64>().is_aligned())
        else {
            return Ok(None);
        };
        let values = Buffer::from(file.slice_ref(values));
        let stored = self.directory.raw_column(values, self.rows_of(last).end)?;
        to_natural(stored, field, &mut Budget::for_file(self.file_size)).map(Some)
    }

    /// Fails unless reading a file page by page gives the column that reading it whole gave.
    pub fn check_against(&self, file: &[u8], field: &Field, whole: &ArrayRef) -> Result<()> {
        let bytes = |range| file.get(range).unwrap_or_default();
        let dictionary = self.dictionary_bytes().map(|range| self.read_dictionary(bytes(range)));
        let dictionary = dictionary.transpose()?;
        for page in 0..self.pages() {
            let (range, rows) = (self.bytes_of(page), self.rows_of(page));
            let values = self.read_page(page, bytes(range.clone()), dictionary.as_ref(), field)?;
            if values.to_data() != whole.slice(rows.start, rows.len()).to_data() {
                let error = Error::corrupt(format!("page {page} is not the recorded one"));
                return Err(error.at_offset(range.start));
            }
        }
        let starts = (1..self.pages()).map(|page| self.rows_of(page).start);
        match &self.directory.fences {
            Fences::None => Ok(()),
            fences if *fences == Fences::of(&column::store(field, whole)?, starts) => Ok(()),
            _ => Err(Error::corrupt("the page directory has the wrong keys")),
        }
    }
}

fn check(bytes: &[u8], size: usize, crc32: u32) -> Result<()> {
    if bytes.len() != size {
        return Err(Error::corrupt("the file is cut short"));
    }
    match crc32fast::hash(bytes) {
        found if found == crc32 => Ok(()),
        found => Err(Error::corrupt(format!(
            "it fails its checksum: its CRC-32 is {found:08x}, but was {crc32:08x}"
        ))),
    }
}
