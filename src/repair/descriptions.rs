//! Reading what segments say of themselves.

use std::collections::BTreeMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::inventory::Inventory;
use crate::envelope::{self, required};
use crate::error::{Error, ErrorKind, Result};
use crate::manifest::Manifest;
use crate::schema::Schema;
use crate::schema::proto::SchemaMessage;
use crate::segment::SegmentInfo;
use crate::segment::proto::{DescriptionMessage, SegmentMessage};
use crate::storage::Storage;
use crate::storage::layout::Address;

pub(super) struct Description {
    pub schema: Schema,
    pub info: Arc<SegmentInfo>,
    /// The segments that committed together with it, or were meant to; itself too.
    pub siblings: Vec<i64>,
}

impl Description {
    pub fn read(storage: &dyn Storage, address: Address) -> Result<Self> {
        let path = address.description();
        let read = || {
            let message: DescriptionMessage =
                envelope::open(envelope::DESCRIPTION, &storage.read(&path)?)?;
            let schema = required(message.schema, "schema")?.into_schema()?;
            let info = required(message.segment, "segment")?.into_info_of(&schema)?;
            match info.address == address && message.siblings.contains(&address.segment) {
                true => Ok(Self { schema, info, siblings: message.siblings }),
                false => Err(Error::corrupt("the file describes another segment")),
            }
        };
        read().map_err(|error| {
            match error.kind() {
                ErrorKind::NotFound => Error::corrupt("the file is missing"),
                _ => error,
            }
            .in_file(storage.describe(&path))
        })
    }

    /// The description of a segment that is known to have committed, and so needs no siblings.
    pub fn of_committed(schema: &Schema, info: &SegmentInfo) -> Self {
        let mut info = info.clone();
        info.deltas.retain(|delta| !delta.was_added_later());
        Self { schema: schema.clone(), siblings: vec![info.id()], info: Arc::new(info) }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let message = DescriptionMessage {
            schema: Some(SchemaMessage::new(&self.schema)),
            segment: Some(SegmentMessage::new(&self.info)),
            siblings: self.siblings.clone(),
        };
        envelope::seal(envelope::DESCRIPTION, &message)
    }
}

/// Every segment that has files, by id.
#[derive(Default)]
pub(super) struct Descriptions {
    pub readable: BTreeMap<i64, Description>,
    /// Those whose description is damaged or missing.
    pub unreadable: BTreeMap<i64, Error>,
}

impl Descriptions {
    /// An older manifest can stand in for the descriptions that cannot be read.
    pub fn read(storage: &dyn Storage, inventory: &Inventory, older: Option<&Manifest>) -> Self {
        let stand_in = |id: i64| {
            let Manifest { catalog, segments } = older?;
            let at = segments.binary_search_by_key(&id, |info| info.id()).ok()?;
            Some(Description::of_committed(&catalog.schema, &segments[at]))
        };
        let read = (inventory.segments.par_iter())
            .map(|(&id, traces)| (id, Description::read(storage, traces.address)));
        let mut all = Self::default();
        for (id, result) in read.collect::<Vec<_>>() {
            match result.or_else(|error| stand_in(id).ok_or(error)) {
                Ok(description) => _ = all.readable.insert(id, description),
                Err(error) => _ = all.unreadable.insert(id, error),
            }
        }
        all
    }

    pub fn segments(&self) -> impl Iterator<Item = &SegmentInfo> {
        self.readable.values().map(|description| &*description.info)
    }
}
