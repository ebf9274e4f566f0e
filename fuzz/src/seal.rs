//! Makes checksums right again, so that a mutated input gets past them. Follows `format-spec/`.

use crc32fast::{Hasher, hash};

fn hash_all(pieces: &[&[u8]]) -> u32 {
    let mut hasher = Hasher::new();
    pieces.iter().for_each(|piece| hasher.update(piece));
    hasher.finalize()
}

/// A binlog, whose extras may hold a checksum.
pub fn binlog(file: &[u8]) -> Vec<u8> {
    const NAME: &[u8] = br#"{"crc32":""#;
    let mut file = file.to_vec();
    if let Some(name) = file.windows(NAME.len()).position(|window| window == NAME)
        && let (before, rest) = file.split_at_mut(name + NAME.len())
        && let Some((digits, after)) = rest.split_at_mut_checked(8)
    {
        digits.copy_from_slice(format!("{:08x}", hash_all(&[before, after])).as_bytes());
    }
    file
}

/// A framed protobuf message, such as a manifest.
pub fn message(file: &[u8]) -> Vec<u8> {
    let mut file = file.to_vec();
    if let Some((header, body)) = file.split_at_mut_checked(12) {
        header[8..].copy_from_slice(&hash(body).to_le_bytes());
    }
    file
}

/// The frames of the write-ahead log file with this number, as far as their lengths lead.
pub fn log(number: u64, file: &[u8]) -> Vec<u8> {
    let (mut file, mut offset) = (file.to_vec(), 0);
    while let Some((header, rest)) = file[offset..].split_first_chunk_mut::<48>() {
        let length = u64::from_le_bytes(header.as_chunks().0[1]) as usize;
        let body = rest.get(..length);
        header[40..44].copy_from_slice(&hash(body.unwrap_or_default()).to_le_bytes());
        let place = [number, offset as u64].map(u64::to_le_bytes);
        let checksum = hash_all(&[place.as_flattened(), &header[..44]]);
        header[44..].copy_from_slice(&checksum.to_le_bytes());
        let Some(body) = body else { break };
        offset += header.len() + body.len();
    }
    file
}
