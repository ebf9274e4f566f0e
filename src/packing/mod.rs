//! Columns as plain bytes, with next to nothing around them. The reader knows their types and
//! their length, so a row of a log record takes little more than its values.

mod pack;
mod unpack;

use arrow::datatypes::DataType as Arrow;
pub(crate) use pack::{put_column, put_count};
pub(crate) use unpack::{Unpacker, joined_column};

const NO_NULLS: u8 = 0;
const SOME_NULLS: u8 = 1;
/// Nothing follows it.
const ONLY_NULLS: u8 = 2;

/// A column of NULLs takes memory though it takes no bytes, so only a small one may be left out.
const MAX_OMITTED_BYTES: usize = 1024;

fn may_be_omitted(data_type: &Arrow, rows: usize) -> bool {
    let width = match data_type {
        Arrow::FixedSizeBinary(bytes) => *bytes as usize,
        Arrow::FixedSizeList(_, size) => *size as usize * size_of::<f32>(),
        _ => size_of::<u64>(),
    };
    width.saturating_mul(rows) <= MAX_OMITTED_BYTES
}
