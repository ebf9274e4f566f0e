//! Gathering rows from several columns into one.
//!
//! Arrow's `interleave` does this for any type. Numbers and strings are most of a merge's work, and
//! have loops of their own here, which read half as many bytes of picks and make no call for a row.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, GenericByteArray, PrimitiveArray, StringArray, downcast_primitive,
    downcast_primitive_array,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::compute::interleave;
use arrow::datatypes::{
    ArrowPrimitiveType, BinaryType, ByteArrayType, DataType as Arrow, Utf8Type,
};

use crate::error::{Error, Result};
use crate::kernels::{SHORT_CELL_BYTES, append_cell, prefetch, touch};

/// The picks whose cells are fetched together, and the most bytes that the cache will hold for them.
const RUN_PICKS: usize = 8192;
const RUN_BYTES: usize = 512 << 10;
/// Cells that lie far apart are sent for so many picks before they are copied.
const PICKS_AHEAD: usize = 32;

/// A position in a list of columns, and a row of that column.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Pick {
    source: u32,
    row: u32,
}

impl Pick {
    /// Both fit 32 bits: a chunk's rows are limited, and each source is held in memory.
    #[inline]
    pub fn new(source: usize, row: usize) -> Self {
        Self { source: source as u32, row: row as u32 }
    }

    #[inline]
    pub fn source(self) -> usize {
        self.source as usize
    }

    #[inline]
    pub fn row(self) -> usize {
        self.row as usize
    }

    /// The row to read in a column of `rows` rows, where a single one stands for all.
    #[inline]
    fn row_among(self, rows: usize) -> usize {
        if rows == 1 { 0 } else { self.row() }
    }
}

/// The rows that `picks` name, from at least one column of one type. A column of one row stands
/// for every row.
pub(crate) fn gather(columns: &[&dyn Array], picks: &[Pick]) -> Result<ArrayRef> {
    let place = |pick: &Pick| (pick.source(), pick.row_among(columns[pick.source()].len()));
    if let [only] = picks {
        let (source, row) = place(only);
        return Ok(columns[source].slice(row, 1));
    }
    macro_rules! numbers_of {
        ($type:ty) => {
            Ok(numbers::<$type>(columns, picks))
        };
    }
    downcast_primitive! {
        columns[0].data_type() => (numbers_of),
        Arrow::Utf8 => cells::<Utf8Type>(columns, picks),
        Arrow::Binary => cells::<BinaryType>(columns, picks),
        _ => Ok(interleave(columns, &picks.iter().map(place).collect::<Vec<_>>())?),
    }
}

/// The rows of a column from the last to the first. Unlike a gather, it needs no list of picks.
pub(crate) fn reversed(column: &dyn Array) -> Result<ArrayRef> {
    let nulls = || column.nulls().map(|nulls| NullBuffer::from_iter(nulls.iter().rev()));
    downcast_primitive_array! {
        column => Ok(reversed_numbers(column, nulls())),
        Arrow::Utf8 => {
            let texts = column.as_string::<i32>();
            let (offsets, bytes) = (texts.value_offsets(), texts.value_data());
            let (start, end) = (offsets[0], offsets[texts.len()]);
            let mut cells = Vec::with_capacity((end - start) as usize + SHORT_CELL_BYTES);
            for &[start, end] in offsets.array_windows().rev() {
                append_cell(&mut cells, &bytes[start as usize..], (end - start) as usize);
            }
            let offsets = OffsetBuffer::new(offsets.iter().rev().map(|offset| end - offset).collect());
            Ok(Arc::new(StringArray::try_new(offsets, cells.into(), nulls())?))
        }
        _ => gather(&[column], &Vec::from_iter((0..column.len()).rev().map(|row| Pick::new(0, row)))),
    }
}

fn reversed_numbers<T: ArrowPrimitiveType>(
    numbers: &PrimitiveArray<T>,
    nulls: Option<NullBuffer>,
) -> ArrayRef {
    let values = numbers.values().iter().rev().copied().collect();
    Arc::new(PrimitiveArray::<T>::new(values, nulls).with_data_type(numbers.data_type().clone()))
}

/// Starts to bring to hand the numbers of a short column, or the offsets of its text.
pub(crate) fn prefetch_column(column: &dyn Array) {
    downcast_primitive_array! {
        column => prefetch(column.values().inner()),
        Arrow::Utf8 => prefetch(column.as_string::<i32>().offsets().inner().inner()),
        _ => {}
    }
}

/// The same for the text itself, which can be found only once its offsets have come.
pub(crate) fn prefetch_text(column: &dyn Array) {
    if let Some(texts) = column.as_string_opt::<i32>() {
        let offsets = texts.value_offsets();
        prefetch(&texts.value_data()[offsets[0] as usize..offsets[texts.len()] as usize]);
    }
}

fn numbers<T: ArrowPrimitiveType>(columns: &[&dyn Array], picks: &[Pick]) -> ArrayRef {
    let sources: Vec<&[T::Native]> =
        columns.iter().map(|column| &**column.as_primitive::<T>().values()).collect();
    let values = picks.iter().map(|pick| {
        let source = sources[pick.source()];
        source[pick.row_among(source.len())]
    });
    let array = PrimitiveArray::<T>::new(values.collect::<Vec<_>>().into(), nulls(columns, picks));
    Arc::new(array.with_data_type(columns[0].data_type().clone()))
}

