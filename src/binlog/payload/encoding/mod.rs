//! Parquet's encodings of runs of values, in both directions.

pub(super) mod bit_pack;
pub(super) mod delta;
pub(super) mod dictionary;
pub(super) mod hybrid;

use arrow::datatypes::ArrowNativeType;

/// The bits of a 4- or 8-byte value, be it an integer or a float.
pub(super) trait Word: ArrowNativeType + Eq {
    const BITS: u32;

    /// The low bits of `value`.
    fn truncate(value: u64) -> Self;

    fn sign_extend(self) -> i64;

    /// Appends the little-endian words of `bytes`.
    fn extend_from_bytes(words: &mut Vec<Self>, bytes: &[u8]);
}

macro_rules! word {
    ($($word:ty),+) => {$(
        impl Word for $word {
            const BITS: u32 = <$word>::BITS;

            fn truncate(value: u64) -> Self {
                value as Self
            }

            fn sign_extend(self) -> i64 {
                self.into()
            }

            fn extend_from_bytes(words: &mut Vec<Self>, bytes: &[u8]) {
                words.extend(bytes.as_chunks().0.iter().copied().map(Self::from_le_bytes));
            }
        }
    )+};
}

word!(i32, i64);
