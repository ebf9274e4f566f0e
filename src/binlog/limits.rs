//! What a file may ask of a reader. Writers keep to the same limits.

use crate::error::{Error, Result};

pub(super) const MAX_EXTRAS_BYTES: usize = 1 << 20;
/// Of Thrift structures within a Parquet footer or page header.
pub(super) const MAX_NESTING: usize = 32;
/// Of one read.
pub(super) const MAX_ROWS: usize = 1 << 25;
/// Milvus uses 355 for a filter of one key.
pub(super) const MAX_BLOOM_HASHES: u32 = 1024;

const MIN_BUDGET_BYTES: usize = 256 << 20;
/// Arrow's offsets, like the format's own lengths, are signed 32-bit numbers.
const MAX_BUDGET_BYTES: usize = i32::MAX as usize;
const MAX_EXPANSION: usize = 1024;

/// The rows and bytes that one read may still decode.
///
/// A few bytes of Parquet can stand for any number of repeated values, so a file's size alone
/// does not bound its contents.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    limit: usize,
    bytes_left: usize,
    page_bytes_left: usize,
    rows_left: usize,
}

impl Budget {
    /// The budget for reading one column of a file of this size.
    pub fn for_file(bytes: usize) -> Self {
        Self::of(bytes.saturating_mul(MAX_EXPANSION).clamp(MIN_BUDGET_BYTES, MAX_BUDGET_BYTES))
    }

    fn of(limit: usize) -> Self {
        // Pages hold levels and indices besides the values.
        Self { limit, bytes_left: limit, page_bytes_left: 2 * limit, rows_left: MAX_ROWS }
    }

    /// This budget as it was before anything was spent.
    pub(super) fn renewed(&self) -> Self {
        Self::of(self.limit)
    }

    pub(super) fn spend_rows(&mut self, rows: usize) -> Result<()> {
        self.rows_left = self.rows_left.checked_sub(rows).ok_or_else(|| {
            Error::corrupt(format!("the column has more than the limit of {MAX_ROWS} rows"))
        })?;
        Ok(())
    }

    /// Pays for `count` values of `width` bytes each.
    #[inline]
    pub(super) fn spend(&mut self, count: usize, width: usize) -> Result<()> {
        let left = self.bytes_left.checked_sub(count.saturating_mul(width));
        self.bytes_left = left.ok_or_else(|| self.exceeded("column"))?;
        Ok(())
    }

    /// Pays for the time to decompress a page. Its memory is reused for the next.
    pub(super) fn spend_page(&mut self, bytes: usize) -> Result<()> {
        let left = self.page_bytes_left.checked_sub(bytes).filter(|_| bytes <= self.limit);
        self.page_bytes_left = left.ok_or_else(|| self.exceeded("page"))?;
        Ok(())
    }

    #[cold]
    fn exceeded(&self, what: &str) -> Error {
        Error::corrupt(format!(
            "the {what} expands past {} bytes, the limit for a file of this size",
            self.limit
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_are_limited_singly_and_in_sum() {
        let mut budget = Budget::of(100);
        assert!(budget.spend_page(101).is_err());
        assert_eq!(
            [100, 100, 1].map(|bytes| budget.spend_page(bytes).is_ok()),
            [true, true, false]
        );
    }

    #[test]
    fn the_budget_grows_with_the_file_up_to_what_offsets_can_hold() {
        let limits = [0, 1 << 20, usize::MAX].map(|bytes| Budget::for_file(bytes).limit);
        assert_eq!(limits, [256 << 20, 1 << 30, (1 << 31) - 1]);
    }
}
