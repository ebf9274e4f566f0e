//! The least and the greatest of a column, in one pass.

use arrow::array::{Array, StringArray};

use super::vectorized;

pub(crate) fn extremes<T: Copy + Ord>(values: &[T]) -> Option<(T, T)> {
    let &first = values.first()?;
    Some(vectorized(
        #[inline(always)]
        || {
            let (mut low, mut high) = (first, first);
            for &value in values {
                (low, high) = (low.min(value), high.max(value));
            }
            (low, high)
        },
    ))
}

pub(crate) fn text_extremes(column: &StringArray) -> Option<(&str, &str)> {
    // An interval stays sound as the extremes widen.
    const ROWS_PER_INTERVAL: usize = 64;
    let first = column.iter().flatten().next()?;
    // Sorted rows have their extremes at the ends, and then no other has to be compared.
    let last = column.iter().rev().flatten().next()?;
    let (mut low, mut high) = (first.min(last), first.max(last));
    let (bytes, offsets) = (column.value_data(), column.value_offsets());
    for start in (0..column.len()).step_by(ROWS_PER_INTERVAL) {
        let interval = Interval::between(low, high);
        for (row, ends) in (start..start + ROWS_PER_INTERVAL).zip(offsets[start..].windows(2)) {
            let (source, length) = (&bytes[ends[0] as usize..], (ends[1] - ends[0]) as usize);
            if interval.holds(source, length) || column.is_null(row) {
                continue;
            }
            match column.value(row) {
                text if text > high => high = text,
                text => low = low.min(text),
            }
        }
    }
    Some((low, high))
}

/// Shows that nearly any string lies between two others, without a call to compare bytes: it has
/// the prefix that they share, and its next eight bytes lie strictly between theirs.
struct Interval {
    prefix: u128,
    prefix_mask: u128,
    prefix_bytes: usize,
    low: u64,
    high: u64,
}

impl Interval {
    fn between(low: &str, high: &str) -> Self {
        let pairs = low.bytes().zip(high.bytes()).take(size_of::<u128>());
        let prefix_bytes = pairs.take_while(|(a, b)| a == b).count();
        let word = |text: &str| u64::from_be_bytes(padded(&text.as_bytes()[prefix_bytes..]));
        Self {
            prefix: u128::from_le_bytes(padded(&low.as_bytes()[..prefix_bytes])),
            prefix_mask: !u128::MAX.unbounded_shl(8 * prefix_bytes as u32),
            prefix_bytes,
            low: word(low),
            high: word(high),
        }
    }

    /// Of the first `length` bytes of `source`; `false` says nothing. What follows the string can
    /// fake the prefix only if the string ends within it, and then its word is 0, which fails.
    #[inline]
    fn holds(&self, source: &[u8], length: usize) -> bool {
        let word = source.get(self.prefix_bytes..).and_then(<[u8]>::first_chunk);
        let (Some(start), Some(word)) = (source.first_chunk(), word) else { return false };
        let own_bytes = length.saturating_sub(self.prefix_bytes).min(size_of::<u64>());
        let word = u64::from_be_bytes(*word) & !u64::MAX.unbounded_shr(8 * own_bytes as u32);
        let has_prefix = u128::from_le_bytes(*start) & self.prefix_mask == self.prefix;
        has_prefix & (self.low < word) & (word < self.high)
    }
}

/// The first bytes, and zeros past their end.
fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let (mut block, length) = ([0; N], bytes.len().min(N));
    block[..length].copy_from_slice(&bytes[..length]);
    block
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(300))]

        #[test]
        fn text_extremes_are_the_least_and_the_greatest(
            prefix in "a{0,20}",
            rests in prop::collection::vec(prop::option::of(("[\\x00a-cé]{0,10}", 0..24usize)), 1..200),
        ) {
            let text = |(rest, cut): (String, usize)| format!("{prefix:.cut$}{rest}");
            let column: StringArray = rests.into_iter().map(|rest| rest.map(text)).collect();
            let column = column.slice(1, column.len() - 1);
            let present = || column.iter().flatten();
            prop_assert_eq!(text_extremes(&column), present().min().zip(present().max()));
        }
    }
}
