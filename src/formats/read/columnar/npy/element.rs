//! NumPy's types, and their values as Arrow's.

use std::sync::Arc;

use arrow::array::{
    ArrayData, ArrayRef, BinaryArray, BooleanArray, Int64Array, StringArray, make_array,
};
use arrow::buffer::Buffer;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType as Arrow, TimeUnit};

use super::header::damaged;
use crate::error::{Error, Result};

/// NumPy's "not a time".
const NAT: i64 = i64::MIN;

pub struct Element {
    arrow: Arrow,
    pub bytes: usize,
    is_big_endian: bool,
}

impl Element {
    /// From a code such as `<f4`, `<U12` or `<M8[ns]`.
    pub fn parse(code: &str) -> Result<Self> {
        let refuse = || Error::unsupported(format!("no field takes NumPy's type {code:?}"));
        let (order, kind) = code.split_at_checked(1).ok_or_else(refuse)?;
        let (letter, size) = kind.split_at_checked(1).ok_or_else(refuse)?;
        let (size, unit) = size.split_once('[').unwrap_or((size, ""));
        let unit = || match unit {
            "s]" => Ok(TimeUnit::Second),
            "ms]" => Ok(TimeUnit::Millisecond),
            "us]" => Ok(TimeUnit::Microsecond),
            "ns]" => Ok(TimeUnit::Nanosecond),
            _ => Err(refuse()),
        };
        let arrow = match (letter, size) {
            ("b", "1") => Arrow::Boolean,
            ("i", "1") => Arrow::Int8,
            ("i", "2") => Arrow::Int16,
            ("i", "4") => Arrow::Int32,
            ("i", "8") => Arrow::Int64,
            ("u", "1") => Arrow::UInt8,
            ("u", "2") => Arrow::UInt16,
            ("u", "4") => Arrow::UInt32,
            ("u", "8") => Arrow::UInt64,
            ("f", "2") => Arrow::Float16,
            ("f", "4") => Arrow::Float32,
            ("f", "8") => Arrow::Float64,
            ("M", "8") if kind == "M8[D]" => Arrow::Date32,
            ("M", "8") => Arrow::Timestamp(unit()?, None),
            ("m", "8") => Arrow::Duration(unit()?),
            ("U", _) => Arrow::Utf8,
            ("S", _) => Arrow::Binary,
            ("O", _) => {
                return Err(Error::unsupported(
                    "the array holds Python objects, such as None or lists, which only Python can \
                     read; give it a plain dtype, or save the rows as Parquet",
                ));
            }
            _ => return Err(refuse()),
        };
        let size = size.parse::<usize>().ok().filter(|size| *size > 0);
        let bytes = size.and_then(|size| size.checked_mul(if letter == "U" { 4 } else { 1 }));
        Ok(Self { arrow, bytes: bytes.ok_or_else(refuse)?, is_big_endian: order == ">" })
    }

    /// `bytes` are whole values, end to end.
    pub fn decode(&self, mut bytes: Vec<u8>) -> Result<ArrayRef> {
        if self.is_big_endian != cfg!(target_endian = "big") && self.arrow != Arrow::Binary {
            let word = if self.arrow == Arrow::Utf8 { 4 } else { self.bytes };
            bytes.chunks_exact_mut(word).for_each(<[u8]>::reverse);
        }
        let values = bytes.chunks_exact(self.bytes);
        Ok(match &self.arrow {
            Arrow::Boolean => {
                Arc::new(BooleanArray::from_iter(bytes.iter().map(|byte| *byte != 0)))
            }
            Arrow::Utf8 => {
                let strings = values.map(string).collect::<Option<Vec<_>>>();
                Arc::new(StringArray::from(strings.ok_or_else(|| damaged("text is not Unicode"))?))
            }
            Arrow::Binary => Arc::new(BinaryArray::from_iter_values(values.map(unpadded))),
            time if time.is_temporal() => {
                let counts = bytes.as_chunks().0.iter().map(|count| i64::from_ne_bytes(*count));
                let counts: Int64Array = counts.map(|n| (n != NAT).then_some(n)).collect();
                let strict = CastOptions { safe: false, ..CastOptions::default() };
                cast_with_options(&counts, time, &strict)?
            }
            number => {
                let data = ArrayData::builder(number.clone()).len(values.len());
                make_array(data.add_buffer(Buffer::from_vec(bytes)).align_buffers(true).build()?)
            }
        })
    }
}

/// From UTF-32 that is padded with zeros.
fn string(bytes: &[u8]) -> Option<String> {
    let characters = unpadded(bytes.as_chunks::<4>().0).iter();
    characters.map(|code| char::from_u32(u32::from_ne_bytes(*code))).collect()
}

fn unpadded<T: Default + PartialEq>(values: &[T]) -> &[T] {
    let last = values.iter().rposition(|value| *value != T::default());
    &values[..last.map_or(0, |last| last + 1)]
}
