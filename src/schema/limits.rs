//! The limits on schemas and values. Each is above what Milvus allows.

pub(crate) const MAX_FIELDS: usize = 1024;
pub(crate) const MAX_NAME_BYTES: usize = 1024;
pub(crate) const MAX_DIMENSION: u32 = 1 << 20;
pub(crate) const MAX_SHARDS: u32 = 256;
pub(crate) const MAX_KEY_BYTES: usize = 128 << 10;
/// Of one string, JSON document, geometry, array or sparse vector.
pub(crate) const MAX_VALUE_BYTES: usize = 16 << 20;
/// One hundred years, as in Milvus.
pub(crate) const MAX_SECONDS: u64 = 3_155_760_000;
