//! Segment metadata as protobuf. Numbers below 100 are those of Milvus's `SegmentInfo`.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;

use super::info::{ChunkInfo, ColumnInfo, DeltaInfo, FileInfo, Level, Percentiles, SegmentInfo};
use super::keys::{Key, KeyRange, KeyRef};
use crate::envelope::required;
use crate::error::{Error, Result};
use crate::schema::proto::{MomentMessage, SchemaMessage, ValueMessage};
use crate::schema::{Bounds, Schema, TIMESTAMP_FIELD, Value};
use crate::storage::layout::{Address, MAX_ID};
use crate::time::{TimeRange, Timestamp};

const STATE_FLUSHED: i32 = 4;
const LEVEL_L0: i32 = 1;
const LEVEL_L1: i32 = 2;

/// With these two limits on a log, no sum over logs that fit in memory can overflow.
const MAX_LOG_ENTRIES: u64 = 1 << 22;
const MAX_LOG_BYTES: u64 = 1 << 31;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SegmentMessage {
    #[prost(int64, tag = "1")]
    id: i64,
    #[prost(int64, tag = "2")]
    collection: i64,
    #[prost(int64, tag = "3")]
    partition: i64,
    #[prost(uint64, tag = "5")]
    rows: u64,
    #[prost(int32, tag = "6")]
    state: i32,
    #[prost(message, repeated, tag = "11")]
    insert_logs: Vec<FieldLogs>,
    #[prost(message, optional, tag = "12")]
    stats_logs: Option<FieldLogs>,
    #[prost(message, optional, tag = "13")]
    delta_logs: Option<FieldLogs>,
    #[prost(bool, tag = "14")]
    created_by_compaction: bool,
    #[prost(int64, repeated, tag = "15")]
    compaction_from: Vec<i64>,
    #[prost(int32, tag = "20")]
    level: i32,
    #[prost(bool, tag = "25")]
    is_sorted: bool,
    #[prost(int64, repeated, tag = "33")]
    expiration_time_by_percentile: Vec<i64>,
    #[prost(uint32, tag = "100")]
    shard: u32,
    #[prost(message, optional, tag = "101")]
    percentiles: Option<PercentilesMessage>,
    #[prost(message, optional, tag = "102")]
    cleaned_at: Option<MomentMessage>,
    #[prost(int64, repeated, tag = "103")]
    absorbed: Vec<i64>,
}

#[derive(Clone, PartialEq, Message)]
struct FieldLogs {
    #[prost(int64, tag = "1")]
    field: i64,
    #[prost(message, repeated, tag = "2")]
    logs: Vec<Log>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Log {
    #[prost(uint64, tag = "1")]
    entries: u64,
    #[prost(uint64, tag = "2")]
    first_timestamp: u64,
    #[prost(uint64, tag = "3")]
    last_timestamp: u64,
    #[prost(uint64, tag = "5")]
    size: u64,
    #[prost(int64, tag = "6")]
    id: i64,
    #[prost(uint64, tag = "7")]
    memory_bytes: u64,
    #[prost(fixed32, tag = "100")]
    crc32: u32,
    #[prost(message, optional, tag = "101")]
    min: Option<ValueMessage>,
    #[prost(message, optional, tag = "102")]
    max: Option<ValueMessage>,
    #[prost(uint32, tag = "103")]
    nulls: u32,
    #[prost(bool, tag = "104")]
    borrowable: bool,
    #[prost(bool, tag = "105")]
    is_sorted: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct PercentilesMessage {
    #[prost(int64, tag = "1")]
    field: i64,
    #[prost(int64, tag = "2")]
    earliest: i64,
    #[prost(int64, repeated, tag = "3")]
    fifths: Vec<i64>,
}

/// The file in which a segment describes itself, so that a lost manifest can be rebuilt.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct DescriptionMessage {
    #[prost(message, optional, tag = "1")]
    pub schema: Option<SchemaMessage>,
    #[prost(message, optional, tag = "2")]
    pub segment: Option<SegmentMessage>,
    /// Every segment that the same job wrote, this one included. They commit together or never.
    #[prost(int64, repeated, tag = "3")]
    pub siblings: Vec<i64>,
}

impl SegmentMessage {
    pub fn new(info: &SegmentInfo) -> Self {
        let mut insert_logs = BTreeMap::<_, Vec<_>>::new();
        for chunk in &info.chunks {
            for column in &chunk.columns {
                insert_logs.entry(column.field).or_default().push(Log::of_column(chunk, column));
            }
        }
        let of_key = |logs| Some(FieldLogs { field: info.key_field, logs });
        Self {
            id: info.id(),
            collection: info.collection_id(),
            partition: info.partition_id(),
            rows: info.num_of_rows(),
            state: STATE_FLUSHED,
            insert_logs: (insert_logs.into_iter())
                .map(|(field, logs)| FieldLogs { field, logs })
                .collect(),
            stats_logs: of_key(info.chunks.iter().map(|chunk| Log::of_stats(chunk)).collect()),
            delta_logs: of_key(info.deltas.iter().map(|delta| Log::of_delta(delta)).collect()),
            created_by_compaction: !info.compaction_from.is_empty(),
            compaction_from: info.compaction_from.clone(),
            level: if info.level() == Level::L0 { LEVEL_L0 } else { LEVEL_L1 },
            is_sorted: info.is_sorted(),
            expiration_time_by_percentile: info.expiration_time_by_percentile().to_vec(),
            shard: info.shard,
            percentiles: info.percentiles.map(PercentilesMessage::new),
            cleaned_at: Some(MomentMessage::new(info.cleaned_at)),
            absorbed: info.absorbed.clone(),
        }
    }

