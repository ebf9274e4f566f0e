//! Writing a Parquet file of one row group.

use arrow::buffer::Buffer;
use bytes::Bytes;
use crc32fast::Hasher;

use super::choose::Choice;
use super::delta_runs::DeltaRuns;
use super::directory::{Directory, DirectoryInfo, Entry, Fences, Layout, SIZE_KEY};
use super::footer::{Annotation, OPTIONAL, REQUIRED};
use super::page_writer::{PageWriter, data_page_header, put_definition_levels};
use super::paging::{Cut, Paging};
use super::stored::{Physical, StoredColumn, Values};
use super::thrift::Fields;
use super::{Codec, Encoding, MAGIC};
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
    /// Where the page directory lies within it.
    pub directory: Option<DirectoryInfo>,
    /// The checksum of the parts.
    pub hasher: Hasher,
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
    /// Encodes columns of equal length as a page each, with key-value `metadata` in the footer.
    pub fn write(columns: &[NamedColumn<'_>], metadata: &[(&str, String)]) -> Result<Self> {
        let mut payload = Self::of(Bytes::from_static(MAGIC));
        let chunks = columns.iter().map(|column| Ok(payload.put_chunk(column, Paging::Whole)?.0));
        let chunks = chunks.collect::<Result<Vec<_>>>()?;
        Ok(payload.finish(&chunks, metadata))
    }

    /// Encodes one column. Unless it is to be whole, a directory follows its pages.
    pub fn write_paged(
        column: &NamedColumn<'_>,
        paging: Paging,
        metadata: &[(&str, String)],
    ) -> Result<Self> {
        if paging == Paging::Whole || column.stored.rows == 0 {
            return Self::write(std::slice::from_ref(column), metadata);
        }
        let mut payload = Self::of(Bytes::from_static(MAGIC));
        let (chunk, mut directory) = payload.put_chunk(column, paging)?;
        if paging == Paging::ByKey {
            let ends = &directory.entries[1..directory.entries.len() - 1];
            directory.fences = Fences::of(column.stored, ends.iter().map(|e| e.end_row as usize));
        }
        let directory = directory.encode();
        payload.directory = Some(DirectoryInfo::new(payload.len(), &directory));
        let metadata = [metadata, &[(SIZE_KEY, directory.len().to_string())]].concat();
        payload.push(directory.into());
        Ok(payload.finish(&[chunk], &metadata))
    }

    /// A payload that is, or starts with, these bytes.
    pub fn of(bytes: Bytes) -> Self {
        let mut payload = Self::default();
        payload.push(bytes);
        payload
    }

    pub fn len(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }

    fn push(&mut self, part: Bytes) {
        self.hasher.update(&part);
        self.parts.push(part);
    }

    fn finish(mut self, chunks: &[WrittenChunk<'_>], metadata: &[(&str, String)]) -> Self {
        let mut footer = Vec::new();
        Fields::write(&mut footer, |fields| put_footer(fields, chunks, metadata));
        footer.extend((footer.len() as u32).to_le_bytes());
        footer.extend(MAGIC);
        self.push(footer.into());
        self
    }

    fn put_chunk<'a>(
        &mut self,
        column: &'a NamedColumn<'a>,
        paging: Paging,
    ) -> Result<(WrittenChunk<'a>, Directory)> {
        let NamedColumn { stored, optional, .. } = *column;
        let choice = Choice::for_column(stored, optional, paging)?;
        let mut encodings = vec![choice.encoding];
        encodings.extend(choice.dictionary.as_ref().map(|_| Encoding::PLAIN));
        encodings.extend(optional.then_some(Encoding::RLE));
        let cuts = match paging {
            Paging::Whole => vec![Cut::whole(stored)],
            Paging::ByRow | Paging::ByKey => Cut::small(stored, choice.dictionary.is_some()),
        };
        let is_bare = choice.encoding == Encoding::PLAIN && !choice.compress;
        let has_runs = choice.encoding == Encoding::DELTA_BINARY_PACKED && paging != Paging::Whole;
        let start = self.len();
        let (layout, entries, uncompressed_bytes) = match &stored.values {
            Values::Fixed(values) if is_bare && stored.nulls.is_none() => {
                (Layout::Raw, self.put_raw(column, values, &cuts), self.len() - start)
            }
            Values::Fixed(values) if has_runs => {
                let runs = DeltaRuns::write(stored.physical, values, &cuts);
                self.push(runs.page_header.into());
                self.push(runs.body.into());
                (Layout::DeltaRuns(runs.first_values), runs.entries, self.len() - start)
            }
            _ => {
                let pages = PageWriter::write(stored, optional, &choice, &cuts)?;
                self.push(pages.bytes.into());
                (Layout::Pages, pages.entries, pages.uncompressed_bytes)
            }
        };
        let (data_start, end) = (start + entries[0].end_byte as usize, self.len());
        let codec = if choice.compress { Codec::ZSTD } else { Codec::UNCOMPRESSED };
        let (physical, fences) = (stored.physical, Fences::None);
        Ok((
            WrittenChunk { column, encodings, codec, start, data_start, end, uncompressed_bytes },
            Directory { physical, optional, codec, layout, entries, fences },
        ))
    }

    /// Appends values as one page, without a copy, and returns an entry for each block of them.
    fn put_raw(&mut self, column: &NamedColumn<'_>, values: &Buffer, blocks: &[Cut]) -> Vec<Entry> {
        let (stored, is_first) = (column.stored, self.len() == MAGIC.len());
        let (mut head, mut levels) = (Vec::new(), Vec::new());
        if column.optional {
            put_definition_levels(stored, 0..stored.rows, &mut levels);
        }
        let size = levels.len() + values.len();
        data_page_header(stored.rows, Encoding::PLAIN, (size, size), &mut head);
        head.extend(levels);
        self.push(head.into());
        if is_first {
            self.plain_values_offset = Some(self.len());
        }
        self.parts.push(Bytes::from_owner(Shared(values.clone())));
        let (width, mut entries) = (stored.physical.row_cost(), vec![Entry::default()]);
        for Cut { rows, .. } in blocks {
            // The file's checksum is made from those of the blocks, to read the values only once.
            let mut block = Hasher::new();
            block.update(&values[rows.start * width..rows.end * width]);
            self.hasher.combine(&block);
            let (end_row, end_byte) = (rows.end as u32, (rows.end * width) as u32);
            entries.push(Entry { end_row, end_byte, crc32: block.finalize() });
        }
        entries
    }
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
