//! Random columns of every type, in the shapes that lead to each encoding.

use std::sync::Arc;

use ebbstore::DataType;
use ebbstore::arrow::array::*;
use ebbstore::arrow::buffer::{Buffer, OffsetBuffer};
use ebbstore::arrow::compute::nullif;
use ebbstore::arrow::datatypes::DataType as Arrow;
use fastrand::Rng;
use half::f16;

pub fn every_type() -> Vec<DataType> {
    use DataType::*;
    let elements = [Bool, Int8, Int16, Int32, Int64, Float, Double, VarChar];
    let arrays = elements.clone().map(|element| Array(Box::new(element)));
    let others = [Text, Json, Geometry, Timestamptz, SparseFloatVector];
    let dense =
        [FloatVector(3), BinaryVector(24), Float16Vector(5), BFloat16Vector(2), Int8Vector(7)];
    [&elements[..], &arrays, &others, &dense].concat()
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// Uniform over this many bits.
    Random(u32),
    /// This many distinct values, interleaved.
    Few(u64),
    /// Runs of one value, between stretches of a few.
    Runs,
    Ascending,
    /// Small steps, and leaps between the least and greatest integers.
    Extremes,
}

pub const SHAPES: [Shape; 9] = [
    Shape::Random(64),
    Shape::Random(43),
    Shape::Random(20),
    Shape::Few(1),
    Shape::Few(16),
    Shape::Few(300),
    Shape::Runs,
    Shape::Ascending,
    Shape::Extremes,
];

impl Shape {
    fn draw(self, count: usize, random: &mut Rng) -> Vec<u64> {
        let scatter = |small: u64| Rng::with_seed(small).u64(..);
        let edges = [i64::MIN, i64::MAX, i32::MIN.into(), i32::MAX.into(), -1];
        let value = |row: u64| match self {
            Self::Random(bits) => random.u64(..) >> (64 - bits),
            Self::Few(distinct) => scatter(random.u64(..distinct)),
            Self::Runs if (row / 100).is_multiple_of(3) => scatter(random.u64(..5)),
            Self::Runs => scatter(row / 100),
            Self::Ascending => (row * 8 + random.u64(..8)).wrapping_sub(500),
            Self::Extremes if random.u8(..) == 0 => edges[random.usize(..edges.len())] as u64,
            Self::Extremes => row * 3 + random.u64(..3),
        };
        (0..count as u64).map(value).collect()
    }
}

/// Makes about `percent` of the rows NULL, leaving their values beneath.
pub fn with_nulls(column: &ArrayRef, percent: u8, random: &mut Rng) -> ArrayRef {
    let hidden: BooleanArray =
        (0..column.len()).map(|_| Some(random.u8(..100) < percent)).collect();
    nullif(column, &hidden).unwrap()
}

pub fn column(data_type: &Arrow, rows: usize, shape: Shape, random: &mut Rng) -> ArrayRef {
    let bits = shape.draw(rows, random).into_iter();
    let mut offsets = || OffsetBuffer::<i32>::from_lengths((0..rows).map(|_| random.usize(..4)));
    match data_type {
        Arrow::Boolean => Arc::new(BooleanArray::from_iter(bits.map(|v| Some(v & 1 == 1)))),
        Arrow::Int8 => Arc::new(Int8Array::from_iter_values(bits.map(|v| v as i8))),
        Arrow::Int16 => Arc::new(Int16Array::from_iter_values(bits.map(|v| v as i16))),
        Arrow::UInt16 => Arc::new(UInt16Array::from_iter_values(bits.map(|v| v as u16))),
        Arrow::Int32 => Arc::new(Int32Array::from_iter_values(bits.map(|v| v as i32))),
        Arrow::Int64 => Arc::new(Int64Array::from_iter_values(bits.map(|v| v as i64))),
        Arrow::Timestamp(..) => Arc::new(
            TimestampMicrosecondArray::from_iter_values(bits.map(|v| v as i64))
                .with_timezone("UTC"),
        ),
        Arrow::Float16 => {
            Arc::new(Float16Array::from_iter_values(bits.map(|v| f16::from_bits(v as u16))))
        }
        Arrow::Float32 => {
            Arc::new(Float32Array::from_iter_values(bits.map(|v| f32::from_bits(v as u32))))
        }
        Arrow::Float64 => Arc::new(Float64Array::from_iter_values(bits.map(f64::from_bits))),
        Arrow::Utf8 => Arc::new(StringArray::from_iter_values(
            bits.map(|v| format!("\"é{v}\"").repeat(v as usize % 3)),
        )),
        Arrow::Binary => Arc::new(BinaryArray::from_iter_values(
            bits.map(|v| v.to_le_bytes()[..v as usize % 9].to_vec()),
        )),
        Arrow::FixedSizeBinary(width) => {
            let bytes = shape.draw(rows * *width as usize, random).into_iter().map(|v| v as u8);
            Arc::new(FixedSizeBinaryArray::new(*width, Buffer::from_iter(bytes), None))
        }
        Arrow::FixedSizeList(item, size) => {
            let elements = column(item.data_type(), rows * *size as usize, shape, random);
            Arc::new(FixedSizeListArray::new(item.clone(), *size, elements, None))
        }
        Arrow::List(item) => {
            let offsets = offsets();
            let elements = column(item.data_type(), offsets[rows] as usize, shape, random);
            Arc::new(ListArray::new(item.clone(), offsets, elements, None))
        }
        Arrow::Map(entry, _) => {
            let Arrow::Struct(fields) = entry.data_type() else { unreachable!() };
            let offsets = offsets();
            let total = offsets[rows] as u32;
            let indices =
                Arc::new(UInt32Array::from_iter_values((0..total).map(|index| index * 7)));
            let values = column(&Arrow::Float32, total as usize, shape, random);
            let entries = StructArray::new(fields.clone(), vec![indices, values], None);
            Arc::new(MapArray::new(entry.clone(), offsets, entries, None, false))
        }
        other => unreachable!("no field has the type {other}"),
    }
}
