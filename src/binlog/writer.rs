//! Writing insert and delta logs, for engines with their own catalogue.

use arrow::array::ArrayRef;

use super::envelope::LogOrigin;
use super::header::HeaderLayout;
use super::{Deletes, DeltaEncoding, Paging, delta, insert};
use crate::error::Result;
use crate::schema::Field;
use crate::time::Timestamp;

/// Encodes the logs of one segment. See the [module](super) for an example.
///
/// Each method writes an event for each batch it is given. Milvus's query nodes read only a
/// file's first event, so give them files of one.
#[derive(Clone, Debug)]
pub struct BinlogWriter {
    origin: LogOrigin,
    layout: HeaderLayout,
}

impl BinlogWriter {
    /// A writer with the standard header, and all times zero.
    pub fn new(collection_id: i64, partition_id: i64, segment_id: i64) -> Self {
        let zero = Timestamp::default();
        let origin = LogOrigin {
            collection: collection_id,
            partition: partition_id,
            segment: segment_id,
            written_at: zero,
            first: zero,
            last: zero,
        };
        Self { origin, layout: HeaderLayout::Standard }
    }

    /// Sets the clock in the event headers.
    #[must_use]
    pub fn with_written_at(mut self, time: Timestamp) -> Self {
        self.origin.written_at = time;
        self
    }

    /// Sets the least and greatest row timestamp, which the descriptor and each event state.
    #[must_use]
    pub fn with_time_range(mut self, first: Timestamp, last: Timestamp) -> Self {
        (self.origin.first, self.origin.last) = (first, last);
        self
    }

    /// Sets the event header. A server id is written as zero.
    #[must_use]
    pub fn with_header_layout(mut self, layout: HeaderLayout) -> Self {
        self.layout = layout;
        self
    }

    /// An insert log of `batches`, which have the Arrow type of the field's
    /// [`DataType`](crate::DataType).
    pub fn insert_log(&self, field: &Field, batches: &[ArrayRef]) -> Result<Vec<u8>> {
        Ok(insert::write_events(&self.origin, self.layout, field, batches, Paging::Whole)?.to_vec())
    }

    /// A delta log of `batches`, which have one type of key.
    pub fn delta_log(&self, encoding: DeltaEncoding, batches: &[Deletes]) -> Result<Vec<u8>> {
        Ok(delta::write_events(&self.origin, self.layout, encoding, batches)?.to_vec())
    }
}
