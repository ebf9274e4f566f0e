//! Milvus's bloom filters, bit for bit.

use std::io::Read;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE, Engine};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::binlog::limits::MAX_BLOOM_HASHES;
use crate::error::{Error, Result};
use crate::kernels::vectorized;

const UNSUPPORTED: i64 = 1;
const ALWAYS_TRUE: i64 = 2;
pub(super) const BASIC: i64 = 3;
const BLOCKED: i64 = 4;

const BLOCK_BITS: usize = 512;
/// With six probes, about one absent key in a hundred passes.
const BITS_PER_KEY: usize = 10;
/// A blocked filter makes one probe fewer than this.
const HASHES: u32 = 7;
const RUN: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Bloom {
    AlwaysTrue,
    Basic { bits: u64, hashes: u32, words: Vec<u64> },
    Blocked(BlockedBloom),
}

/// The kind that this crate writes. Clones share their bits.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BlockedBloom {
    hashes: u32,
    blocks: Arc<[Block]>,
}

impl BlockedBloom {
    /// The same for every filter, so one serves to test many.
    #[inline]
    pub fn hash(key: &[u8]) -> u64 {
        xxh3_64(key)
    }

    #[inline]
    pub fn may_contain(&self, hash: u64) -> bool {
        let (block, bits) = blocked_probes(hash, self.blocks.len(), self.hashes);
        let Block(block) = &self.blocks[block];
        // Stopping at the first clear bit would cost a mispredicted branch.
        bits.fold(1, |all, bit| all & block[bit / 64] >> (bit % 64)) == 1
    }
}

/// One cache line.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(align(64))]
struct Block([u64; BLOCK_BITS / 64]);

impl Bloom {
    /// A blocked filter of `count` keys.
    pub fn of(count: usize, keys: impl Iterator<Item: AsRef<[u8]>>) -> Self {
        let block_count = (count * BITS_PER_KEY).div_ceil(BLOCK_BITS).max(1);
        let mut blocks = vec![Block([0; _]); block_count];
        // With a run's hashes known in advance, the processor fetches their blocks in parallel.
        let (mut hashes, mut run) = (keys.map(|key| xxh3_64(key.as_ref())), Vec::new());
        for _ in 0..count.div_ceil(RUN) {
            run.clear();
            run.extend(hashes.by_ref().take(RUN));
            vectorized(
                #[inline(always)]
                || {
                    for &hash in &run {
                        let (block, bits) = blocked_probes(hash, block_count, HASHES);
                        let Block(block) = &mut blocks[block];
                        for bit in bits {
                            block[bit / 64] |= 1 << (bit % 64);
                        }
                    }
                },
            );
        }
        Self::Blocked(BlockedBloom { hashes: HASHES, blocks: blocks.into() })
    }

    #[inline]
    pub fn may_contain(&self, key: &[u8]) -> bool {
        match self {
            Self::AlwaysTrue => true,
            Self::Basic { bits, hashes, words } => basic_probes(key, *bits, *hashes)
                .all(|bit| words[(bit / 64) as usize] >> (bit % 64) & 1 == 1),
            Self::Blocked(filter) => filter.may_contain(BlockedBloom::hash(key)),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::AlwaysTrue => 0,
            Self::Basic { words, .. } => size_of_val(words.as_slice()),
            Self::Blocked(filter) => size_of_val(&*filter.blocks),
        }
    }

    /// The value of `bfType`, and its name.
    pub fn kind(&self) -> (i64, &'static str) {
        match self {
            Self::AlwaysTrue => (ALWAYS_TRUE, "always-true"),
            Self::Basic { .. } => (BASIC, "basic"),
            Self::Blocked(_) => (BLOCKED, "blocked"),
        }
    }

