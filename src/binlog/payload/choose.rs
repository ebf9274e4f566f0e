//! Choosing a column's encoding and compression from a small sample, and applying them.

use std::ops::Range;

use arrow::array::{Array, BinaryArray};
use arrow::buffer::Buffer;
use arrow::datatypes::ToByteSlice;
use xxhash_rust::xxh3::xxh3_64;

use super::encoding::dictionary::Dictionary;
use super::encoding::{Word, bit_pack, delta, hybrid};
use super::paging::Paging;
use super::stored::{Physical, StoredColumn, Values, cell_bytes, typed};
use super::{Encoding, compression};
use crate::error::Result;
use crate::kernels::{SHORT_CELL_BYTES, append_cell};

/// A sample is this many evenly spaced runs, so that it shows what neighbours have in common.
const SAMPLE_RUNS: usize = 4;
const SAMPLE_RUN_BYTES: usize = 4096;
/// Fewer integers than one packed group are not worth encoding.
const MIN_DELTA_VALUES: usize = bit_pack::GROUP;

/// Reading one row of a column takes its whole dictionary.
const MAX_DICTIONARY_BYTES: usize = 1 << 20;

/// Appends some of a column's values, as a page holds them before it is compressed.
type Encoder<'a> = Box<dyn Fn(Range<usize>, &mut Vec<u8>) + 'a>;

/// How a column's values are encoded and compressed.
pub(super) struct Choice<'a> {
    pub encoding: Encoding,
    /// The PLAIN entries, and their number.
    pub dictionary: Option<(Vec<u8>, usize)>,
    pub encode: Encoder<'a>,
    pub compress: bool,
}

impl<'a> Choice<'a> {
    pub fn for_column(column: &'a StoredColumn, is_optional: bool, paging: Paging) -> Result<Self> {
        // arrow-go 17, which Milvus's import reads with, panics on deltas in an optional column.
        let deltas = (!is_optional).then_some(paging);
        match (&column.values, column.physical) {
            (Values::Fixed(bytes), Physical::Int32) => Self::for_words::<i32>(bytes, deltas),
            (Values::Fixed(bytes), Physical::Int64) => Self::for_words::<i64>(bytes, deltas),
            (Values::Fixed(bytes), Physical::Float) => Self::for_words::<i32>(bytes, None),
            (Values::Fixed(bytes), Physical::Double) => Self::for_words::<i64>(bytes, None),
            // Vectors are searched where they lie, whatever zstd could save.
            (Values::Fixed(bytes), physical) => Ok(Self::fixed(bytes, physical.row_cost(), false)),
            (Values::Cells(cells), _) => Self::for_cells(cells, paging),
            (Values::Bits(bits), _) => {
                let encode = |span: Range<usize>, out: &mut Vec<u8>| {
                    hybrid::put_bitmap(&bits.slice(span.start, span.len()), out);
                };
                Self::plain_if_incompressible(Box::new(encode), bits.len(), bits.len() / 8)
            }
        }
    }

    fn plain(encode: Encoder<'a>, compress: bool) -> Self {
        Self { encoding: Encoding::PLAIN, dictionary: None, encode, compress }
    }

    fn fixed(bytes: &'a Buffer, width: usize, compress: bool) -> Self {
        let encode = move |span: Range<usize>, out: &mut Vec<u8>| {
            out.extend_from_slice(&bytes[span.start * width..span.end * width]);
        };
        Self::plain(Box::new(encode), compress)
    }

    /// `count` values take about `size` bytes.
    fn plain_if_incompressible(encode: Encoder<'a>, count: usize, size: usize) -> Result<Self> {
        let run = (SAMPLE_RUN_BYTES as u64 * count as u64 / size.max(1) as u64) as usize;
        let mut sample = Vec::new();
        sample_runs(count, run.max(1)).for_each(|span| encode(span, &mut sample));
        Ok(Self::plain(encode, Estimate::of_bytes(&sample)?.compresses()))
    }

    /// `deltas` is how they would be laid out, if they may be used.
    fn for_words<T: Word>(bytes: &'a Buffer, deltas: Option<Paging>) -> Result<Self> {
        let words = typed::<T>(bytes);
        let plain = Estimate::of_bytes(bytes)?.of_numbers();
        // A page that is read in runs cannot be compressed.
        let estimate = |paging| Estimate::of(&words, delta::encode, paging == Paging::Whole);
        let deltas = (deltas.filter(|_| words.len() >= MIN_DELTA_VALUES))
            .map(estimate)
            .transpose()?
            // zstd must earn its time against deltas too.
            .filter(|deltas| saves_enough(deltas.size(), bytes.len()))
            .filter(|deltas| !saves_enough(plain.size(), deltas.size()));
        let best = deltas.unwrap_or(plain).size();

        // Below a bit for each value there is nothing left to win.
        if best > words.len() / 8
            && let Some(found) = Dictionary::of(words.len(), |index| words[index], hash_word)
        {
            let entries = found.entries.to_byte_slice().to_vec();
            let (choice, size) = Self::with_dictionary(entries, found)?;
            if size < best && saves_enough(size, bytes.len()) {
                return Ok(choice);
            }
        }
        let Some(deltas) = deltas else {
            return Ok(Self::fixed(bytes, size_of::<T>(), plain.compresses()));
        };
        Ok(Self {
            encoding: Encoding::DELTA_BINARY_PACKED,
            dictionary: None,
            encode: Box::new(move |span, out| delta::encode(&words[span], out)),
            compress: deltas.compresses(),
        })
    }

