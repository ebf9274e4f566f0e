//! Which changes a live schema allows, and the history of its expiry rule.

use std::sync::Arc;

use super::{Expiry, Parts, Schema};
use crate::error::{Error, Result};
use crate::time::Moment;

/// An expiry rule that has been replaced.
///
/// It is kept so that what it had expired stays dead, and reads of its time keep their answers.
/// Otherwise both would depend on whether a compaction happened to run before the change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FormerExpiry {
    pub expiry: Expiry,
    pub until: Moment,
}

impl Schema {
    /// How many times the schema has been changed.
    pub(crate) fn version(&self) -> u32 {
        self.0.version
    }

    /// The expiry rules before the present one, oldest first.
    pub(crate) fn former_expiry(&self) -> &[FormerExpiry] {
        &self.0.former_expiry
    }

    pub(crate) fn with_history(&self, version: u32, former_expiry: Vec<FormerExpiry>) -> Self {
        Self(Arc::new(Parts { version, former_expiry, ..Parts::clone(&self.0) }))
    }

    /// `next` as the successor of this schema from `now` on, if stored rows still fit it.
    pub(crate) fn changed_to(&self, next: &Self, now: Moment) -> Result<Self> {
        let Some(added) = next.fields().strip_prefix(self.fields()) else {
            return Err(Error::invalid("fields can be added, but not changed or removed"));
        };
        if let Some(field) = added.iter().find(|field| !field.nullable) {
            return Err(Error::invalid(format!(
                "the added field {:?} must be nullable, as stored rows have no value for it",
                field.name
            )));
        }
        let fixed = |s: &Self| (s.0.key, s.has_auto_id(), s.shards(), s.has_host_timestamps());
        if fixed(self) != fixed(next) {
            return Err(Error::invalid(
                "the key, auto_id, the shards and the source of timestamps are fixed at creation",
            ));
        }
        let mut former = self.former_expiry().to_vec();
        if next.expiry() != self.expiry() {
            former.push(FormerExpiry { expiry: self.expiry(), until: now });
        }
        Ok(next.with_history(self.version().saturating_add(1), former))
    }
}
