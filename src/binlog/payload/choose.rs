//! Choosing a column's encoding and compression from a small sample, and applying them.

use arrow::array::{Array, BinaryArray};
use arrow::buffer::Buffer;
use arrow::datatypes::ToByteSlice;
use xxhash_rust::xxh3::xxh3_64;

use super::encoding::dictionary::Dictionary;
use super::encoding::{Word, bit_pack, delta, hybrid};
use super::stored::{Physical, StoredColumn, Values, cell_bytes, typed};
use super::{Encoding, compression};
use crate::error::Result;
use crate::kernels::{SHORT_CELL_BYTES, append_cell};

/// A sample is this many evenly spaced runs, so that it shows what neighbours have in common.
const SAMPLE_RUNS: usize = 4;
const SAMPLE_RUN_BYTES: usize = 4096;
/// Fewer integers than one packed group are not worth encoding.
const MIN_DELTA_VALUES: usize = bit_pack::GROUP;

/// A column's values, encoded but not yet compressed.
pub(super) struct Choice {
    pub encoding: Encoding,
    /// The PLAIN entries, and their number.
    pub dictionary: Option<(Vec<u8>, usize)>,
    pub values: Buffer,
    pub compress: bool,
}

impl Choice {
    pub fn for_column(column: &StoredColumn, is_optional: bool) -> Result<Self> {
        // arrow-go 17, which Milvus's import reads with, panics on deltas in an optional column.
        let use_deltas = !is_optional;
        match (&column.values, column.physical) {
            (Values::Fixed(bytes), Physical::Int32) => Self::for_words::<i32>(bytes, use_deltas),
            (Values::Fixed(bytes), Physical::Int64) => Self::for_words::<i64>(bytes, use_deltas),
            (Values::Fixed(bytes), Physical::Float) => Self::for_words::<i32>(bytes, false),
            (Values::Fixed(bytes), Physical::Double) => Self::for_words::<i64>(bytes, false),
            // Vectors are searched where they lie, whatever zstd could save.
            (Values::Fixed(bytes), _) => Ok(Self::plain(bytes.clone(), false)),
            (Values::Cells(cells), _) => Self::for_cells(cells),
            (Values::Bits(bits), _) => {
                let mut bytes = Vec::new();
                hybrid::put_bitmap(bits, &mut bytes);
                Self::plain_if_incompressible(bytes)
            }
        }
    }

    fn plain(values: Buffer, compress: bool) -> Self {
        Self { encoding: Encoding::PLAIN, dictionary: None, values, compress }
    }

    fn plain_if_incompressible(bytes: Vec<u8>) -> Result<Self> {
        let compress = Estimate::of_bytes(&bytes)?.compresses();
        Ok(Self::plain(Buffer::from_vec(bytes), compress))
    }

    fn for_words<T: Word>(bytes: &Buffer, use_deltas: bool) -> Result<Self> {
        let words = typed::<T>(bytes);
        let plain = Estimate::of_bytes(bytes)?;
        let deltas = (use_deltas && words.len() >= MIN_DELTA_VALUES)
            .then(|| Estimate::of(&words, delta::encode))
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
            let (choice, size) = Self::with_dictionary(entries, &found)?;
            if size < best && saves_enough(size, bytes.len()) {
                return Ok(choice);
            }
        }
        let Some(deltas) = deltas else {
            return Ok(Self::plain(bytes.clone(), plain.compresses()));
        };
        let mut values = Vec::with_capacity(deltas.encoded + deltas.encoded / 8);
        delta::encode(&words, &mut values);
        Ok(Self {
            encoding: Encoding::DELTA_BINARY_PACKED,
            dictionary: None,
            values: Buffer::from_vec(values),
            compress: deltas.compresses(),
        })
    }

    fn for_cells(cells: &BinaryArray) -> Result<Self> {
        if let Some(found) = Dictionary::of(cells.len(), |index| cells.value(index), xxh3_64) {
            let entries = plain_cells(found.entries.iter().map(|cell| (*cell, cell.len())), 0);
            return Ok(Self::with_dictionary(entries, &found)?.0);
        }
        let size = cell_bytes(cells) + cells.len() * size_of::<u32>();
        let (bytes, offsets) = (cells.value_data(), cells.value_offsets());
        let cells = offsets
            .windows(2)
            .map(|ends| (&bytes[ends[0] as usize..], (ends[1] - ends[0]) as usize));
        Self::plain_if_incompressible(plain_cells(cells, size))
    }

    /// The choice of a dictionary whose PLAIN form is `entries`, and its likely size.
    fn with_dictionary<T>(entries: Vec<u8>, found: &Dictionary<T>) -> Result<(Self, usize)> {
        let width = bit_pack::width_of(found.entries.len() as u64 - 1).max(1);
        let mut indices = Vec::with_capacity(found.indices.len() * width / 8 + 64);
        hybrid::encode_indices(&found.indices, width, &mut indices);
        let estimate = Estimate::of_bytes(&entries)?.plus(Estimate::of_bytes(&indices)?);
        let choice = Self {
            encoding: Encoding::RLE_DICTIONARY,
            dictionary: Some((entries, found.entries.len())),
            values: Buffer::from_vec(indices),
            compress: estimate.compresses(),
        };
        Ok((choice, estimate.size()))
    }
}

/// The likely size of a whole column in some encoding, before and after zstd.
#[derive(Clone, Copy)]
struct Estimate {
    encoded: usize,
    compressed: usize,
}

impl Estimate {
    fn of<T>(values: &[T], encode: impl Fn(&[T], &mut Vec<u8>)) -> Result<Self> {
        let run = SAMPLE_RUN_BYTES / size_of::<T>();
        let (mut sample, mut sampled) = (Vec::new(), 0);
        for part in values.chunks(values.len().div_ceil(SAMPLE_RUNS).max(run)) {
            let middle = part.len().saturating_sub(run) / 2;
            let values = &part[middle..part.len().min(middle + run)];
            encode(values, &mut sample);
            sampled += values.len();
        }
        let scale = |bytes| (bytes as u64 * values.len() as u64 / sampled.max(1) as u64) as usize;
        let compressed = compression::compress(&sample)?.len();
        Ok(Self { encoded: scale(sample.len()), compressed: scale(compressed) })
    }

    fn of_bytes(bytes: &[u8]) -> Result<Self> {
        Self::of(bytes, |run, sample| sample.extend_from_slice(run))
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

/// Each cell is given as bytes that start with it, and its length.
fn plain_cells<'a>(cells: impl Iterator<Item = (&'a [u8], usize)>, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(capacity + SHORT_CELL_BYTES);
    for (source, length) in cells {
        bytes.extend_from_slice(&(length as u32).to_le_bytes());
        append_cell(&mut bytes, source, length);
    }
    bytes
}