    fn for_cells(cells: &'a BinaryArray, paging: Paging) -> Result<Self> {
        let is_small = |found: &Dictionary<&[u8]>| {
            let bytes: usize = found.entries.iter().map(|cell| cell.len()).sum();
            paging == Paging::Whole || bytes <= MAX_DICTIONARY_BYTES
        };
        let found = Dictionary::of(cells.len(), |index| cells.value(index), xxh3_64);
        if let Some(found) = found.filter(is_small) {
            let mut entries = Vec::new();
            found.entries.iter().for_each(|cell| put_plain_cell(cell, cell.len(), &mut entries));
            return Ok(Self::with_dictionary(entries, found)?.0);
        }
        let (bytes, offsets) = (cells.value_data(), cells.value_offsets());
        let encode = |span: Range<usize>, out: &mut Vec<u8>| {
            let cell_bytes = (offsets[span.end] - offsets[span.start]) as usize;
            out.reserve(cell_bytes + span.len() * size_of::<u32>() + SHORT_CELL_BYTES);
            for ends in offsets[span.start..=span.end].windows(2) {
                put_plain_cell(&bytes[ends[0] as usize..], (ends[1] - ends[0]) as usize, out);
            }
        };
        let size = cell_bytes(cells) + cells.len() * size_of::<u32>();
        Self::plain_if_incompressible(Box::new(encode), cells.len(), size)
    }

    /// The choice of a dictionary whose PLAIN form is `entries`, and its likely size.
    fn with_dictionary<T>(entries: Vec<u8>, found: Dictionary<T>) -> Result<(Self, usize)> {
        let (count, indices) = (found.entries.len(), found.indices);
        let width = bit_pack::width_of(count as u64 - 1).max(1);
        let encode = move |run: &[u16], out: &mut Vec<u8>| hybrid::encode_indices(run, width, out);
        let estimate = Estimate::of_bytes(&entries)?.plus(Estimate::of(&indices, encode, true)?);
        let choice = Self {
            encoding: Encoding::RLE_DICTIONARY,
            dictionary: Some((entries, count)),
            encode: Box::new(move |span, out| encode(&indices[span], out)),
            compress: estimate.compresses(),
        };
        Ok((choice, estimate.size()))
    }
}

/// Evenly spaced runs of at most `run` of `count` values.
fn sample_runs(count: usize, run: usize) -> impl Iterator<Item = Range<usize>> {
    let part = count.div_ceil(SAMPLE_RUNS).max(run);
    (0..count).step_by(part).map(move |start| {
        let length = part.min(count - start);
        let middle = start + length.saturating_sub(run) / 2;
        middle..middle + run.min(length)
    })
}

/// The likely size of a whole column in some encoding, before and after zstd.
#[derive(Clone, Copy)]
struct Estimate {
    encoded: usize,
    compressed: usize,
}

impl Estimate {
    fn of<T>(
        values: &[T],
        encode: impl Fn(&[T], &mut Vec<u8>),
        may_compress: bool,
    ) -> Result<Self> {
        let run = SAMPLE_RUN_BYTES / size_of::<T>();
        let (mut sample, mut sampled) = (Vec::new(), 0);
        for span in sample_runs(values.len(), run) {
            sampled += span.len();
            encode(&values[span], &mut sample);
        }
        let scale = |bytes| (bytes as u64 * values.len() as u64 / sampled.max(1) as u64) as usize;
        let mut compressed = Vec::new();
        may_compress.then(|| compression::compress(&sample, &mut compressed)).transpose()?;
        let compressed = if may_compress { &compressed } else { &sample };
        Ok(Self { encoded: scale(sample.len()), compressed: scale(compressed.len()) })
    }

    fn of_bytes(bytes: &[u8]) -> Result<Self> {
        Self::of(bytes, |run, sample| sample.extend_from_slice(run), true)
    }

    /// Plain numbers are read ten times as fast without zstd, so it must save them a quarter.
    fn of_numbers(self) -> Self {
        let is_worth_it = self.compressed < self.encoded - self.encoded / 4;
        if is_worth_it { self } else { Self { compressed: self.encoded, ..self } }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            encoded: self.encoded + other.encoded,
            compressed: self.compressed + other.compressed,
        }
    }

    fn compresses(self) -> bool {
        saves_enough(self.compressed, self.encoded)
    }

    fn size(self) -> usize {
        if self.compresses() { self.compressed } else { self.encoded }
    }
}

/// Whether a smaller form is worth the time to decode it: it must save an eighth.
fn saves_enough(smaller: usize, larger: usize) -> bool {
    smaller < larger - larger / 8
}

fn hash_word<T: Word>(word: T) -> u64 {
    let bits = word.sign_extend() as u64;
    (bits ^ bits >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// The cell is given as bytes that start with it, and its length.
#[inline]
fn put_plain_cell(source: &[u8], length: usize, out: &mut Vec<u8>) {
    out.extend_from_slice(&(length as u32).to_le_bytes());
    append_cell(out, source, length);
}