    pub fn into_info(self) -> Result<SegmentInfo> {
        let id = self.id;
        self.convert().map_err(|error| error.context(format!("segment {id}")))
    }

    /// As `into_info`, for a segment that must belong to a collection with this schema.
    pub fn into_info_of(self, schema: &Schema) -> Result<Arc<SegmentInfo>> {
        let info = self.into_info()?;
        super::check_fit(&info, schema)?;
        Ok(Arc::new(info))
    }

    fn convert(self) -> Result<SegmentInfo> {
        let stats = required(self.stats_logs, "list of stats logs")?;
        let mut chunks = stats.logs.into_iter().map(Log::into_chunk).collect::<Result<Vec<_>>>()?;
        for FieldLogs { field, logs } in self.insert_logs {
            ensure(logs.len() == chunks.len(), "its fields have unequal numbers of logs")?;
            for (chunk, log) in chunks.iter_mut().zip(logs) {
                let is_next = chunk.columns.last().is_none_or(|last| last.field < field);
                let is_aligned = log.id == chunk.log_id && log.entries == chunk.rows as u64;
                ensure(is_next && is_aligned, "its fields' logs do not line up")?;
                chunk.columns.push(log.into_column(field)?);
            }
        }
        let has = |field| chunks.iter().all(|chunk| chunk.column(field).is_some());
        ensure(has(stats.field) && has(TIMESTAMP_FIELD), "it lacks keys or timestamps")?;
        let deltas = self.delta_logs.into_iter().flat_map(|list| list.logs).map(Log::into_delta);
        let info = SegmentInfo {
            address: Address {
                collection: self.collection,
                partition: self.partition,
                segment: self.id,
            },
            shard: self.shard,
            key_field: stats.field,
            compaction_from: self.compaction_from,
            chunks: chunks.into_iter().map(Arc::new).collect(),
            deltas: deltas.collect::<Result<_>>()?,
            percentiles: self.percentiles.map(PercentilesMessage::into_percentiles).transpose()?,
            cleaned_at: self.cleaned_at.unwrap_or_default().into_moment(),
            absorbed: self.absorbed,
        };
        ensure((1..=MAX_ID).contains(&info.id()), "its id is out of range")?;
        ensure(info.num_of_rows() == self.rows, "its logs do not add up to its rows")?;
        ensure(info.chunks.is_sorted_by(|a, b| a.log_id < b.log_id), "its log ids do not ascend")?;
        Ok(info)
    }
}

impl Log {
    fn new(id: i64, entries: usize, times: TimeRange, file: FileInfo) -> Self {
        Self {
            id,
            entries: entries as u64,
            first_timestamp: times.first.raw(),
            last_timestamp: times.last.raw(),
            size: file.size,
            crc32: file.crc32,
            ..Self::default()
        }
    }

