//! Writing a Parquet file of one row group, with one data page for each column.

use arrow::buffer::Buffer;
use bytes::Bytes;

use super::choose::Choice;
use super::encoding::hybrid;
use super::footer::{Annotation, OPTIONAL, REQUIRED};
use super::page::{DATA_PAGE, DICTIONARY_PAGE};
use super::stored::{Physical, StoredColumn};
use super::thrift::Fields;
use super::{Codec, Encoding, MAGIC, compression};
use crate::error::Result;

/// A column to write. It has NULLs only if it is optional.
pub(in crate::binlog) struct NamedColumn<'a> {
    pub name: &'a str,
    pub annotation: Option<Annotation>,
    pub optional: bool,
    pub stored: &'a StoredColumn,
}

/// A Parquet file in pieces, some of which may be the caller's own buffers.
#[derive(Default)]
pub(in crate::binlog) struct Payload {
    pub parts: Vec<Bytes>,
    /// Where the first column's values start, if a reader can borrow them.
    pub plain_values_offset: Option<usize>,
}

/// What the footer says of a column's pages.
struct WrittenChunk<'a> {
    column: &'a NamedColumn<'a>,
    encodings: Vec<Encoding>,
    codec: Codec,
    start: usize,
    data_start: usize,
    end: usize,
    uncompressed_bytes: usize,
}

