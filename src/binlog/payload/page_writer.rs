//! Writing the pages of one column: their headers, levels and values.

use std::ops::Range;

use super::choose::Choice;
use super::directory::Entry;
use super::encoding::hybrid;
use super::page::{DATA_PAGE, DICTIONARY_PAGE};
use super::paging::Cut;
use super::stored::StoredColumn;
use super::thrift::Fields;
use super::{Encoding, compression};
use crate::error::Result;

/// A page's body in bytes: uncompressed, and as stored.
type Sizes = (usize, usize);

#[derive(Default)]
pub(super) struct PageWriter {
    pub bytes: Vec<u8>,
    /// As a directory has them.
    pub entries: Vec<Entry>,
    /// With the headers.
    pub uncompressed_bytes: usize,
    compress: bool,
    compressed: Vec<u8>,
}

impl PageWriter {
    pub fn write(
        column: &StoredColumn,
        is_optional: bool,
        choice: &Choice<'_>,
        cuts: &[Cut],
    ) -> Result<Self> {
        let mut writer = Self { compress: choice.compress, ..Self::default() };
        match &choice.dictionary {
            Some((entries, count)) => {
                writer.put(entries, 0, |sizes, out| dictionary_header(*count, sizes, out))?;
            }
            None => writer.entries.push(Entry::default()),
        }
        let mut body = Vec::new();
        for (page, Cut { rows, values }) in cuts.iter().enumerate() {
            body.clear();
            if is_optional {
                put_definition_levels(column, rows.clone(), &mut body);
            }
            (choice.encode)(values.clone(), &mut body);
            let start = writer.bytes.len();
            writer.put(&body, rows.end, |sizes, out| {
                data_page_header(rows.len(), choice.encoding, sizes, out);
            })?;
            if page == 0 {
                // The others are likely to be of much the same size.
                let likely = (writer.bytes.len() - start) * (cuts.len() - 1);
                writer.bytes.reserve((likely + likely / 8).min(column.decoded_bytes()));
            }
        }
        Ok(writer)
    }

    fn put(
        &mut self,
        body: &[u8],
        end_row: usize,
        put_header: impl FnOnce(Sizes, &mut Vec<u8>),
    ) -> Result<()> {
        if self.compress {
            compression::compress(body, &mut self.compressed)?;
        }
        let (stored, start) =
            (if self.compress { &self.compressed } else { body }, self.bytes.len());
        put_header((body.len(), stored.len()), &mut self.bytes);
        self.uncompressed_bytes += self.bytes.len() - start + body.len();
        self.bytes.extend_from_slice(stored);
        let crc32 = crc32fast::hash(&self.bytes[start..]);
        self.entries.push(Entry {
            end_row: end_row as u32,
            end_byte: self.bytes.len() as u32,
            crc32,
        });
        Ok(())
    }
}

fn dictionary_header(entries: usize, sizes: Sizes, out: &mut Vec<u8>) {
    page_header(DICTIONARY_PAGE, sizes, out, |header| {
        header.nested(7, |page| {
            page.i32(1, entries as i64);
            page.i32(2, Encoding::PLAIN.0);
        });
    });
}

pub(super) fn data_page_header(rows: usize, encoding: Encoding, sizes: Sizes, out: &mut Vec<u8>) {
    page_header(DATA_PAGE, sizes, out, |header| {
        header.nested(5, |page| {
            page.i32(1, rows as i64);
            page.i32(2, encoding.0);
            page.i32(3, Encoding::RLE.0);
            page.i32(4, Encoding::RLE.0);
        });
    });
}

fn page_header(kind: i64, sizes: Sizes, out: &mut Vec<u8>, describe: impl FnOnce(&mut Fields<'_>)) {
    Fields::write(out, |fields| {
        fields.i32(1, kind);
        fields.i32(2, sizes.0 as i64);
        fields.i32(3, sizes.1 as i64);
        describe(fields);
    });
}

/// One bit for each row, set unless it is NULL, after the length of their encoding.
pub(super) fn put_definition_levels(column: &StoredColumn, rows: Range<usize>, out: &mut Vec<u8>) {
    let mut runs = Vec::new();
    let nulls = column.nulls.as_ref().map(|nulls| nulls.slice(rows.start, rows.len()));
    match nulls.filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) if nulls.null_count() < rows.len() => {
            hybrid::encode_bits(nulls.inner(), &mut runs);
        }
        all_or_none => hybrid::encode_same_bits(all_or_none.is_none(), rows.len(), &mut runs),
    }
    out.extend((runs.len() as u32).to_le_bytes());
    out.extend(runs);
}
