//! DELTA_BINARY_PACKED: the differences between neighbouring integers, bit-packed in blocks.

use super::Word;
use super::bit_pack::{self, GROUP, Group, group_bytes, width_of};
use crate::binlog::cursor::{Cursor, put_varint, put_zigzag};
use crate::error::{Error, Result};
use crate::kernels::vectorized;

const MINIBLOCKS: usize = 4;
const MAX_BLOCK: usize = 256;

/// 128 and 256 deltas, as Arrow's own writers have.
pub fn block_size<T: Word>() -> usize {
    T::BITS as usize * MINIBLOCKS
}

pub fn encode<T: Word>(values: &[T], out: &mut Vec<u8>) {
    put_header(values, out);
    put_blocks(values, out);
}

pub fn put_header<T: Word>(values: &[T], out: &mut Vec<u8>) {
    put_varint(out, block_size::<T>() as u64);
    put_varint(out, MINIBLOCKS as u64);
    put_varint(out, values.len() as u64);
    put_zigzag(out, values.first().map_or(0, |first| first.sign_extend()));
}

/// Appends the deltas that lead from the first value to the others.
pub fn put_blocks<T: Word>(values: &[T], out: &mut Vec<u8>) {
    vectorized(
        #[inline(always)]
        || put_blocks_inline(values, out),
    );
}

#[inline(always)]
fn put_blocks_inline<T: Word>(values: &[T], out: &mut Vec<u8>) {
    let (block, mut deltas) = (block_size::<T>(), [0; MAX_BLOCK]);
    let later = values.get(1..).unwrap_or_default();
    for (before, after) in values.chunks(block).zip(later.chunks(block)) {
        let mut least = i64::MAX;
        for ((delta, before), after) in deltas.iter_mut().zip(before).zip(after) {
            let difference = after.sign_extend().wrapping_sub(before.sign_extend());
            let wrapped = T::truncate(difference as u64).sign_extend();
            least = least.min(wrapped);
            *delta = wrapped as u64;
        }
        let (used, unused) = deltas.split_at_mut(after.len());
        used.iter_mut().for_each(|delta| *delta = delta.wrapping_sub(least as u64));
        unused.fill(0);
        put_zigzag(out, least);
        put_block(&deltas[..block], out);
    }
}

#[inline(always)]
fn put_block(deltas: &[u64], out: &mut Vec<u8>) {
    let miniblocks = deltas.chunks(deltas.len() / MINIBLOCKS);
    let mut widths = [0; MINIBLOCKS];
    for (width, miniblock) in widths.iter_mut().zip(miniblocks.clone()) {
        *width = width_of(miniblock.iter().fold(0, |bits, delta| bits | delta)) as u8;
    }
    out.extend_from_slice(&widths);
    for (width, miniblock) in widths.into_iter().zip(miniblocks) {
        let groups: &[Group] = miniblock.as_chunks().0;
        groups.iter().for_each(|group| bit_pack::pack(group, width.into(), out));
    }
}

/// Appends the `count` values that `bytes` hold.
pub fn decode<T: Word>(bytes: &[u8], count: usize, out: &mut Vec<T>) -> Result<()> {
    let mut cursor = Cursor::new(bytes);
    let (block, miniblocks, stated) = (cursor.count()?, cursor.count()?, cursor.count()?);
    let first = cursor.zigzag()?;
    let per_miniblock = block.checked_div(miniblocks).unwrap_or(0);
    if per_miniblock == 0 || per_miniblock % GROUP != 0 || block % miniblocks != 0 {
        return Err(Error::corrupt(format!("{block} deltas cannot form {miniblocks} miniblocks")));
    }
    if stated != count {
        return Err(Error::corrupt(format!("it holds {stated} values, not {count}")));
    }
    read_blocks(cursor, (miniblocks, per_miniblock), first, count, out)
}

/// Appends `count` values: `first`, and those that blocks from [`put_blocks`] lead to.
pub fn decode_blocks<T: Word>(
    bytes: &[u8],
    first: i64,
    count: usize,
    out: &mut Vec<T>,
) -> Result<()> {
    read_blocks(Cursor::new(bytes), (MINIBLOCKS, block_size::<T>() / MINIBLOCKS), first, count, out)
}

fn read_blocks<T: Word>(
    mut cursor: Cursor<'_>,
    (miniblocks, per_miniblock): (usize, usize),
    first: i64,
    count: usize,
    out: &mut Vec<T>,
) -> Result<()> {
    let Some(mut left) = count.checked_sub(1) else { return Ok(()) };
    let mut value = first as u64;
    out.push(T::truncate(value));

    while left > 0 {
        let least = cursor.zigzag()? as u64;
        for width in cursor.take(miniblocks)?.iter().map(|width| usize::from(*width)) {
            let mut wanted = left.min(per_miniblock);
            left -= wanted;
            while wanted > 0 {
                if width > 64 {
                    return Err(Error::corrupt(format!("deltas cannot be {width} bits wide")));
                }
                let deltas = bit_pack::unpack(cursor.rest(), width);
                let used = wanted.min(GROUP);
                cursor.take(if used == GROUP {
                    group_bytes(width)
                } else {
                    (used * width).div_ceil(8)
                })?;
                out.extend(deltas[..used].iter().map(|delta| {
                    value = value.wrapping_add(delta.wrapping_add(least));
                    T::truncate(value)
                }));
                wanted -= used;
            }
        }
    }
    Ok(())
}