    fn with_range(self, range: Option<(Value, Value)>) -> Self {
        let (min, max) = range.unzip();
        Self { min: min.map(ValueMessage::new), max: max.map(ValueMessage::new), ..self }
    }

    fn with_keys(self, keys: &KeyRange) -> Self {
        self.with_range(Some((keys.min.as_ref().to_value(), keys.max.as_ref().to_value())))
    }

    fn of_column(chunk: &ChunkInfo, column: &ColumnInfo) -> Self {
        let log = Self {
            memory_bytes: column.memory_bytes,
            nulls: column.bounds.nulls as u32,
            borrowable: column.borrowable,
            // The chunk's timestamps stand once, with its stats log.
            ..Self::new(chunk.log_id, chunk.rows, TimeRange::default(), column.file)
        };
        log.with_range(column.bounds.range.clone())
    }

    fn of_stats(chunk: &ChunkInfo) -> Self {
        let log = Self::new(chunk.log_id, chunk.rows, chunk.times, chunk.stats);
        Self { is_sorted: chunk.is_sorted, ..log }.with_keys(&chunk.keys)
    }

    pub fn of_delta(delta: &DeltaInfo) -> Self {
        Self::new(delta.log_id, delta.entries, delta.times, delta.file).with_keys(&delta.keys)
    }

    fn checked(&self) -> Result<(usize, TimeRange, FileInfo)> {
        let is_within_limits = (1..=MAX_LOG_ENTRIES).contains(&self.entries)
            && self.size.max(self.memory_bytes) <= MAX_LOG_BYTES
            && u64::from(self.nulls) <= self.entries
            && self.first_timestamp <= self.last_timestamp;
        ensure(is_within_limits, "a log's counts or times are out of range")?;
        let (first, last) = (Timestamp(self.first_timestamp), Timestamp(self.last_timestamp));
        let file = FileInfo { size: self.size, crc32: self.crc32 };
        Ok((self.entries as usize, TimeRange { first, last }, file))
    }

    fn into_range(self) -> Result<Option<(Value, Value)>> {
        let Some((min, max)) = self.min.zip(self.max) else { return Ok(None) };
        let (min, max) = (min.into_value()?, max.into_value()?);
        ensure(min <= max, "a log's bounds are out of order")?;
        Ok(Some((min, max)))
    }

    fn into_keys(self) -> Result<KeyRange> {
        let key = |value: &Value| -> Option<Key> { KeyRef::of(value).map(KeyRef::to_key) };
        let keys = self.into_range()?.and_then(|(min, max)| key(&min).zip(key(&max)));
        required(keys.map(|(min, max)| KeyRange { min, max }), "key range of a log")
    }

    fn into_column(self, field: i64) -> Result<ColumnInfo> {
        let (_, _, file) = self.checked()?;
        let Self { memory_bytes, borrowable, nulls, .. } = self;
        let bounds = Bounds { nulls: nulls as usize, range: self.into_range()? };
        Ok(ColumnInfo { field, file, memory_bytes, borrowable, bounds })
    }

    fn into_chunk(self) -> Result<ChunkInfo> {
        let (rows, times, stats) = self.checked()?;
        let Self { id: log_id, is_sorted, .. } = self;
        let keys = self.into_keys()?;
        Ok(ChunkInfo { log_id, rows, times, keys, is_sorted, columns: Vec::new(), stats })
    }

    pub fn into_delta(self) -> Result<Arc<DeltaInfo>> {
        let (entries, times, file) = self.checked()?;
        Ok(Arc::new(DeltaInfo { log_id: self.id, entries, times, file, keys: self.into_keys()? }))
    }
}

impl PercentilesMessage {
    pub fn new(Percentiles { field, earliest, fifths }: Percentiles) -> Self {
        Self { field, earliest, fifths: fifths.to_vec() }
    }

    pub fn into_percentiles(self) -> Result<Percentiles> {
        let fifths = required(self.fifths.try_into().ok(), "list of five percentiles")?;
        Ok(Percentiles { field: self.field, earliest: self.earliest, fifths })
    }
}

fn ensure(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::corrupt(otherwise)) }
}
