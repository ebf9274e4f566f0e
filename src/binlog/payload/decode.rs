//! Decoding a run of pages into a column.

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::NullBuffer;

use super::Encoding;
use super::encoding::hybrid;
use super::page::{Page, PageKind};
use super::sink::{Cells, Encoded, FixedCells, Sink};
use super::stored::{Physical, StoredColumn};
use crate::binlog::limits::Budget;
use crate::error::{Error, Result};

/// Pages of a column, each with its offset in the file.
pub(super) struct Pages<'a> {
    pub physical: Physical,
    pub optional: bool,
    pub rows: usize,
    pub list: Vec<(usize, Page<'a>)>,
}

/// The entries of a dictionary, which may be none, and so a decoder of pages of their type.
pub(super) trait Entries: Send + Sync {
    fn decode_pages(&self, pages: &Pages<'_>, budget: &mut Budget) -> Result<StoredColumn>;

    /// The entries of a dictionary page of the same type.
    fn read(&self, page: &Page<'_>, budget: &mut Budget) -> Result<Box<dyn Entries>>;
}

pub(super) fn no_entries(physical: Physical) -> Box<dyn Entries> {
    match physical {
        Physical::Boolean => Box::new(BooleanBufferBuilder::new(0)),
        Physical::Int32 | Physical::Float => Box::new(Vec::<i32>::new()),
        Physical::Int64 | Physical::Double => Box::new(Vec::<i64>::new()),
        Physical::ByteArray => Box::new(Cells::new(0)),
        Physical::FixedLenByteArray(width) => Box::new(FixedCells::new(width, 0)),
    }
}

impl<S: Sink> Entries for S {
    fn decode_pages(&self, pages: &Pages<'_>, budget: &mut Budget) -> Result<StoredColumn> {
        let &Pages { physical, optional, rows, .. } = pages;
        let mut sink = self.sibling(rows);
        sink.expect_bytes(pages.list.iter().map(|(_, page)| page.likely_plain_bytes()).sum());
        let mut valid = BooleanBufferBuilder::new(if optional { rows } else { 0 });
        let (mut own_dictionary, mut scratch) = (None, Vec::new());
        let mut decode_page = |page: &Page<'_>| {
            if page.kind == PageKind::Dictionary {
                own_dictionary = Some(read_dictionary(self, page, budget)?);
                return Ok(());
            }
            let sections = page.sections(optional, &mut scratch, budget)?;
            let count = match sections.levels {
                Some(levels) => hybrid::decode_bits(levels, page.count, &mut valid)?,
                None => page.count,
            };
            let bytes = sections.values;
            match page.encoding {
                _ if count == 0 => Ok(()),
                Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY => {
                    let dictionary = own_dictionary.as_ref().unwrap_or(self);
                    let look_up = |indices: &[u64]| sink.look_up(dictionary, indices, budget);
                    hybrid::decode_indices(bytes, count, dictionary.len(), look_up)
                }
                encoding => sink.decode(Encoded { encoding, bytes, count }, budget),
            }
        };
        for (offset, page) in &pages.list {
            decode_page(page).map_err(|error| in_page(error, *offset))?;
        }
        let nulls = NullBuffer::new(BooleanBufferBuilder::finish(&mut valid));
        let nulls = (nulls.null_count() > 0).then_some(nulls);
        Ok(StoredColumn { physical, rows, nulls, values: sink.finish()? })
    }

    fn read(&self, page: &Page<'_>, budget: &mut Budget) -> Result<Box<dyn Entries>> {
        Ok(Box::new(read_dictionary(self, page, budget)?))
    }
}

fn read_dictionary<S: Sink>(like: &S, page: &Page<'_>, budget: &mut Budget) -> Result<S> {
    let mut scratch = Vec::new();
    let bytes = page.sections(false, &mut scratch, budget)?.values;
    if !matches!(page.encoding, Encoding::PLAIN | Encoding::PLAIN_DICTIONARY) {
        return Err(page.encoding.unsupported());
    }
    let mut dictionary = like.sibling(0);
    // Its size is that of its page, which is paid for.
    let entries = Encoded { encoding: Encoding::PLAIN, bytes, count: page.count };
    dictionary.decode(entries, &mut budget.renewed()).map(|()| dictionary)
}

impl Pages<'_> {
    /// Takes the cost of the rows from a budget, before anything is allocated for them.
    pub fn pay(&self, budget: &mut Budget) -> Result<()> {
        budget.spend_rows(self.rows)?;
        budget.spend(self.rows, self.physical.row_cost())
    }

    /// The values as they lie in the file, if they are one PLAIN uncompressed page without NULLs.
    pub fn plain_values(&self) -> Option<&[u8]> {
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
}

pub(super) fn in_page(error: Error, offset: usize) -> Error {
    error.context("Parquet page").at_offset(offset)
}
