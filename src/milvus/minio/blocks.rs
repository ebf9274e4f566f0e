//! How MinIO frames data: in blocks of one size, the last shorter, each after its own hash.

use highway::{HighwayHash, HighwayHasher, Key};

use crate::error::{Error, Result};

const HASH_BYTES: usize = 32;
/// The hashes find damage, not forgery, so every MinIO uses this key.
const HASH_KEY: Key = Key([
    0xcd8a_238e_fa34_e74b,
    0x5285_96bb_e683_3e26,
    0x1444_9fa3_5d93_0f04,
    0xa036_de22_139d_e097,
]);

/// Checks the blocks of a part with `size` bytes of data, and appends that data to `out`.
pub(crate) fn unframe(framed: &[u8], size: u64, block_size: u32, out: &mut Vec<u8>) -> Result<()> {
    let blocks = size.div_ceil(block_size.max(1).into());
    let expected = blocks.saturating_mul(HASH_BYTES as u64).saturating_add(size);
    if framed.len() as u64 != expected {
        let cause = format!("the data has {} bytes, but xl.meta says {expected}", framed.len());
        return Err(Error::corrupt(cause));
    }
    out.reserve(framed.len());
    let frames = framed.chunks(HASH_BYTES.saturating_add(block_size as usize));
    for (number, frame) in frames.enumerate() {
        match frame.split_first_chunk() {
            Some((stated, block)) if *stated == hash(block) => out.extend_from_slice(block),
            _ => return Err(Error::corrupt(format!("block {number} does not match its hash"))),
        }
    }
    Ok(())
}

fn hash(block: &[u8]) -> [u8; HASH_BYTES] {
    let words = HighwayHasher::new(HASH_KEY).hash256(block).map(u64::to_le_bytes);
    words.as_flattened().try_into().unwrap_or_default()
}