    /// Appends the value of `bf`.
    pub fn write_json(&self, out: &mut String) {
        match self {
            Self::AlwaysTrue => out.push_str("{}"),
            Self::Basic { bits, hashes, words } => {
                out.push_str(&format!(r#"{{"m":{bits},"k":{hashes},"b":""#));
                let words = [bits].into_iter().chain(words).flat_map(|word| word.to_be_bytes());
                BASE64_URL_SAFE.encode_string(words.collect::<Vec<_>>(), out);
                out.push_str("\"}");
            }
            Self::Blocked(BlockedBloom { hashes, blocks }) => {
                out.push_str(&format!(r#"{{"k":{hashes},"b":["#));
                for (index, Block(block)) in blocks.iter().enumerate() {
                    out.push_str(if index == 0 { "\"" } else { ",\"" });
                    BASE64_URL_SAFE.encode_string(block.map(u64::to_le_bytes).as_flattened(), out);
                    out.push('"');
                }
                out.push_str("]}");
            }
        }
    }

    /// Reads the value of `bf`, given that of `bfType`.
    pub fn from_json(kind: i64, json: &str) -> Result<Self> {
        match kind {
            UNSUPPORTED | ALWAYS_TRUE => Ok(Self::AlwaysTrue),
            BASIC => Self::basic_from_json(json),
            BLOCKED => Self::blocked_from_json(json),
            _ => Err(Error::unsupported(format!("unknown bfType {kind}"))),
        }
    }

    fn basic_from_json(json: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Basic<'a> {
            m: u64,
            k: u32,
            b: &'a str,
        }
        let Basic { m: bits, k, b } = serde_json::from_str(json).map_err(Error::corrupt)?;
        let bytes = BASE64_URL_SAFE.decode(b).map_err(Error::corrupt)?;
        match bytes.as_chunks() {
            ([length, words @ ..], [])
                if bits > 0
                    && u64::from_be_bytes(*length) == bits
                    && words.len() as u64 == bits.div_ceil(64) =>
            {
                let words = words.iter().copied().map(u64::from_be_bytes).collect();
                Ok(Self::Basic { bits, hashes: checked_hashes(k)?, words })
            }
            _ => Err(Error::corrupt(format!("it does not hold the {bits} bits that it states"))),
        }
    }

    fn blocked_from_json(json: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Blocked<'a> {
            k: u32,
            #[serde(borrow)]
            b: Vec<&'a str>,
        }
        let Blocked { k, b } = serde_json::from_str(json).map_err(Error::corrupt)?;
        let decode = |text: &&str| {
            let mut words = [[0; 8]; _];
            match BASE64_URL_SAFE.decode_slice(text, words.as_flattened_mut()) {
                Ok(size) if size == size_of::<Block>() => Ok(Block(words.map(u64::from_le_bytes))),
                _ => Err(Error::corrupt("a block is not 64 bytes in base64")),
            }
        };
        let blocks = b.iter().map(decode).collect::<Result<Arc<[_]>>>()?;
        if blocks.is_empty() {
            return Err(Error::corrupt("it has no blocks"));
        }
        Ok(Self::Blocked(BlockedBloom { hashes: checked_hashes(k)?, blocks }))
    }
}

fn checked_hashes(hashes: u32) -> Result<u32> {
    if (1..=MAX_BLOOM_HASHES).contains(&hashes) {
        return Ok(hashes);
    }
    Err(Error::corrupt(format!("k is {hashes}, outside 1 to {MAX_BLOOM_HASHES}")))
}

/// The block of a key with this hash, and its bits within that.
#[inline]
fn blocked_probes(hash: u64, blocks: usize, hashes: u32) -> (usize, impl Iterator<Item = usize>) {
    let (mut high, mut low) = ((hash >> 32) as u32, hash as u32);
    let block = (u64::from(low) * u64::from(blocks as u32)) >> 32;
    let bits = (1..hashes).map(move |round| {
        high = high.wrapping_add(low);
        low = low.wrapping_add(round);
        high as usize % BLOCK_BITS
    });
    (block as usize, bits)
}

fn basic_probes(key: &[u8], bits: u64, hashes: u32) -> impl Iterator<Item = u64> {
    let (bases, steps) = (murmur(key), murmur(key.chain([1].as_slice())));
    (0..hashes as usize).map(move |round| {
        let step = steps[usize::from(matches!(round % 4, 1 | 2))];
        bases[round % 2].wrapping_add(step.wrapping_mul(round as u64)) % bits
    })
}

fn murmur(mut bytes: impl Read) -> [u64; 2] {
    // Reading from memory cannot fail.
    let hash = murmur3::murmur3_x64_128(&mut bytes, 0).unwrap_or_default();
    [hash as u64, (hash >> 64) as u64]
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: [u8; 8] = 1_i64.to_le_bytes();

    #[test]
    fn blocked_probes_are_those_of_milvus() {
        assert_eq!(xxh3_64(&ONE), 0x2FBC_5935_64DB_792E);
        let mut bits: Vec<_> = blocked_probes(xxh3_64(&ONE), 1, 4).1.collect();
        bits.sort_unstable();
        assert_eq!(bits, [99, 195, 402]);
    }

    #[test]
    fn basic_probes_are_those_of_milvus() {
        let word = basic_probes(&ONE, 64, 3).fold(0, |word, bit| word | 1 << bit);
        let mut json = String::new();
        Bloom::Basic { bits: 64, hashes: 3, words: vec![word] }.write_json(&mut json);
        assert_eq!(json, r#"{"m":64,"k":3,"b":"AAAAAAAAAEAQQAAAAAAEAA=="}"#);
    }
}
