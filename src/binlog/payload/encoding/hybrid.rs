//! The hybrid of repeated and bit-packed runs, which holds levels and dictionary indices.

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use arrow::util::bit_chunk_iterator::UnalignedBitChunk;

use super::bit_pack::{self, GROUP, group_bytes};
use crate::binlog::cursor::{Cursor, put_varint};
use crate::error::{Error, Result};

const MAX_WIDTH: usize = 32;

enum Run<'a> {
    Repeated(u64),
    /// The run's bytes, and whatever follows them.
    Packed(&'a [u8]),
}

/// Calls `visit` with each run and its length, until they add up to `count`.
fn for_each_run(
    bytes: &[u8],
    width: usize,
    mut count: usize,
    mut visit: impl FnMut(Run<'_>, usize) -> Result<()>,
) -> Result<()> {
    let mut cursor = Cursor::new(bytes);
    while count > 0 {
        let header = cursor.count()?;
        let (run, length) = if header & 1 == 1 {
            let length = (header >> 1).saturating_mul(8).min(count);
            let run = Run::Packed(cursor.rest());
            cursor.take(length.saturating_mul(width).div_ceil(8))?;
            (run, length)
        } else {
            let value = cursor.take(width.div_ceil(8))?;
            let value = value.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte));
            (Run::Repeated(value), (header >> 1).min(count))
        };
        visit(run, length)?;
        count -= length;
    }
    Ok(())
}

/// Appends `count` one-bit values, and returns how many of them are set.
pub fn decode_bits(bytes: &[u8], count: usize, out: &mut BooleanBufferBuilder) -> Result<usize> {
    let start = out.len();
    for_each_run(bytes, 1, count, |run, length| {
        match run {
            Run::Repeated(value @ (0 | 1)) => out.append_n(length, value == 1),
            Run::Repeated(value) => return Err(Error::corrupt(format!("{value} is not a bit"))),
            Run::Packed(bits) => out.append_packed_range(0..length, bits),
        }
        Ok(())
    })?;
    let appended = UnalignedBitChunk::new(out.as_slice(), start, count);
    Ok(appended.count_ones())
}

/// Whether `bytes` hold `count` set bits as repeated runs.
pub fn is_run_of_set_bits(bytes: &[u8], count: usize) -> bool {
    let mut all_set = true;
    let walk = for_each_run(bytes, 1, count, |run, _| {
        all_set &= matches!(run, Run::Repeated(1));
        Ok(())
    });
    walk.is_ok() && all_set
}

/// Calls `visit` with a page's `count` dictionary indices, a few at a time. Each is below `entries`.
pub fn decode_indices(
    bytes: &[u8],
    count: usize,
    entries: usize,
    mut visit: impl FnMut(&[u64]) -> Result<()>,
) -> Result<()> {
    let mut cursor = Cursor::new(bytes);
    let width = usize::from(cursor.u8()?);
    if width > MAX_WIDTH {
        return Err(Error::corrupt(format!("indices cannot be {width} bits wide")));
    }
    for_each_run(cursor.rest(), width, count, |run, length| {
        for (group, first) in (0..length).step_by(GROUP).enumerate() {
            let indices = match run {
                Run::Repeated(index) => [index; GROUP],
                Run::Packed(bytes) => bit_pack::unpack(&bytes[group * group_bytes(width)..], width),
            };
            let indices = &indices[..GROUP.min(length - first)];
            // Without a branch for each index, this compiles to vector instructions.
            let last = (entries as u64).wrapping_sub(1);
            if indices.iter().fold(0, |signs, index| signs | last.wrapping_sub(*index)) >> 63 == 1 {
                return Err(Error::corrupt(format!(
                    "an index passes the {entries} dictionary entries"
                )));
            }
            visit(indices)?;
        }
        Ok(())
    })
}

/// Appends the same one-bit value `count` times.
pub fn encode_same_bits(is_set: bool, count: usize, out: &mut Vec<u8>) {
    put_repeated(is_set.into(), count, 1, out);
}

/// Appends one-bit values as a single packed run.
pub fn encode_bits(bits: &BooleanBuffer, out: &mut Vec<u8>) {
    put_varint(out, (bits.len().div_ceil(8) as u64) << 1 | 1);
    put_bitmap(bits, out);
}

/// Appends bits, lowest first, and zeros up to a whole byte.
pub fn put_bitmap(bits: &BooleanBuffer, out: &mut Vec<u8>) {
    let end = out.len() + bits.len().div_ceil(8);
    out.extend(bits.bit_chunks().iter_padded().flat_map(u64::to_le_bytes));
    out.truncate(end);
}

/// Appends a page's dictionary indices, each of at most `width` bits.
pub fn encode_indices(indices: &[u16], width: usize, out: &mut Vec<u8>) {
    out.push(width as u8);
    let uniform =
        |group: &[u16]| group.iter().fold(0, |bits, index| bits | (index ^ group[0])) == 0;
    let mut rest = indices;
    while let Some(&first) = rest.first() {
        let groups = || rest.chunks(GROUP);
        let repeated = groups().take_while(|group| group[0] == first && uniform(group)).count();
        let length = match repeated {
            0 => groups().take_while(|group| !uniform(group)).count(),
            _ => repeated,
        };
        let run;
        (run, rest) = rest.split_at(rest.len().min(length * GROUP));
        match repeated {
            0 => put_packed(run, width, out),
            _ => put_repeated(first, run.len(), width, out),
        }
    }
}

fn put_repeated(value: u16, count: usize, width: usize, out: &mut Vec<u8>) {
    put_varint(out, (count as u64) << 1);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8)]);
}

fn put_packed(values: &[u16], width: usize, out: &mut Vec<u8>) {
    let eights = values.len().div_ceil(8);
    put_varint(out, (eights as u64) << 1 | 1);
    let end = out.len() + eights * width;
    for values in values.chunks(GROUP) {
        let mut group = [0; GROUP];
        group.iter_mut().zip(values).for_each(|(wide, value)| *wide = u64::from(*value));
        bit_pack::pack(&group, width, out);
    }
    out.truncate(end);
}
