//! What the files of MinIO, etcd and Milvus 3.0 may ask of a reader. `docs/limits.md` lists these.

use crate::error::{Error, Result};

/// An `xl.meta`, with the inline data of all its versions.
pub(super) const MAX_OBJECT_META_BYTES: usize = 64 << 20;
/// One version's description within it, which grows about fortyfold when it is decoded.
pub(super) const MAX_OBJECT_VERSION_BYTES: usize = 1 << 20;
pub(super) const MAX_MESSAGE_PACK_NESTING: usize = 32;
/// One value that Milvus keeps in etcd, which by default takes requests of 1.5 MiB.
pub(super) const MAX_ETCD_VALUE_BYTES: usize = 16 << 20;
/// A Storage V3 manifest, or a segment's record in a snapshot.
pub(super) const MAX_AVRO_BYTES: usize = 16 << 20;

pub(super) fn require_within(what: &str, bytes: usize, limit: usize) -> Result<()> {
    match bytes <= limit {
        true => Ok(()),
        false => Err(Error::corrupt(format!("{what} has {bytes} bytes; the limit is {limit}"))),
    }
}
