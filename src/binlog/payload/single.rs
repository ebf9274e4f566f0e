//! Decoding one page that a directory has led to.

use arrow::buffer::Buffer;

use super::decode::{Entries, Pages, in_page, no_entries};
use super::delta_runs::read_run;
use super::directory::{Directory, Layout};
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

    /// The values of a page, a block or a run, which share no memory with its bytes.
    pub fn read_page(
        &self,
        number: usize,
        (bytes, offset): (&[u8], usize),
        rows: usize,
        dictionary: Option<&PageDictionary>,
        budget: &mut Budget,
    ) -> Result<StoredColumn> {
        let part = match &self.layout {
            Layout::Pages => {
                return self.read_whole_page((bytes, offset), rows, dictionary, budget);
            }
            Layout::Raw => self.raw_column(Buffer::from(bytes), rows),
            Layout::DeltaRuns(first) => read_run(self.physical, bytes, first[number], rows, budget),
        };
        part.map_err(|error| error.at_offset(offset))
    }

    fn read_whole_page(
        &self,
        (bytes, offset): (&[u8], usize),
        rows: usize,
        dictionary: Option<&PageDictionary>,
        budget: &mut Budget,
    ) -> Result<StoredColumn> {
        let page = Page::read(&mut Cursor::new(bytes), self.codec);
        let page = page.map_err(|error| in_page(error, offset))?;
        if page.kind == PageKind::Dictionary || page.count != rows {
            return Err(in_page(Error::corrupt("its rows are not the recorded ones"), offset));
        }
        let Self { physical, optional, .. } = *self;
        let pages = Pages { physical, optional, rows, list: vec![(offset, page)] };
        pages.pay(budget).map_err(|error| in_page(error, offset))?;
        match dictionary {
            Some(dictionary) => dictionary.entries.decode_pages(&pages, budget),
            None => no_entries(physical).decode_pages(&pages, budget),
        }
    }

    pub fn raw_column(&self, values: Buffer, rows: usize) -> Result<StoredColumn> {
        let physical = self.physical;
        if physical.width().and_then(|width| width.checked_mul(rows)) != Some(values.len()) {
            return Err(Error::corrupt("the values do not have the size of their rows"));
        }
        Ok(StoredColumn { physical, rows, nulls: None, values: Values::Fixed(values) })
    }
}
