//! The protobuf messages that Milvus keeps in etcd, as far as an import needs them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use prost::Message;
use serde_json::{Map, Value as Json, json};

/// Of a collection or a partition: 0 is created, 1 creating, 2 dropping and 3 dropped.
const DROPPING: i32 = 2;

#[derive(Message)]
pub(super) struct DatabaseInfo {
    #[prost(string, tag = "2")]
    pub name: String,
}

#[derive(Message)]
pub(super) struct CollectionInfo {
    #[prost(message, optional, tag = "2")]
    pub schema: Option<CollectionSchema>,
    #[prost(int32, tag = "10")]
    pub shards: i32,
    #[prost(int32, tag = "13")]
    state: i32,
    #[prost(message, repeated, tag = "14")]
    pub properties: Vec<Pair>,
}

#[derive(Message)]
pub(super) struct CollectionSchema {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Empty unless the collection is older than Milvus 2.2; each has a key of its own since.
    #[prost(message, repeated, tag = "4")]
    pub fields: Vec<FieldSchema>,
    #[prost(string, tag = "11")]
    pub external_source: String,
}

#[derive(Message)]
pub(super) struct FieldSchema {
    #[prost(int64, tag = "1")]
    id: i64,
    #[prost(string, tag = "2")]
    name: String,
    #[prost(bool, tag = "3")]
    is_key: bool,
    #[prost(int32, tag = "5")]
    data_type: i32,
    #[prost(message, repeated, tag = "6")]
    type_params: Vec<Pair>,
    #[prost(bool, tag = "8")]
    auto_id: bool,
    #[prost(int32, tag = "10")]
    element_type: i32,
    /// A `ValueField`, left for the schema's reader to decode.
    #[prost(bytes = "vec", optional, tag = "11")]
    default: Option<Vec<u8>>,
    #[prost(bool, tag = "12")]
    is_dynamic: bool,
    #[prost(bool, tag = "13")]
    is_partition_key: bool,
    #[prost(bool, tag = "15")]
    nullable: bool,
}

#[derive(Message)]
pub(super) struct Pair {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Message)]
pub(super) struct PartitionInfo {
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(int32, tag = "5")]
    state: i32,
}

#[derive(Message)]
pub(super) struct SegmentInfo {
    #[prost(uint64, tag = "5")]
    pub rows: u64,
    #[prost(int32, tag = "6")]
    pub state: i32,
    #[prost(int64, repeated, tag = "15")]
    pub compacted_from: Vec<i64>,
    #[prost(bool, tag = "17")]
    pub is_importing: bool,
    #[prost(int32, tag = "20")]
    pub level: i32,
    #[prost(string, tag = "32")]
    pub manifest: String,
    #[prost(uint64, tag = "36")]
    pub commit_timestamp: u64,
}

#[derive(Message)]
pub(super) struct FieldLogs {
    #[prost(message, repeated, tag = "2")]
    pub logs: Vec<Log>,
}

#[derive(Message)]
pub(super) struct Log {
    #[prost(uint64, tag = "1")]
    pub rows: u64,
    #[prost(string, tag = "4")]
    pub path: String,
    #[prost(int64, tag = "6")]
    pub id: i64,
}

impl CollectionInfo {
    pub fn is_dropped(&self) -> bool {
        self.state >= DROPPING
    }
}

impl PartitionInfo {
    pub fn is_dropped(&self) -> bool {
        self.state >= DROPPING
    }
}

impl FieldSchema {
    /// The field as a schema file has it, without the members that are unset.
    pub fn to_json(&self) -> Json {
        const KEPT_PARAMS: [&str; 3] = ["dim", "max_length", "max_capacity"];
        let mut json = json!({"fieldID": self.id, "name": self.name, "data_type": self.data_type});
        for pair in self.type_params.iter().filter(|pair| KEPT_PARAMS.contains(&&*pair.key)) {
            json[&pair.key] = pair.value.as_str().into();
        }
        let flags = [
            ("is_primary_key", self.is_key),
            ("autoID", self.auto_id),
            ("is_dynamic", self.is_dynamic),
            ("is_partition_key", self.is_partition_key),
            ("nullable", self.nullable),
        ];
        flags.iter().filter(|(_, is_set)| *is_set).for_each(|(name, _)| json[name] = true.into());
        if self.element_type != 0 {
            json["element_type"] = self.element_type.into();
        }
        if let Some(default) = &self.default {
            json["default_value_base64"] = BASE64_STANDARD.encode(default).into();
        }
        json
    }
}

pub(super) fn pairs_to_json(pairs: Vec<Pair>) -> Map<String, Json> {
    pairs.into_iter().map(|pair| (pair.key, pair.value.into())).collect()
}
