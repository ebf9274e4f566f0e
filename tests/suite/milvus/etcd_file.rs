//! Made-up etcd databases, for what Milvus 2.3.5 cannot write.

use std::hash::Hasher;

pub const PAGE: usize = 4096;

/// A protobuf message, built a member at a time.
#[derive(Clone, Default)]
pub struct Proto(pub Vec<u8>);

impl Proto {
    pub fn number(mut self, tag: u64, value: u64) -> Self {
        [tag << 3, value].into_iter().for_each(|n| prost::encoding::encode_varint(n, &mut self.0));
        self
    }

    pub fn bytes(mut self, tag: u64, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        for number in [tag << 3 | 2, value.len() as u64] {
            prost::encoding::encode_varint(number, &mut self.0);
        }
        self.0.extend(value);
        self
    }
}

impl AsRef<[u8]> for Proto {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub fn proto() -> Proto {
    Proto::default()
}

/// etcd's revisions, oldest first. `None` is a delete.
#[derive(Clone, Default)]
pub struct Revisions(pub Vec<(String, Option<Proto>)>);

impl Revisions {
    pub fn put(&mut self, key: &str, value: Proto) {
        self.0.push((key.into(), Some(value)));
    }

    /// Pages 0 and 1 are meta, 2 lists the buckets, 3 is a branch, and each after it has a record.
    pub fn database(&self) -> Vec<u8> {
        let mut branch = page_header(3, 1, self.0.len());
        let mut leaves = Vec::new();
        for ((key, value), id) in self.0.iter().zip(4_u64..) {
            branch.extend([0, id].map(u64::to_le_bytes).as_flattened());
            let mark: &[u8] = if value.is_none() { b"t" } else { b"" };
            let revision = [&id.to_be_bytes()[..], b"_\0\0\0\0\0\0\0\0", mark].concat();
            let record = proto().bytes(1, format!("by-dev/meta/{key}"));
            let record = value.iter().fold(record, |record, value| record.bytes(5, value));
            leaves.push(leaf(id, 0, &revision, &record.0));
        }
        let buckets = leaf(2, 1, b"key", [3_u64, 0].map(u64::to_le_bytes).as_flattened());
        let pages = [meta(0), meta(1), buckets, branch].into_iter().chain(leaves);
        pages.flat_map(|page| page.into_iter().chain(std::iter::repeat(0)).take(PAGE)).collect()
    }
}

fn page_header(id: u64, kind: u16, count: usize) -> Vec<u8> {
    [&id.to_le_bytes()[..], &kind.to_le_bytes(), &(count as u16).to_le_bytes(), &[0; 4]].concat()
}

fn leaf(id: u64, flags: u32, key: &[u8], value: &[u8]) -> Vec<u8> {
    let element = [flags, 16, key.len() as u32, value.len() as u32].map(u32::to_le_bytes);
    [&page_header(id, 2, 1), element.as_flattened(), key, value].concat()
}

fn meta(id: u64) -> Vec<u8> {
    let head = [0xED0C_DAED, 2, PAGE as u32, 0].map(u32::to_le_bytes);
    let meta =
        [head.as_flattened(), [2, 0, 0, 0, id].map(u64::to_le_bytes).as_flattened()].concat();
    let mut checksum = fnv::FnvHasher::default();
    checksum.write(&meta);
    [page_header(id, 4, 0), meta, checksum.finish().to_le_bytes().into()].concat()
}

/// The collection `c`, with id 1, the fields of the made-up buckets, and partition 2.
pub fn collection() -> Revisions {
    let mut etcd = Revisions::default();
    let info = proto().number(1, 1).bytes(2, proto().bytes(1, "c")).number(10, 1);
    etcd.put("root-coord/database/collection-info/1/1", info);
    let field =
        |id, name: &str, data_type| proto().number(1, id).bytes(2, name).number(5, data_type);
    etcd.put("root-coord/fields/1/100", field(100, "id", 5).number(3, 1));
    etcd.put("root-coord/fields/1/101", field(101, "text", 21));
    etcd.put("root-coord/partitions/1/2", proto().bytes(2, "_default"));
    etcd
}
