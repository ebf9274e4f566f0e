//! The page directory: where each page of a column lies, with its rows and its checksum.
//!
//! It stands between the last page and the Parquet footer, where other readers never look.

use std::ops::Range;

use arrow::array::Array;

use super::Codec;
use super::stored::{Physical, StoredColumn, Values, typed};
use crate::binlog::cursor::Cursor;
use crate::error::{Error, Result};

/// The key in the footer's metadata whose value is the directory's size.
pub(super) const SIZE_KEY: &str = "ebbstore.directory";

const OPTIONAL: u8 = 1;
const COMPRESSED: u8 = 2;
const RAW: u8 = 4;
const DELTA_RUNS: u8 = 8;

/// Where a directory lies in its file, and its checksum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DirectoryInfo {
    pub offset: u32,
    pub size: u32,
    pub crc32: u32,
}

impl DirectoryInfo {
    /// A binlog is smaller than 2 GiB.
    pub(super) fn new(offset: usize, bytes: &[u8]) -> Self {
        Self { offset: offset as u32, size: bytes.len() as u32, crc32: crc32fast::hash(bytes) }
    }
}

/// A page with its header, or a part of the only page. It starts where the one before it ends.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::binlog) struct Entry {
    pub end_row: u32,
    pub end_byte: u32,
    pub crc32: u32,
}

/// For each page of sorted keys but the first: a value that no earlier key exceeds, and that no
/// key from there on is below.
#[derive(Debug, Default, PartialEq)]
pub(in crate::binlog) enum Fences {
    #[default]
    None,
    Int(Vec<i64>),
    Text(Vec<Box<[u8]>>),
}

/// What the entries of a directory are.
#[derive(Debug, PartialEq)]
pub(in crate::binlog) enum Layout {
    Pages,
    /// Blocks of bare values within one page.
    Raw,
    /// Runs within one page of deltas, with the first value of each.
    DeltaRuns(Vec<i64>),
}

#[derive(Debug)]
pub(in crate::binlog) struct Directory {
    pub physical: Physical,
    pub optional: bool,
    pub(super) codec: Codec,
    pub layout: Layout,
    /// The dictionary page, which has no rows and may have no bytes, and then the data pages.
    pub entries: Vec<Entry>,
    pub fences: Fences,
}

impl Directory {
    pub fn encode(&self) -> Vec<u8> {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let flags = flag(self.optional, OPTIONAL)
            | flag(self.codec == Codec::ZSTD, COMPRESSED)
            | flag(self.layout == Layout::Raw, RAW)
            | flag(matches!(self.layout, Layout::DeltaRuns(_)), DELTA_RUNS);
        let mut out = vec![self.physical.code() as u8, flags];
        out.extend((self.physical.width().unwrap_or(0) as u32).to_le_bytes());
        out.extend((self.entries.len() as u32).to_le_bytes());
        for Entry { end_row, end_byte, crc32 } in &self.entries {
            out.extend([end_row, end_byte, crc32].map(|word| word.to_le_bytes()).as_flattened());
        }
        if let Layout::DeltaRuns(first_values) = &self.layout {
            out.extend(first_values.iter().flat_map(|value| value.to_le_bytes()));
        }
        match &self.fences {
            Fences::None => {}
            Fences::Int(fences) => out.extend(fences.iter().flat_map(|fence| fence.to_le_bytes())),
            Fences::Text(fences) => fences.iter().for_each(|fence| {
                out.extend((fence.len() as u32).to_le_bytes());
                out.extend_from_slice(fence);
            }),
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut cursor = Cursor::new(bytes);
        let [code, flags] = cursor.array()?;
        let (width, count) = (word(&mut cursor)? as usize, word(&mut cursor)? as usize);
        let physical = Physical::from_code(code.into(), width)
            .ok_or_else(|| Error::corrupt("it has an unknown type"))?;
        let words = cursor.take(count.saturating_mul(size_of::<Entry>()))?.as_chunks().0;
        let entries = words.as_chunks().0.iter().map(|words| {
            let [end_row, end_byte, crc32] = words.map(u32::from_le_bytes);
            Entry { end_row, end_byte, crc32 }
        });
        let entries: Vec<_> = entries.collect();
        let ascend = |a: &Entry, b: &Entry| a.end_row < b.end_row && a.end_byte < b.end_byte;
        if count < 2 || entries[0].end_row != 0 || !entries.is_sorted_by(ascend) {
            return Err(Error::corrupt("its pages are out of order"));
        }
        let layout = match (flags & !(OPTIONAL | COMPRESSED), physical) {
            (0, _) => Layout::Pages,
            (RAW, _) if physical.width().is_some() => Layout::Raw,
            (DELTA_RUNS, Physical::Int32 | Physical::Int64) => {
                Layout::DeltaRuns((1..count).map(|_| cursor.i64()).collect::<Result<_>>()?)
            }
            _ => return Err(Error::corrupt("its flags do not fit its type")),
        };
        let fences = match physical {
            _ if cursor.is_empty() => Fences::None,
            Physical::Int64 => {
                Fences::Int((2..count).map(|_| cursor.i64()).collect::<Result<_>>()?)
            }
            _ => {
                let fences = (2..count).map(|_| cursor.u32_prefixed().map(Box::from));
                Fences::Text(fences.collect::<Result<_>>()?)
            }
        };
        let codec = if flags & COMPRESSED == 0 { Codec::UNCOMPRESSED } else { Codec::ZSTD };
        Ok(Self { physical, optional: flags & OPTIONAL != 0, codec, layout, entries, fences })
    }
}

fn word(cursor: &mut Cursor<'_>) -> Result<u32> {
    cursor.array().map(u32::from_le_bytes)
}

impl Fences {
    /// Those of sorted keys, whose pages after the first start at these rows.
    pub fn of(keys: &StoredColumn, starts: impl ExactSizeIterator<Item = usize>) -> Self {
        match (&keys.values, keys.physical) {
            _ if starts.len() == 0 || keys.nulls.is_some() => Self::None,
            (Values::Fixed(bytes), Physical::Int64) => {
                let keys = typed::<i64>(bytes);
                Self::Int(starts.map(|row| keys[row]).collect())
            }
            (Values::Cells(cells), _) if !cells.is_empty() => {
                let shortest = |row: usize| {
                    let (before, first) = (cells.value(row - 1), cells.value(row));
                    let shared = before.iter().zip(first).take_while(|(a, b)| a == b).count();
                    first[..first.len().min(shared + 1)].into()
                };
                Self::Text(starts.map(shortest).collect())
            }
            _ => Self::None,
        }
    }

    /// Those of some pages that may hold an Int64 key.
    pub fn around_int(&self, key: i64, pages: usize) -> Range<usize> {
        let Self::Int(fences) = self else { return 0..pages };
        around(fences, |fence| fence.cmp(&key))
    }

    /// Those of some pages that may hold a VarChar key.
    pub fn around_text(&self, key: &str, pages: usize) -> Range<usize> {
        let Self::Text(fences) = self else { return 0..pages };
        around(fences, |fence| (**fence).cmp(key.as_bytes()))
    }
}

/// A key's rows can go on over several pages, whose fences then equal it.
fn around<T>(fences: &[T], against_key: impl Fn(&T) -> std::cmp::Ordering) -> Range<usize> {
    let first = fences.partition_point(|fence| against_key(fence).is_lt());
    let equal = fences[first..].iter().take_while(|fence| against_key(fence).is_eq()).count();
    first..first + equal + 1
}
