//! From bytes to columns, which are in memory of their own.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, BooleanBufferBuilder, FixedSizeBinaryArray, FixedSizeListArray,
    GenericByteArray, ListArray, MapArray, NullBufferBuilder, PrimitiveArray, StructArray,
    downcast_primitive,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowPrimitiveType, BinaryType, ByteArrayType, DataType as Arrow, Utf8Type,
};
use bytemuck::Pod;
use prost::encoding::decode_varint;

use super::{MAX_OMITTED_BYTES, NO_NULLS, ONLY_NULLS, SOME_NULLS, may_be_omitted};
use crate::error::{Error, Result};

/// The bytes that have yet to be read.
pub(crate) struct Unpacker<'a>(pub &'a [u8]);

impl<'a> Unpacker<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| Error::corrupt("the values are cut short"))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N)?.as_chunks().0[0])
    }

    pub fn number(&mut self) -> Result<u64> {
        decode_varint(&mut self.0).map_err(Error::corrupt)
    }

    /// A number of things that follow, each of which takes at least a bit.
    pub fn count(&mut self) -> Result<usize> {
        let count = usize::try_from(self.number()?).ok().filter(|count| count / 8 <= self.0.len());
        count.ok_or_else(|| Error::corrupt("the record has fewer bytes than values"))
    }

    pub fn column(&mut self, data_type: &Arrow, rows: usize) -> Result<ArrayRef> {
        joined_column(std::slice::from_mut(self), data_type, &[rows])
    }
}

/// One column of the next that each source has, of so many rows each.
pub(crate) fn joined_column(
    sources: &mut [Unpacker<'_>],
    data_type: &Arrow,
    rows: &[usize],
) -> Result<ArrayRef> {
    let (mut nulls, mut set_aside) = (NullBufferBuilder::new(0), Vec::new());
    for (at, (source, &rows)) in sources.iter_mut().zip(rows).enumerate() {
        match source.array()? {
            [NO_NULLS] => nulls.append_n_non_nulls(rows),
            [SOME_NULLS] => {
                nulls.append_buffer(&bits(std::slice::from_mut(source), &[rows])?.into())
            }
            // Zeros stand in for the values that were left out.
            [ONLY_NULLS] if may_be_omitted(data_type, rows) => {
                nulls.append_n_nulls(rows);
                set_aside.push((at, std::mem::replace(&mut source.0, &[0; MAX_OMITTED_BYTES])));
            }
            _ => return Err(Error::corrupt("a column does not start with its NULLs")),
        }
    }
    let column = values(sources, data_type, rows, nulls.finish());
    set_aside.into_iter().for_each(|(at, rest)| sources[at].0 = rest);
    column.map_err(|error| error.with_kind(crate::ErrorKind::Corrupt))
}

fn values(
    sources: &mut [Unpacker<'_>],
    of: &Arrow,
    rows: &[usize],
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    macro_rules! numbers_of {
        ($type:ty) => {
            Arc::new(numbers::<$type>(sources, rows, nulls)?.with_data_type(of.clone()))
        };
    }
    let times =
        |size: i32| Vec::from_iter(rows.iter().map(|rows| rows.saturating_mul(size as usize)));
    Ok(downcast_primitive! {
        of => (numbers_of),
        Arrow::Utf8 => cells::<Utf8Type>(sources, rows, nulls)?,
        Arrow::Binary => cells::<BinaryType>(sources, rows, nulls)?,
        Arrow::Boolean => Arc::new(BooleanArray::new(bits(sources, rows)?, nulls)),
        &Arrow::FixedSizeBinary(width) => {
            let bytes = words::<u8>(sources, &times(width))?;
            Arc::new(FixedSizeBinaryArray::try_new(width, bytes.into(), nulls)?)
        }
        Arrow::FixedSizeList(item, size) => {
            let values = values(sources, item.data_type(), &times(*size), None)?;
            Arc::new(FixedSizeListArray::try_new(item.clone(), *size, values, nulls)?)
        }
        Arrow::List(item) => {
            let (offsets, counts) = offsets(sources, rows)?;
            let values = values(sources, item.data_type(), &counts, None)?;
            Arc::new(ListArray::try_new(item.clone(), offsets, values, nulls)?)
        }
        Arrow::Map(entry, is_sorted) => {
            let Arrow::Struct(parts) = entry.data_type() else { return Err(Error::corrupt("a map has no entries")) };
            let (offsets, counts) = offsets(sources, rows)?;
            let columns = parts.iter().map(|part| values(sources, part.data_type(), &counts, None));
            let entries = StructArray::try_new(parts.clone(), columns.collect::<Result<_>>()?, None)?;
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries, nulls, *is_sorted)?)
        }
        other => return Err(Error::corrupt(format!("no field has the type {other}"))),
    })
}

