//! The manifest and the commit receipt as protobuf.

use std::collections::BTreeMap;

use prost::Message;

use super::{Catalog, DEFAULT_PARTITION, Manifest, Receipt};
use crate::envelope::{self, required};
use crate::error::{Error, Result};
use crate::schema::proto::{MomentMessage, SchemaMessage};
use crate::segment::proto::{Log, SegmentMessage};
use crate::storage::layout::MAX_ID;
use crate::time::Timestamp;

/// Counters are refused from here on, so that adding to one never overflows.
const MAX_COUNTER: u64 = 1 << 62;

#[derive(Message)]
struct ManifestMessage {
    #[prost(message, optional, tag = "1")]
    catalog: Option<CatalogMessage>,
    #[prost(message, repeated, tag = "2")]
    segments: Vec<SegmentMessage>,
}

#[derive(Message)]
struct ReceiptMessage {
    #[prost(message, optional, tag = "1")]
    catalog: Option<CatalogMessage>,
    #[prost(int64, repeated, tag = "2")]
    segment_ids: Vec<i64>,
    /// A listing could tell neither a lost delta log, nor one of a write that never committed.
    #[prost(message, repeated, tag = "3")]
    delta_logs: Vec<DeltaLogsMessage>,
}

#[derive(Message)]
struct DeltaLogsMessage {
    #[prost(int64, tag = "1")]
    segment: i64,
    #[prost(message, repeated, tag = "2")]
    logs: Vec<Log>,
}

#[derive(Message)]
struct CatalogMessage {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(uint64, tag = "2")]
    epoch: u64,
    #[prost(int64, tag = "3")]
    collection_id: i64,
    #[prost(message, optional, tag = "4")]
    schema: Option<SchemaMessage>,
    #[prost(btree_map = "string, int64", tag = "5")]
    partitions: BTreeMap<String, i64>,
    #[prost(message, optional, tag = "6")]
    horizon: Option<MomentMessage>,
    #[prost(uint64, tag = "7")]
    flushed: u64,
    #[prost(uint64, tag = "8")]
    first_log: u64,
    #[prost(int64, tag = "9")]
    next_id: i64,
    #[prost(int64, tag = "10")]
    next_partition_id: i64,
    #[prost(int64, tag = "11")]
    next_key: i64,
    #[prost(bool, tag = "12")]
    is_importing: bool,
}

pub(crate) fn encode_manifest(Manifest { catalog, segments }: &Manifest) -> Vec<u8> {
    let segments = segments.iter().map(|info| SegmentMessage::new(info)).collect();
    let message = ManifestMessage { catalog: Some(CatalogMessage::new(catalog)), segments };
    envelope::seal(envelope::MANIFEST, &message)
}

pub(crate) fn decode_manifest(bytes: &[u8]) -> Result<Manifest> {
    let message: ManifestMessage = envelope::open(envelope::MANIFEST, bytes)?;
    let catalog = required(message.catalog, "catalog")?.into_catalog()?;
    let segments = message.segments.into_iter().map(|info| info.into_info_of(&catalog.schema));
    let segments = segments.collect::<Result<Vec<_>>>()?;
    if !segments.is_sorted_by(|a, b| a.id() < b.id())
        || segments.last().is_some_and(|last| last.id() >= catalog.next_id)
    {
        return Err(Error::corrupt("the segment ids do not ascend towards the next free one"));
    }
    Ok(Manifest { catalog, segments })
}

pub(crate) fn encode_receipt(Manifest { catalog, segments }: &Manifest) -> Vec<u8> {
    let segment_ids = segments.iter().map(|info| info.id()).collect();
    let delta_logs = segments.iter().filter(|info| !info.deltas.is_empty()).map(|info| {
        let logs = info.deltas.iter().map(|delta| Log::of_delta(delta)).collect();
        DeltaLogsMessage { segment: info.id(), logs }
    });
    let (catalog, delta_logs) = (Some(CatalogMessage::new(catalog)), delta_logs.collect());
    envelope::seal(envelope::RECEIPT, &ReceiptMessage { catalog, segment_ids, delta_logs })
}

pub(crate) fn decode_receipt(bytes: &[u8]) -> Result<Receipt> {
    let message: ReceiptMessage = envelope::open(envelope::RECEIPT, bytes)?;
    let mut deltas: BTreeMap<_, _> = message.segment_ids.iter().map(|&id| (id, vec![])).collect();
    for DeltaLogsMessage { segment, logs } in message.delta_logs {
        *required(deltas.get_mut(&segment), "segment of some delta logs")? =
            logs.into_iter().map(Log::into_delta).collect::<Result<_>>()?;
    }
    Ok(Receipt { catalog: required(message.catalog, "catalog")?.into_catalog()?, deltas })
}

impl CatalogMessage {
    fn new(catalog: &Catalog) -> Self {
        Self {
            version: catalog.version,
            epoch: catalog.epoch,
            collection_id: catalog.collection_id,
            schema: Some(SchemaMessage::new(&catalog.schema)),
            partitions: catalog.partitions.clone(),
            horizon: Some(MomentMessage::new(catalog.horizon)),
            flushed: catalog.flushed.raw(),
            first_log: catalog.first_log,
            next_id: catalog.next_id,
            next_partition_id: catalog.next_partition_id,
            next_key: catalog.next_key,
            is_importing: catalog.is_importing,
        }
    }

    fn into_catalog(self) -> Result<Catalog> {
        let is_id = |id| (1..=MAX_ID).contains(&id);
        if self.version.max(self.epoch).max(self.first_log) >= MAX_COUNTER
            || !(is_id(self.next_id) && is_id(self.next_partition_id))
        {
            return Err(Error::corrupt("a counter is out of range"));
        }
        required(self.partitions.get(DEFAULT_PARTITION), "default partition")?;
        Ok(Catalog {
            version: self.version,
            epoch: self.epoch,
            collection_id: self.collection_id,
            schema: required(self.schema, "schema")?.into_schema()?,
            partitions: self.partitions,
            horizon: self.horizon.unwrap_or_default().into_moment(),
            flushed: Timestamp(self.flushed),
            first_log: self.first_log,
            next_id: self.next_id,
            next_partition_id: self.next_partition_id,
            next_key: self.next_key,
            is_importing: self.is_importing,
        })
    }
}
