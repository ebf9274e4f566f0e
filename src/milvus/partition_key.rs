//! Partitions as Milvus keeps them for a partition key: `_default_0` and up, picked by a hash.

use arrow::array::Array;

use crate::error::Result;
use crate::schema::{Field, Schema};
use crate::segment::Keys;
use crate::versions::DEFAULT_PARTITION;

/// How many Milvus makes unless it is told otherwise.
const DEFAULT_COUNT: u32 = 16;
/// The most that any release of Milvus allows.
pub(super) const MAX_COUNT: u32 = 4096;

pub(super) fn field(schema: &Schema) -> Option<&Field> {
    schema.fields().iter().find(|field| field.is_partition_key())
}

pub(super) fn partition_name(index: u32) -> String {
    format!("{DEFAULT_PARTITION}_{index}")
}

pub(super) fn partition_index(name: &str) -> Option<u32> {
    let digits = name.strip_prefix(DEFAULT_PARTITION)?.strip_prefix('_')?;
    digits.parse().ok().filter(|index| *index < MAX_COUNT)
}

/// How many partitions Milvus had, judging by the names that an import kept.
pub(super) fn partition_count<'a>(names: impl Iterator<Item = &'a str>) -> u32 {
    names.filter_map(partition_index).max().map_or(DEFAULT_COUNT, |last| last + 1)
}

/// The index of each row's partition. Milvus hashes these as it hashes keys to shards.
pub(super) fn place(column: &dyn Array, count: u32) -> Result<Vec<u32>> {
    let keys = Keys::new(column)?;
    Ok((0..keys.len()).map(|row| keys.get(row).shard(count)).collect())
}
