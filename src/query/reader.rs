//! A scan in the form that Arrow's own writers and its C interface take.

use arrow::array::{RecordBatchIterator, RecordBatchReader};

use super::Scan;

impl Scan {
    /// The same batches as an Arrow [`RecordBatchReader`]. An error of its converts back into the
    /// [`Error`](crate::Error) that it was.
    pub fn into_reader(self) -> Box<dyn RecordBatchReader + Send> {
        let schema = self.schema();
        Box::new(RecordBatchIterator::new(self.map(|batch| Ok(batch?)), schema))
    }
}
