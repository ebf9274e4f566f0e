//! What is committed: numbered manifests, of which the highest is the truth.

mod files;
pub(crate) mod proto;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use files::{
    check_not_superseded, has_collection_files, load_latest, pin, publish, read, stale_manifest,
    superseded,
};

use crate::error::{Error, ErrorKind, Result};
use crate::schema::Schema;
use crate::segment::{DeltaInfo, SegmentInfo};
use crate::storage::layout::Address;
use crate::time::{Moment, Timestamp};

/// The partition that every collection has, and that writes go to unless they name another.
pub const DEFAULT_PARTITION: &str = "_default";

pub(crate) const DEFAULT_PARTITION_ID: i64 = 1;

/// All of a manifest but its segments.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Catalog {
    pub version: u64,
    /// Rises each time that a writer fences out another.
    pub epoch: u64,
    pub collection_id: i64,
    pub schema: Schema,
    pub partitions: BTreeMap<String, i64>,
    /// The highest horizon that a compaction has applied.
    pub horizon: Moment,
    /// Every write up to this one is in the segments, and none after it.
    pub flushed: Timestamp,
    /// The first write-ahead log file that may hold a later write.
    pub first_log: u64,
    /// No file has been written under this id or a higher one.
    pub next_id: i64,
    pub next_partition_id: i64,
    /// Above every key flushed, if keys are generated.
    pub next_key: i64,
    /// Set until the import that creates the collection has committed its rows.
    pub is_importing: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Manifest {
    pub catalog: Catalog,
    /// In order of id.
    pub segments: Vec<Arc<SegmentInfo>>,
}

/// What a manifest holds that its segments' descriptions do not.
pub(crate) struct Receipt {
    pub catalog: Catalog,
    /// The delta logs of every segment, by its id.
    pub deltas: BTreeMap<i64, Vec<Arc<DeltaInfo>>>,
}

impl Receipt {
    pub fn of(Manifest { catalog, segments }: &Manifest) -> Self {
        let deltas = segments.iter().map(|info| (info.id(), info.deltas.clone())).collect();
        Self { catalog: catalog.clone(), deltas }
    }
}

impl Catalog {
    pub fn new(schema: Schema) -> Self {
        Self {
            version: 1,
            epoch: 0,
            collection_id: 1,
            schema,
            partitions: BTreeMap::from([(DEFAULT_PARTITION.into(), DEFAULT_PARTITION_ID)]),
            horizon: Moment::default(),
            flushed: Timestamp::default(),
            first_log: 1,
            next_id: 1,
            next_partition_id: DEFAULT_PARTITION_ID + 1,
            next_key: 1,
            is_importing: false,
        }
    }

    pub fn partition_id(&self, name: &str) -> Result<i64> {
        let missing = || Error::new(ErrorKind::NotFound, format!("there is no partition {name:?}"));
        self.partitions.get(name).copied().ok_or_else(missing)
    }

    pub fn partition_name(&self, id: i64) -> Option<&str> {
        self.partitions.iter().find(|(_, known)| **known == id).map(|(name, _)| name.as_str())
    }

    pub fn address(&self, partition: i64, segment: i64) -> Address {
        Address { collection: self.collection_id, partition, segment }
    }

    /// The earliest that the present can be, whatever the clock says.
    pub fn floor(&self) -> Moment {
        let rule_changed = self.schema.former_expiry().last().map(|rule| rule.until.timestamp);
        let timestamp = self.flushed.max(rule_changed.unwrap_or_default());
        self.horizon.latest(Moment { timestamp, micros: 0 })
    }
}
