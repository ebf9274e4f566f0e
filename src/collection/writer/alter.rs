//! Changes to the schema and the partitions.

use super::Writer;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::limits::MAX_NAME_BYTES;
use crate::schema::{Schema, SchemaBuilder};
use crate::segment::{SegmentInfo, percentile_field};
use crate::time::Moment;
use crate::versions::DEFAULT_PARTITION;

impl Writer {
    pub fn alter(&self, change: impl FnOnce(SchemaBuilder) -> SchemaBuilder) -> Result<Schema> {
        // Tried first without the locks, so that a bad change does not even flush.
        let before = self.shared.view().schema().clone();
        let wanted = change(before.to_builder()).build()?;
        before.changed_to(&wanted, Moment::default())?;

        // With the log empty, no record in it is ever older than the schema.
        let _exclusive = self.exclusive()?;
        let mut commit = self.versions.begin()?;
        let view = self.shared.view();
        if view.schema().version() != before.version() {
            return Err(Error::new(
                ErrorKind::Stale,
                "the schema has just been changed; try again",
            ));
        }
        let now = Moment { timestamp: self.fresh_timestamp(&view), ..self.shared.now(&view) };
        let schema = before.changed_to(&wanted, now)?;
        let field = percentile_field(&schema).map(|field| field.id());
        for segment in view.version.sealed() {
            if segment.info.percentiles.is_some_and(|old| Some(old.field) != field) {
                commit.put(SegmentInfo { percentiles: None, ..SegmentInfo::clone(&segment.info) });
            }
        }
        commit.set_schema(schema.clone());
        commit.finish().map(|()| schema)
    }

    pub fn create_partition(&self, name: &str) -> Result<()> {
        let is_plain = |c: char| c.is_alphanumeric() || "_-.".contains(c);
        if name.is_empty() || name.len() > MAX_NAME_BYTES || !name.chars().all(is_plain) {
            return Err(Error::invalid(format!(
                "a partition's name has 1 to {MAX_NAME_BYTES} letters, digits, `_`, `-` and `.`, \
                 unlike {name:?}"
            )));
        }
        let mut commit = self.versions.begin()?;
        if commit.catalog().partitions.id(name).is_some() {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("the partition {name:?} exists"),
            ));
        }
        commit.add_partition(name);
        commit.finish()
    }

    pub fn drop_partition(&self, name: &str) -> Result<()> {
        if name == DEFAULT_PARTITION {
            return Err(Error::invalid("the default partition cannot be dropped"));
        }
        self.shared.view().catalog().partition_id(name)?;
        // The flush records what its rows replaced elsewhere, which must not come back with them gone.
        let _exclusive = self.exclusive()?;
        let mut commit = self.versions.begin()?;
        commit.drop_partition(name)?;
        commit.finish()?;
        self.versions.evict_obsolete();
        Ok(())
    }
}