fn cells<T: ByteArrayType<Offset = i32>>(
    columns: &[&dyn Array],
    picks: &[Pick],
) -> Result<ArrayRef> {
    let arrays = columns.iter().map(|column| column.as_bytes::<T>());
    let sources: Vec<_> = arrays.map(|array| (array.value_offsets(), array.value_data())).collect();
    let cell = |pick: &Pick| {
        let (offsets, bytes) = sources[pick.source()];
        let row = pick.row_among(offsets.len() - 1);
        (bytes, offsets[row] as usize, (offsets[row + 1] - offsets[row]) as usize)
    };
    let (mut offsets, mut total) = (Vec::with_capacity(picks.len() + 1), 0);
    offsets.push(0);
    offsets.extend(picks.iter().map(cell).map(|(_, _, length)| {
        total += length;
        total as i32
    }));
    if i32::try_from(total).is_err() {
        return Err(Error::invalid("the rows of a column pass 2 GiB; ask for fewer at a time"));
    }
    let mut gathered = Vec::with_capacity(total + SHORT_CELL_BYTES);
    for run in picks.chunks(RUN_PICKS) {
        let is_fetched = fetch_cells(&sources, run);
        let mut ahead = run.iter().skip(PICKS_AHEAD).take_while(|_| !is_fetched).map(cell);
        for (bytes, start, length) in run.iter().map(cell) {
            if let Some((bytes, start, length)) = ahead.next() {
                prefetch(&bytes[start..start + length]);
            }
            append_cell(&mut gathered, &bytes[start..], length);
        }
    }
    let (offsets, nulls) = (OffsetBuffer::new(offsets.into()), nulls(columns, picks));
    Ok(Arc::new(GenericByteArray::<T>::try_new(offsets, gathered.into(), nulls)?))
}

/// A merge reads each source in order, but switches among more of them than the processor can read
/// ahead in. Where a full run's cells lie close together, this reads them one source at a time, and
/// returns true.
fn fetch_cells(sources: &[(&[i32], &[u8])], run: &[Pick]) -> bool {
    if run.len() < RUN_PICKS {
        return false;
    }
    let mut spans = vec![(usize::MAX, 0); sources.len()];
    for pick in run {
        let (first, last) = &mut spans[pick.source()];
        (*first, *last) = (pick.row().min(*first), pick.row().max(*last));
    }
    let cells = || {
        sources.iter().zip(&spans).filter_map(|((offsets, bytes), &(first, last))| {
            bytes.get(*offsets.get(first)? as usize..*offsets.get(last)? as usize)
        })
    };
    let are_close = cells().map(<[u8]>::len).sum::<usize>() <= RUN_BYTES;
    cells().filter(|_| are_close).for_each(touch);
    are_close
}

fn nulls(columns: &[&dyn Array], picks: &[Pick]) -> Option<NullBuffer> {
    if columns.iter().all(|column| column.null_count() == 0) {
        return None;
    }
    let sources: Vec<_> = columns.iter().map(|column| column.nulls()).collect();
    let valid = BooleanBuffer::collect_bool(picks.len(), |at| {
        let pick = picks[at];
        sources[pick.source()].is_none_or(|nulls| nulls.is_valid(pick.row_among(nulls.len())))
    });
    Some(NullBuffer::new(valid))
}

#[cfg(test)]
mod tests {
    use arrow::array::{BooleanArray, TimestampMicrosecondArray};
    use arrow::compute::cast;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    type Maker<'a> = &'a dyn Fn(&[Option<i64>]) -> ArrayRef;

    proptest! {
        #[test]
        fn gives_what_interleave_gives(
            sources in vec(vec(prop::option::of(0..50i64), 2..9), 1..4),
            wanted in vec((0..99usize, 0..99usize), 0..99),
        ) {
            let texts = |values: &[Option<i64>]| -> StringArray {
                values.iter().map(|value| value.map(|n| "é".repeat(n as usize))).collect()
            };
            let makers: [Maker<'_>; 4] = [
                &|v| Arc::new(TimestampMicrosecondArray::from(v.to_vec()).with_timezone("UTC")),
                &|v| Arc::new(texts(v)),
                &|v| cast(&texts(v), &Arrow::Binary).unwrap(),
                &|v| Arc::new(BooleanArray::from_iter(v.iter().map(|n| n.map(|n| n < 25)))),
            ];
            for make in makers {
                let columns: Vec<_> = sources.iter().map(|v| make(v).slice(1, v.len() - 1)).collect();
                let columns: Vec<&dyn Array> = columns.iter().map(AsRef::as_ref).collect();
                let (mut picks, mut places) = (Vec::new(), Vec::new());
                for &(source, row) in &wanted {
                    let source = source % columns.len();
                    let rows = columns[source].len();
                    picks.push(Pick::new(source, if rows == 1 { row } else { row % rows }));
                    places.push((source, row % rows));
                }
                let expected = interleave(&columns, &places).unwrap();
                prop_assert_eq!(&gather(&columns, &picks).unwrap(), &expected);

                let backwards = Vec::from_iter((0..columns[0].len()).rev().map(|row| (0, row)));
                prop_assert_eq!(&reversed(columns[0]).unwrap(), &interleave(&columns, &backwards).unwrap());
            }
        }
    }
}
