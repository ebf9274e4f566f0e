//! Milvus's binlog files, from bytes and to bytes, for engines with their own catalogue.
//!
//! | File | Holds | Read with | Written with |
//! |---|---|---|---|
//! | Insert log | the values of one field | [`Binlog::read_column`] | [`BinlogWriter::insert_log`] |
//! | Delta log | deleted keys and their times | [`Deletes::decode`] | [`BinlogWriter::delta_log`] |
//! | Stats log | a key range and a bloom filter | [`KeyStats::decode`] | [`KeyStats::to_json`] |
//!
//! Nothing here does I/O, and no input makes it panic. `format-spec/binlog.md` describes every
//! byte, and the limits past which a file is refused.
//!
//! ```
//! use std::sync::Arc;
//!
//! use ebbstore::arrow::array::{ArrayRef, StringArray};
//! use ebbstore::binlog::{Binlog, BinlogWriter, Checksum};
//! use ebbstore::{DataType, Field};
//!
//! let field = Field::new("label", DataType::VarChar).with_id(101).nullable();
//! let labels: ArrayRef = Arc::new(StringArray::from(vec![Some("ebb"), None, Some("flow")]));
//! let file = BinlogWriter::new(1, 2, 3).insert_log(&field, &[labels.clone()])?;
//!
//! let binlog = Binlog::parse(file)?;
//! assert_eq!(binlog.descriptor().segment_id(), 3);
//! assert_eq!(binlog.checksum(), Checksum::Valid);
//! // Without a schema, the file itself tells enough to read it.
//! assert_eq!(&binlog.read_column(&binlog.infer_field()?)?, &labels);
//! # Ok::<(), ebbstore::Error>(())
//! ```

mod checksum;
mod column;
mod cursor;
mod delta;
mod descriptor;
mod envelope;
mod event;
mod header;
mod insert;
mod limits;
mod paged;
mod payload;
mod reader;
mod stats;
#[cfg(test)]
mod tests;
mod verified;
mod writer;

pub use bytes::Bytes;

pub use checksum::Checksum;
pub use delta::{Deletes, DeltaEncoding};
pub use descriptor::Descriptor;
pub use event::{Event, PayloadInfo};
pub use header::{EventHeader, EventType, HeaderLayout};
pub use reader::Binlog;
pub use stats::KeyStats;
pub use writer::BinlogWriter;

pub(crate) use column::{array_element_type, to_natural};
pub(crate) use delta::encode_delta;
pub(crate) use envelope::{Encoded, LogOrigin};
pub(crate) use insert::{encode_insert, encode_paged_insert};
pub(crate) use limits::Budget;
pub(crate) use paged::PageDirectory;
pub(crate) use payload::{ColumnInfo, ParquetFile, Physical, StoredColumn, Values};
pub(crate) use payload::{DirectoryInfo, PAGE_BYTES, PageDictionary, Paging};
pub(crate) use stats::BlockedBloom;
pub(crate) use verified::{decode_delta, decode_insert, is_borrowable, rewrap_insert};
