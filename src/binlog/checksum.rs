//! The CRC-32 in the descriptor's extras, which covers every byte of the file but its own digits.

use crc32fast::Hasher;

use super::descriptor::{Descriptor, FIXED_BYTES, MAGIC};
use super::header::HeaderLayout;

/// How extras with a checksum start. The digits follow.
pub(super) const PREFIX: &str = r#"{"crc32":""#;
const DIGITS: usize = 8;

/// What a file's own checksum says of it.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Checksum {
    /// The file has none, like every file that Milvus writes.
    Absent,
    /// The file is as it was written.
    Valid,
    /// The file has changed since it was written.
    Wrong,
}

pub(super) fn digits_offset(layout: HeaderLayout) -> usize {
    MAGIC.len() + layout.size() + FIXED_BYTES + PREFIX.len()
}

pub(super) fn verify(file: &[u8], descriptor: &Descriptor, layout: HeaderLayout) -> Checksum {
    if descriptor.extra("crc32").is_none() {
        return Checksum::Absent;
    }
    let around = file.split_at_checked(digits_offset(layout));
    match around.and_then(|(before, rest)| Some((before, rest.split_at_checked(DIGITS)?))) {
        Some((before, (stated, after))) if stated == digits(hash([before, after])).as_bytes() => {
            Checksum::Valid
        }
        _ => Checksum::Wrong,
    }
}

/// Fills in the digits in `head`, which `rest` follows. Returns the CRC-32 of the whole file.
pub(super) fn seal(head: &mut [u8], rest: &Hasher, layout: HeaderLayout) -> u32 {
    let (before, after) = head.split_at_mut(digits_offset(layout));
    let (stated, after) = after.split_at_mut(DIGITS);
    let mut covered = hash([&*before, &*after]);
    covered.combine(rest);
    stated.copy_from_slice(digits(covered).as_bytes());
    let mut whole = hash([&*head]);
    whole.combine(rest);
    whole.finalize()
}

fn hash<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Hasher {
    let mut hasher = Hasher::new();
    pieces.into_iter().for_each(|piece| hasher.update(piece));
    hasher
}

fn digits(hasher: Hasher) -> String {
    format!("{:08x}", hasher.finalize())
}
