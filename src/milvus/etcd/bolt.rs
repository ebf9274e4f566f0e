//! Walking one bucket of a bbolt file, which is what etcd's `snap/db` and its snapshots are.
//!
//! The file is a B+ tree in pages of one size. Pages 0 and 1 each name a root, and are written in
//! turn, so that a crash leaves one of them sound.

use crate::error::{Error, Result};

const MAGIC: u32 = 0xED0C_DAED;
const VERSION: u32 = 2;
/// Of a page's header, of an element, and of a bucket's header alike.
const RECORD_BYTES: usize = 16;
const BRANCH: u16 = 1;
const LEAF: u16 = 2;
const BUCKET_FLAG: u32 = 1;
/// The part of a meta page that its checksum covers.
const META_BYTES: usize = 56;
/// The page size is that of the machine's memory.
const PAGE_SIZES: [usize; 5] = [4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10];

#[cfg(feature = "cli")]
pub(crate) fn has_magic(file: &[u8]) -> bool {
    bytes_at(file, RECORD_BYTES).map(u32::from_le_bytes) == Some(MAGIC)
}

/// Calls `visit` with each key and value of a top-level bucket, in order of key.
pub(super) fn walk_bucket<'a>(
    file: &'a [u8],
    name: &[u8],
    mut visit: impl FnMut(&'a [u8], &'a [u8]) -> Result<()>,
) -> Result<()> {
    let metas = [0].into_iter().chain(PAGE_SIZES).filter_map(|start| Meta::at(file, start));
    let meta = metas.max_by_key(|meta| meta.transaction).ok_or_else(|| {
        Error::corrupt("this is not etcd's database, or both of its meta pages are damaged")
    })?;
    let mut tree = Tree { file, page_size: meta.page_size, bytes_left: file.len() };
    let mut bucket = None;
    tree.walk(tree.page(meta.root)?, |element| {
        if element.is_bucket && element.key == name {
            bucket = Some(element.value);
        }
        Ok(())
    })?;
    let bucket = bucket.ok_or_else(|| Error::corrupt("the database is not etcd's"))?;
    let root = match bytes_at(bucket, 0).map(u64::from_le_bytes).ok_or_else(damaged)? {
        // A small bucket has its one page within its value.
        0 => bucket.get(RECORD_BYTES..).ok_or_else(damaged)?,
        id => tree.page(id)?,
    };
    tree.bytes_left = file.len();
    tree.walk(root, |element| visit(element.key, element.value))
}

struct Meta {
    page_size: usize,
    root: u64,
    transaction: u64,
}

impl Meta {
    /// The meta page at this offset, if a sound one is there.
    fn at(file: &[u8], start: usize) -> Option<Self> {
        let meta = file.get(start + RECORD_BYTES..)?;
        let short = |offset| bytes_at(meta, offset).map(u32::from_le_bytes);
        let long = |offset| bytes_at(meta, offset).map(u64::from_le_bytes);
        let page_size = short(8)? as usize;
        let is_sound = (short(0)?, short(4)?) == (MAGIC, VERSION)
            && long(META_BYTES)? == fnv1a(meta.get(..META_BYTES)?)
            && (start == 0 || start == page_size);
        is_sound.then_some(Self { page_size, root: long(16)?, transaction: long(48)? })
    }
}

struct Tree<'a> {
    file: &'a [u8],
    page_size: usize,
    /// A sound tree reaches no byte twice, so this ends a walk over pages that loop or overlap.
    bytes_left: usize,
}

struct Element<'a> {
    is_bucket: bool,
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Tree<'a> {
    /// A page, with those that it overflows into.
    fn page(&self, id: u64) -> Result<&'a [u8]> {
        let find = || {
            let rest = self.file.get(usize::try_from(id).ok()?.checked_mul(self.page_size)?..)?;
            let overflow = u32::from_le_bytes(bytes_at(rest, 12)?) as usize;
            let page = rest.get(..overflow.checked_add(1)?.checked_mul(self.page_size)?)?;
            (u64::from_le_bytes(bytes_at(page, 0)?) == id).then_some(page)
        };
        find().ok_or_else(|| Error::corrupt(format!("page {id} is damaged, or past the end")))
    }

    fn walk(
        &mut self,
        root: &'a [u8],
        mut visit: impl FnMut(Element<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut pending = vec![root];
        while let Some(page) = pending.pop() {
            let short = |offset| bytes_at(page, offset).map(u16::from_le_bytes).ok_or_else(damaged);
            let (kind, count) = (short(8)?, usize::from(short(10)?));
            self.spend((count + 1) * RECORD_BYTES)?;
            let elements = (1..=count).map(|number| page.get(number * RECORD_BYTES..));
            match kind {
                BRANCH => {
                    for element in elements.rev() {
                        let child = element.and_then(|e| bytes_at(e, 8)).ok_or_else(damaged)?;
                        pending.push(self.page(u64::from_le_bytes(child))?);
                    }
                }
                LEAF => {
                    for element in elements {
                        let element = element.and_then(leaf_element).ok_or_else(damaged)?;
                        self.spend(element.key.len().saturating_add(element.value.len()))?;
                        visit(element)?;
                    }
                }
                _ => return Err(damaged()),
            }
        }
        Ok(())
    }

    fn spend(&mut self, bytes: usize) -> Result<()> {
        let left = self.bytes_left.checked_sub(bytes);
        self.bytes_left = left.ok_or_else(|| Error::corrupt("the database's pages form a loop"))?;
        Ok(())
    }
}

/// `rest` is the page from the element's own start, which is what its position counts from.
fn leaf_element(rest: &[u8]) -> Option<Element<'_>> {
    let word = |number: usize| bytes_at(rest, number * 4).map(u32::from_le_bytes);
    let (key, after) = rest.get(word(1)? as usize..)?.split_at_checked(word(2)? as usize)?;
    let value = after.get(..word(3)? as usize)?;
    Some(Element { is_bucket: word(0)? & BUCKET_FLAG != 0, key, value })
}

fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn fnv1a(bytes: &[u8]) -> u64 {
    let mut hasher = fnv::FnvHasher::default();
    std::hash::Hasher::write(&mut hasher, bytes);
    std::hash::Hasher::finish(&hasher)
}

fn damaged() -> Error {
    Error::corrupt("a page of the database is damaged")
}
