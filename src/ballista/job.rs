//! Work for the cluster, as the message that a client sends to the scheduler.

use bytes::Bytes;
use prost::Message;

use super::snapshot::{Frame, take_apart};
use crate::storage::Storage;
use crate::{Error, Snapshot};

/// A scan of a snapshot, or a round of compactions.
#[derive(Clone, PartialEq, Message)]
pub(super) struct ClusterJob {
    /// The URL or path of the collection.
    #[prost(string, tag = "1")]
    pub location: String,
    /// Only a scan has one.
    #[prost(message, optional, tag = "2")]
    pub frame: Option<Frame>,
    #[prost(message, repeated, tag = "3")]
    pub units: Vec<Unit>,
    #[prost(bool, tag = "4")]
    pub pushes_down: bool,
}

/// A segment to read, or a plan to execute.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Unit {
    #[prost(bytes = "bytes", tag = "1")]
    pub content: Bytes,
    #[prost(uint64, tag = "2")]
    pub rows: u64,
}

pub(super) fn shared_name(storage: &dyn Storage) -> crate::Result<String> {
    storage.shared_name().ok_or_else(|| {
        Error::unsupported("executors cannot open this storage; use a URL or a shared folder")
            .in_file(storage.describe(""))
    })
}

impl ClusterJob {
    pub fn scan(snapshot: &Snapshot, pushes_down: bool) -> crate::Result<Self> {
        let location = shared_name(&*snapshot.view.version.store.storage)?;
        let (frame, pieces) = take_apart(snapshot)?;
        let rows = snapshot.segments().into_iter().map(|segment| segment.num_of_rows());
        let units = rows.zip(pieces).map(|(rows, content)| Unit { content, rows }).collect();
        Ok(Self { location, frame: Some(frame), units, pushes_down })
    }
}
