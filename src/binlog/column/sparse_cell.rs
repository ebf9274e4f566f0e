//! A sparse vector as one cell: pairs of a `u32` index and an `f32` value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, Float32Array, MapArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{Float32Type, UInt32Type};

use super::store::build_cells;
use crate::error::{Error, Result};

const PAIR_BYTES: usize = 8;

/// An error comes with the index of the vector at fault.
pub(super) fn encode(vectors: &MapArray) -> Result<BinaryArray, (usize, Error)> {
    let indices = vectors.keys().as_primitive::<UInt32Type>().values();
    let values = vectors.values().as_primitive::<Float32Type>();
    let offsets = vectors.value_offsets();
    build_cells(vectors.len(), |vector, cell| {
        let pairs = offsets[vector] as usize..offsets[vector + 1] as usize;
        require_ascending(&indices[pairs.clone()])?;
        for pair in pairs {
            if values.is_null(pair) {
                return Err(Error::invalid("an element is NULL"));
            }
            cell.extend(indices[pair].to_le_bytes());
            cell.extend(values.value(pair).to_le_bytes());
        }
        Ok(())
    })
}

/// Each vector's range, and the columns of indices and values.
pub(super) fn decode(
    cells: &BinaryArray,
) -> Result<(OffsetBuffer<i32>, Vec<ArrayRef>), (usize, Error)> {
    let total = cells.values().len() / PAIR_BYTES;
    let (mut indices, mut values) = (Vec::with_capacity(total), Vec::with_capacity(total));
    for (vector, cell) in cells.iter().flatten().enumerate() {
        let (pairs, []) = cell.as_chunks::<PAIR_BYTES>() else {
            return Err((vector, Error::corrupt("it ends within an index and value pair")));
        };
        let start = indices.len();
        for pair in pairs.iter().copied().map(u64::from_le_bytes) {
            indices.push(pair as u32);
            values.push(f32::from_bits((pair >> 32) as u32));
        }
        require_ascending(&indices[start..]).map_err(|error| (vector, error))?;
    }
    let lengths = cells.offsets().lengths().map(|bytes| bytes / PAIR_BYTES);
    let columns: Vec<ArrayRef> =
        vec![Arc::new(UInt32Array::from(indices)), Arc::new(Float32Array::from(values))];
    Ok((OffsetBuffer::from_lengths(lengths), columns))
}

fn require_ascending(indices: &[u32]) -> Result<()> {
    if indices.is_sorted_by(|before, after| before < after) {
        return Ok(());
    }
    Err(Error::invalid("the indices of a sparse vector must ascend"))
}
