//! Segments: their metadata, and writing them.
//!
//! A [`Collection`](crate::Collection) manages segments by itself. An engine with a catalogue of
//! its own can use [`SegmentWriter`], keep each [`SegmentInfo`], read them through
//! [`Snapshot::of_segments`](crate::Snapshot::of_segments), and compact them with
//! [`compaction`](crate::compaction).

mod allowance;
mod attachments;
mod cache;
mod chunk;
pub(crate) mod columns;
mod deletes;
mod description;
mod gather;
mod growing;
mod hash_index;
mod info;
mod join;
mod key_filter;
mod key_index;
pub(crate) mod keys;
mod logs;
mod memory;
mod merge;
mod outliers;
mod pages;
pub(crate) mod patches;
mod percentiles;
pub(crate) mod proto;
mod reader;
mod sealed;
mod sort;
mod store;
mod summary;
pub(crate) mod windows;
mod write;

pub use crate::query::SegmentReader;
pub(crate) use attachments::AttachmentInfo;
pub(crate) use cache::Reuse;
pub(crate) use chunk::Chunk;
pub(crate) use deletes::{DeleteSet, DeleteSource};
pub(crate) use description::{Description, runs_of};
pub(crate) use gather::{Pick, gather, prefetch_column, prefetch_text, reversed};
pub(crate) use growing::{ChunkList, Growing, drop_duplicates};
pub(crate) use info::{ALL_PARTITIONS, Percentiles, StoredRows};
pub use info::{Level, SegmentInfo, State};
pub(crate) use key_filter::KeyFilters;
pub(crate) use key_index::KeyIndex;
pub(crate) use keys::{Key, KeyRange, KeyRef, Keys};
pub(crate) use logs::{ChunkInfo, ColumnInfo, DeltaInfo, FileInfo};
pub use logs::{LogInfo, LogKind};
pub(crate) use memory::{ChunkLimits, Columns, keep_last_of_each_key, same_timestamp};
pub(crate) use merge::{Merge, MergeLimits, Piece, SPAN_ROWS, Selection, Sift};
pub(crate) use outliers::Outliers;
pub(crate) use pages::unless_damaged;
pub(crate) use percentiles::percentile_field;
pub(crate) use reader::{Reader, SomeRows};
pub(crate) use sealed::{Segment, check_fit};
pub(crate) use store::ReadMemory;
pub(crate) use store::Store;
pub(crate) use summary::SegmentSummary;
pub(crate) use write::{
    KeyedPatches, Output, RowWriter, carry_patches, fold_patches, record_deletes, record_patches,
    write_grouped, write_level_zero,
};
pub use write::{SegmentAddress, SegmentWriter};
