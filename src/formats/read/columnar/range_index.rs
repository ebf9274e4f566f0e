//! The index of a pandas frame that counts up evenly, which pandas saves as three numbers.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use parquet::file::metadata::FileMetaData;
use serde::Deserialize;
use serde_json::Value as Json;

#[derive(Deserialize)]
pub struct RangeIndex {
    pub name: String,
    start: i64,
    stop: i64,
    step: i64,
}

impl RangeIndex {
    /// Only one with a name. A file cut from a larger frame keeps that one's range, which is void.
    pub fn of(file: &FileMetaData) -> Option<Self> {
        let entry = file.key_value_metadata()?.iter().find(|entry| entry.key == "pandas")?;
        let frame: Json = serde_json::from_str(entry.value.as_ref()?).ok()?;
        let index = Self::deserialize(frame.get("index_columns")?.get(0)?).ok()?;
        let (span, step) =
            (i128::from(index.stop) - i128::from(index.start), i128::from(index.step));
        let length = (span + step - step.signum()).checked_div(step)?.max(0);
        (length == file.num_rows().into()).then_some(index)
    }

    /// The next `rows` values.
    pub fn take(&mut self, rows: usize) -> ArrayRef {
        let values = (0..rows).map(|_| {
            let next = self.start.saturating_add(self.step);
            std::mem::replace(&mut self.start, next)
        });
        Arc::new(Int64Array::from_iter_values(values))
    }
}