/// Room for some values, but for no more than there are bytes, whatever a damaged count says.
fn room_for<T>(sources: &[Unpacker<'_>], counts: &[usize], more: usize) -> Vec<T> {
    let at_most = sources.iter().zip(counts).map(|(source, &count)| count.min(source.0.len()));
    Vec::with_capacity(at_most.sum::<usize>() + more)
}

fn bits(sources: &mut [Unpacker<'_>], counts: &[usize]) -> Result<BooleanBuffer> {
    let mut bits = BooleanBufferBuilder::new(0);
    for (source, &count) in sources.iter_mut().zip(counts) {
        bits.append_packed_range(0..count, source.bytes(count.div_ceil(8))?);
    }
    Ok(bits.finish())
}

/// The offsets of some lengths, and what those of each source add up to.
fn offsets(
    sources: &mut [Unpacker<'_>],
    rows: &[usize],
) -> Result<(OffsetBuffer<i32>, Vec<usize>)> {
    let (mut offsets, mut end) = (room_for(sources, rows, 1), 0i32);
    offsets.push(end);
    let mut sums = Vec::with_capacity(rows.len());
    for (source, &rows) in sources.iter_mut().zip(rows) {
        let start = end;
        for _ in 0..rows {
            let next =
                i32::try_from(source.count()?).ok().and_then(|length| end.checked_add(length));
            end = next.ok_or_else(|| Error::corrupt("a column passes 2 GiB"))?;
            offsets.push(end);
        }
        sums.push((end - start) as usize);
    }
    Ok((OffsetBuffer::new(offsets.into()), sums))
}

/// A vector, since Arrow's own buffers are aligned to a cache line, which makes a small one slow to get.
fn words<W: Pod>(sources: &mut [Unpacker<'_>], counts: &[usize]) -> Result<Vec<W>> {
    let mut words = room_for(sources, counts, 0);
    for (source, &count) in sources.iter_mut().zip(counts) {
        let bytes = source.bytes(count.saturating_mul(size_of::<W>()))?;
        words.extend(bytes.chunks_exact(size_of::<W>()).map(bytemuck::pod_read_unaligned::<W>));
    }
    Ok(words)
}

fn numbers<T: ArrowPrimitiveType>(
    sources: &mut [Unpacker<'_>],
    rows: &[usize],
    nulls: Option<NullBuffer>,
) -> Result<PrimitiveArray<T>> {
    let values = match size_of::<T::Native>() {
        1 => Buffer::from_vec(words::<u8>(sources, rows)?),
        2 => Buffer::from_vec(words::<u16>(sources, rows)?),
        4 => Buffer::from_vec(words::<u32>(sources, rows)?),
        8 => Buffer::from_vec(words::<u64>(sources, rows)?),
        _ => return Err(Error::corrupt(format!("no field has the type {}", T::DATA_TYPE))),
    };
    Ok(PrimitiveArray::try_new(values.into(), nulls)?)
}

fn cells<T: ByteArrayType<Offset = i32>>(
    sources: &mut [Unpacker<'_>],
    rows: &[usize],
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let (offsets, lengths) = offsets(sources, rows)?;
    let bytes = words::<u8>(sources, &lengths)?;
    Ok(Arc::new(GenericByteArray::<T>::try_new(offsets, bytes.into(), nulls)?))
}
