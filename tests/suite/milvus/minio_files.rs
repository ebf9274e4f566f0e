//! The files that MinIO keeps for an object, made from the description of its format.

use highway::{HighwayHash, HighwayHasher, Key};
use rmpv::Value;

const HASH_KEY: &str = "4be734fa8e238acd263e83e6bb968552040f935da39f441497e09d1322de36a0";
pub const DATA_FOLDER: &str = "abababab-abab-abab-abab-abababababab";

pub struct Object<'a> {
    /// One part is kept inline, unless `is_inline` is unset.
    pub parts: Vec<&'a [u8]>,
    pub is_inline: bool,
    pub block_size: usize,
    /// Members of the object's description that replace the usual ones.
    pub overrides: Vec<(&'static str, Value)>,
    /// The flags and type of any versions newer than the object.
    pub newer: Vec<(u8, u8)>,
}

impl<'a> Object<'a> {
    pub fn inline(content: &'a [u8]) -> Self {
        Self { is_inline: true, ..Self::in_parts(vec![content], 1 << 20) }
    }

    pub fn in_parts(parts: Vec<&'a [u8]>, block_size: usize) -> Self {
        Self { parts, is_inline: false, block_size, overrides: Vec::new(), newer: Vec::new() }
    }

    /// The path within the object's folder, and the content, of each file. `xl.meta` is first.
    pub fn files(&self) -> Vec<(String, Vec<u8>)> {
        let mut versions = encode(&[3.into(), 3.into(), (self.newer.len() + 1).into()]);
        for (flags, kind) in self.newer.iter().copied().chain([(2, 1)]) {
            let header = [zeros(16), 9.into(), zeros(4), kind.into(), flags.into(), 0.into()];
            let body = map(vec![("Type", kind.into()), ("V2Obj", self.description())]);
            let halves = [Value::Array(header.into()), body].map(|half| encode(&[half]).into());
            versions.extend(encode(&halves));
        }
        let mut meta =
            [b"XL2 \x01\0\x03\0\xC6", &(versions.len() as u32).to_be_bytes()[..]].concat();
        meta.extend(versions);
        meta.extend([0xCE, 0, 0, 0, 0]);
        let mut files = vec![("xl.meta".to_owned(), seal(&meta))];
        for (part, number) in self.parts.iter().zip(1..) {
            let framed = frame(part, self.block_size);
            match self.is_inline {
                true => files[0].1.extend(encode(&[1.into(), map(vec![("null", framed.into())])])),
                false => files.push((format!("{DATA_FOLDER}/part.{number}"), framed)),
            }
        }
        files
    }

    fn description(&self) -> Value {
        let sizes = || self.parts.iter().map(|part| part.len());
        let mut members = self.overrides.clone();
        members.extend([
            ("ID", zeros(16)),
            ("DDir", vec![0xAB_u8; 16].into()),
            ("EcM", 1.into()),
            ("EcN", 0.into()),
            ("EcBSize", self.block_size.into()),
            ("CSumAlgo", 1.into()),
            ("PartNums", (1..=self.parts.len()).map(Value::from).collect()),
            ("PartSizes", sizes().map(Value::from).collect()),
            ("Size", sizes().sum::<usize>().into()),
            ("MetaSys", Value::Nil),
        ]);
        members.sort_by_key(|member| member.0);
        members.dedup_by_key(|member| member.0);
        map(members)
    }
}

/// An `xl.meta` with its checksum made right.
pub fn seal(meta: &[u8]) -> Vec<u8> {
    let mut meta = meta.to_vec();
    if let Some((head, rest)) = meta.split_first_chunk_mut::<13>()
        && let [.., a, b, c, d] = *head
        && let Some((versions, rest)) =
            rest.split_at_mut_checked(u32::from_be_bytes([a, b, c, d]) as usize)
        && let Some(checksum) = rest.get_mut(1..5)
    {
        checksum.copy_from_slice(&(xxhash_rust::xxh64::xxh64(versions, 0) as u32).to_be_bytes());
    }
    meta
}

pub fn map(members: Vec<(&str, Value)>) -> Value {
    Value::Map(members.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

fn frame(content: &[u8], block_size: usize) -> Vec<u8> {
    let word =
        |at: usize| u64::from_str_radix(&HASH_KEY[at * 16..][..16], 16).unwrap().swap_bytes();
    let framed = |block| {
        let hash = HighwayHasher::new(Key([0, 1, 2, 3].map(word))).hash256(block);
        [hash.map(u64::to_le_bytes).as_flattened(), block].concat()
    };
    content.chunks(block_size).flat_map(framed).collect()
}

fn zeros(count: usize) -> Value {
    vec![0_u8; count].into()
}

fn encode(values: &[Value]) -> Vec<u8> {
    let mut bytes = Vec::new();
    values.iter().for_each(|value| rmpv::encode::write_value(&mut bytes, value).unwrap());
    bytes
}