/// Lets `Bytes` share an Arrow buffer.
struct Shared(Buffer);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Payload {
    /// Encodes columns of equal length, with key-value `metadata` in the footer.
    pub fn write(columns: &[NamedColumn<'_>], metadata: &[(&str, String)]) -> Result<Self> {
        let mut payload = Self { parts: vec![Bytes::from_static(MAGIC)], ..Self::default() };
        let chunks = columns.iter().map(|column| payload.put_chunk(column));
        let chunks = chunks.collect::<Result<Vec<_>>>()?;
        let mut footer = Vec::new();
        Fields::write(&mut footer, |fields| put_footer(fields, &chunks, metadata));
        footer.extend((footer.len() as u32).to_le_bytes());
        footer.extend(MAGIC);
        payload.parts.push(footer.into());
        Ok(payload)
    }

    pub fn len(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }

    fn put_chunk<'a>(&mut self, column: &'a NamedColumn<'a>) -> Result<WrittenChunk<'a>> {
        let stored = column.stored;
        let Choice { encoding, dictionary, values, compress } =
            Choice::for_column(stored, column.optional)?;
        let mut encodings = vec![encoding];
        let (start, mut uncompressed_bytes) = (self.len(), 0);
        if let Some((entries, count)) = dictionary {
            encodings.push(Encoding::PLAIN);
            let body = vec![entries.into()];
            uncompressed_bytes += self.put_page(DICTIONARY_PAGE, body, compress, |header| {
                header.nested(7, |page| {
                    page.i32(1, count as i64);
                    page.i32(2, Encoding::PLAIN.0);
                });
            })?;
        }

        let (data_start, value_bytes) = (self.len(), values.len());
        let mut body = vec![Bytes::from_owner(Shared(values))];
        if column.optional {
            encodings.push(Encoding::RLE);
            body.insert(0, definition_levels(stored));
        }
        uncompressed_bytes += self.put_page(DATA_PAGE, body, compress, |header| {
            header.nested(5, |page| {
                page.i32(1, stored.rows as i64);
                page.i32(2, encoding.0);
                page.i32(3, Encoding::RLE.0);
                page.i32(4, Encoding::RLE.0);
            });
        })?;

        let end = self.len();
        let is_raw = encoding == Encoding::PLAIN && !compress && stored.nulls.is_none();
        if is_raw && stored.physical.width().is_some() && start == MAGIC.len() {
            self.plain_values_offset = Some(end - value_bytes);
        }
        let codec = if compress { Codec::ZSTD } else { Codec::UNCOMPRESSED };
        Ok(WrittenChunk { column, encodings, codec, start, data_start, end, uncompressed_bytes })
    }

    /// Appends a page, and returns its uncompressed size with its header.
    fn put_page(
        &mut self,
        page_type: i64,
        mut body: Vec<Bytes>,
        compress: bool,
        describe: impl FnOnce(&mut Fields<'_>),
    ) -> Result<usize> {
        let size = |body: &[Bytes]| body.iter().map(Bytes::len).sum::<usize>();
        let uncompressed = size(&body);
        if compress {
            let compressed = match body.as_slice() {
                [whole] => compression::compress(whole)?,
                pieces => compression::compress(&pieces.concat())?,
            };
            body = vec![compressed.into()];
        }
        let mut header = Vec::new();
        Fields::write(&mut header, |fields| {
            fields.i32(1, page_type);
            fields.i32(2, uncompressed as i64);
            fields.i32(3, size(&body) as i64);
            describe(fields);
        });
        let total = header.len() + uncompressed;
        self.parts.push(header.into());
        self.parts.extend(body);
        Ok(total)
    }
}

/// One bit for each row, set unless it is NULL, after the length of their encoding.
fn definition_levels(column: &StoredColumn) -> Bytes {
    let mut runs = Vec::new();
    match &column.nulls {
        Some(nulls) => hybrid::encode_bits(nulls.inner(), &mut runs),
        None => hybrid::encode_set_bits(column.rows, &mut runs),
    }
    [&(runs.len() as u32).to_le_bytes(), runs.as_slice()].concat().into()
}

fn put_footer(footer: &mut Fields<'_>, chunks: &[WrittenChunk<'_>], metadata: &[(&str, String)]) {
    let rows = chunks.first().map_or(0, |chunk| chunk.column.stored.rows);
    let columns = chunks.iter().map(|chunk| Some(chunk.column));
    let root_and_columns: Vec<_> = [None].into_iter().chain(columns).collect();
    footer.i32(1, 2); // The format version.
    footer.nested_list(2, &root_and_columns, |node, column| match column {
        Some(column) => put_schema_node(node, column),
        None => {
            node.i32(3, REQUIRED);
            node.text(4, "schema");
            node.i32(5, chunks.len() as i64);
        }
    });
    footer.i64(3, rows);
    footer.nested_list(4, &[chunks], |group, chunks| {
        group.nested_list(1, chunks, put_chunk_metadata);
        group.i64(2, chunks.iter().map(|chunk| chunk.uncompressed_bytes).sum());
        group.i64(3, rows);
    });
    if !metadata.is_empty() {
        footer.nested_list(5, metadata, |pair, (key, value)| {
            pair.text(1, key);
            pair.text(2, value);
        });
    }
    footer.text(6, "ebbstore");
}

fn put_schema_node(node: &mut Fields<'_>, column: &NamedColumn<'_>) {
    node.i32(1, column.stored.physical.code());
    if let Physical::FixedLenByteArray(width) = column.stored.physical {
        node.i32(2, width as i64);
    }
    node.i32(3, if column.optional { OPTIONAL } else { REQUIRED });
    node.text(4, column.name);
    if let Some(annotation) = column.annotation {
        node.i32(6, annotation as i64);
    }
}

fn put_chunk_metadata(outer: &mut Fields<'_>, chunk: &WrittenChunk<'_>) {
    outer.i64(2, chunk.start);
    outer.nested(3, |fields| {
        fields.i32(1, chunk.column.stored.physical.code());
        fields.i32_list(2, chunk.encodings.iter().map(|encoding| encoding.0));
        fields.text_list(3, &[chunk.column.name]);
        fields.i32(4, chunk.codec.0);
        fields.i64(5, chunk.column.stored.rows);
        fields.i64(6, chunk.uncompressed_bytes);
        fields.i64(7, chunk.end - chunk.start);
        fields.i64(9, chunk.data_start);
        if chunk.start < chunk.data_start {
            fields.i64(11, chunk.start);
        }
    });
}
