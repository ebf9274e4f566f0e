//! Decoding the pages that a directory has led to.

use std::ops::Range;

use arrow::buffer::Buffer;

use super::decode::{Entries, Pages, in_page, no_entries};
use super::delta_runs::{Run, read_runs};
use super::directory::{Directory, Entry, Layout};
use super::page::{Page, PageKind};
use super::stored::{StoredColumn, Values};
use crate::binlog::cursor::Cursor;
use crate::binlog::limits::Budget;
use crate::error::{Error, Result};

/// A decoded dictionary page.
pub(crate) struct PageDictionary {
    entries: Box<dyn Entries>,
    pub heap_bytes: usize,
}

impl Directory {
    pub fn read_dictionary(
        &self,
        (bytes, offset): (&[u8], usize),
        budget: &mut Budget,
    ) -> Result<PageDictionary> {
        let mut read = || {
            let page = Page::read(&mut Cursor::new(bytes), self.codec)?;
            if page.kind != PageKind::Dictionary {
                return Err(Error::corrupt("it is not a dictionary"));
            }
            let entries = no_entries(self.physical).read(&page, budget)?;
            Ok(PageDictionary { entries, heap_bytes: page.uncompressed_bytes })
        };
        read().map_err(|error| in_page(error, offset))
    }

    /// The values of some pages, blocks or runs that follow each other. They share no memory with
    /// `bytes`, which are exactly those of the pages.
    pub fn read_pages(
        &self,
        numbers: Range<usize>,
        (bytes, offset): (&[u8], usize),
        dictionary: Option<&PageDictionary>,
        budget: &mut Budget,
    ) -> Result<StoredColumn> {
        let entries = &self.entries[numbers.start..=numbers.end];
        let rows = (entries[numbers.len()].end_row - entries[0].end_row) as usize;
        let start_of = |entry: &Entry| (entry.end_byte - entries[0].end_byte) as usize;
        let parts = entries.array_windows().map(|[before, own]| {
            let bytes = bytes.get(start_of(before)..start_of(own)).unwrap_or_default();
            (offset + start_of(before), bytes, (own.end_row - before.end_row) as usize)
        });
        let column = match &self.layout {
            Layout::Pages => {
                let list = parts.map(|(offset, bytes, rows)| {
                    let page = self.data_page(bytes, rows).map_err(|e| in_page(e, offset))?;
                    Ok((offset, page))
                });
                let Self { physical, optional, .. } = *self;
                let pages = Pages { physical, optional, rows, list: list.collect::<Result<_>>()? };
                pages.pay(budget).map_err(|error| in_page(error, offset))?;
                return match dictionary {
                    Some(dictionary) => dictionary.entries.decode_pages(&pages, budget),
                    None => no_entries(physical).decode_pages(&pages, budget),
                };
            }
            Layout::Raw => self.raw_column(Buffer::from(bytes), rows),
            Layout::DeltaRuns(first_values) => {
                let runs = parts.zip(&first_values[numbers]);
                let runs = runs.map(|((_, bytes, rows), &first)| Run { bytes, first, rows });
                read_runs(self.physical, runs, rows, budget)
            }
        };
        column.map_err(|error| error.at_offset(offset))
    }

    fn data_page<'a>(&self, bytes: &'a [u8], rows: usize) -> Result<Page<'a>> {
        let page = Page::read(&mut Cursor::new(bytes), self.codec)?;
        if page.kind == PageKind::Dictionary || page.count != rows {
            return Err(Error::corrupt("its rows are not the recorded ones"));
        }
        Ok(page)
    }

    pub fn raw_column(&self, values: Buffer, rows: usize) -> Result<StoredColumn> {
        let physical = self.physical;
        if physical.width().and_then(|width| width.checked_mul(rows)) != Some(values.len()) {
            return Err(Error::corrupt("the values do not have the size of their rows"));
        }
        Ok(StoredColumn { physical, rows, nulls: None, values: Values::Fixed(values) })
    }
}
