//! All that a read depends on, so that it can be made again, and whether it still can be.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::query::{ReadTime, Snapshot, View};
use crate::time::{Moment, Timestamp, format_micros};
use crate::versions::Catalog;

/// The state that a [`Snapshot`] shows: its last write, and the time at which it judges expiry.
///
/// It converts to and from text, and means the same in any process, after any restart, and in a
/// backup. Reading at it gives exactly the same rows, or fails with [`ErrorKind::HistoryGone`].
///
/// ```
/// # use ebbstore::arrow::array::{ArrayRef, RecordBatch, create_array};
/// # use ebbstore::{Collection, DataType, Field, Schema};
/// # let folder = tempfile::tempdir()?;
/// # let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
/// let collection = Collection::create(&folder, &schema)?;
/// let stored = collection.snapshot()?.position().to_string();
/// collection.insert(&RecordBatch::try_from_iter([("id", create_array!(Int64, [1]) as ArrayRef)])?)?;
/// assert_eq!(collection.snapshot_at(stored.parse()?)?.count()?, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub struct Position {
    /// Not the clock's timestamp, which a write that was yet to show may have undercut.
    pub(super) last_write: Timestamp,
    /// The same, or the last change of the expiry rule if that is later.
    pub(super) last_change: Timestamp,
    pub(super) micros: i64,
    /// The rest tell whether the past is still what it was.
    branch: u64,
    revision: u32,
    pub(super) schema_version: u32,
    expiry_digest: u32,
}

/// Why a position can no longer be read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Loss {
    Foreign,
    Revised,
    Compacted,
}

impl Position {
    fn of(view: &View, at: Moment) -> Self {
        let Catalog { schema, horizon, revisions, .. } = view.catalog();
        let last_write = at.timestamp.min(view.last_write);
        let rule_ends = schema.former_expiry().iter().map(|rule| rule.until.timestamp);
        let last_change = rule_ends.filter(|&end| end <= at.timestamp).fold(last_write, Ord::max);
        let at = Moment { timestamp: last_change, ..at };
        Self {
            last_write,
            last_change,
            micros: at.micros,
            branch: view.catalog().history(last_write).last().map_or(0, |point| point.branch),
            revision: revisions.newest(),
            schema_version: schema.version(),
            expiry_digest: horizon.expiry_digest(schema, at, last_write),
        }
    }

    /// It has every write up to this one, and no other.
    pub fn last_write(&self) -> Timestamp {
        self.last_write
    }

    /// The [`Clock`](crate::Clock) reading at which it judges expiry.
    pub fn unix_micros(&self) -> i64 {
        self.micros
    }

    fn moment(&self) -> Moment {
        Moment { timestamp: self.last_change, micros: self.micros }
    }

    /// `last_write` is that of the collection.
    pub(super) fn loss_in(&self, catalog: &Catalog, last_write: Timestamp) -> Option<Loss> {
        let Catalog { schema, horizon, revisions, .. } = catalog;
        let mut history = catalog.history(last_write).into_iter();
        let digest = || horizon.expiry_digest(schema, self.moment(), self.last_write);
        if !history.any(|point| point.branch == self.branch && self.last_write <= point.last_write)
        {
            Some(Loss::Foreign)
        } else if !revisions
            .spare(self.revision, Moment { timestamp: self.last_write, micros: self.micros })
        {
            Some(Loss::Revised)
        } else if self.last_write < horizon.last_folded || self.expiry_digest != digest() {
            Some(Loss::Compacted)
        } else {
            None
        }
    }

    pub(super) fn check_in(&self, catalog: &Catalog, last_write: Timestamp) -> Result<()> {
        let why = match self.loss_in(catalog, last_write) {
            None => return Ok(()),
            Some(Loss::Foreign) => {
                "it is of another collection, or has writes that this one lacks or has lost"
            }
            Some(Loss::Revised) => {
                "rows that it had have since been erased, dropped with their partition, or disowned"
            }
            Some(Loss::Compacted) => {
                "compaction has dropped that history, which a hold or a retention would keep"
            }
        };
        let time = format_micros(self.micros);
        let message =
            format!("cannot read the position of {time}: {why}; start again from the present rows");
        Err(Error::new(ErrorKind::HistoryGone, message))
    }
}

impl Snapshot {
    /// What it shows now, as something to store. A snapshot of the present goes on expiring rows,
    /// so [freeze](Self::frozen) it first if reads of it must agree with the position.
    pub fn position(&self) -> Position {
        Position::of(&self.view, self.moment())
    }

    /// The rows as they were at a position that is no later than this snapshot, with the present
    /// fields. Fails with [`ErrorKind::HistoryGone`] if they cannot be told exactly.
    pub fn at_position(&self, position: Position) -> Result<Self> {
        position.check_in(self.view.catalog(), self.view.last_write)?;
        let mut view = View::clone(&self.view);
        view.last_write = position.last_write;
        Ok(Self { view: Arc::new(view), time: ReadTime::Fixed(position.moment()), ..self.clone() })
    }
}

/// The last number has a fixed width, so that text which has been cut short does not parse.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { micros, branch, revision, schema_version, expiry_digest, .. } = self;
        let write = self.last_write.raw();
        let lead = self.last_change.raw() - write;
        write!(
            f,
            "p{write:x}.{lead:x}.{micros:x}.{branch:x}.{revision:x}.{schema_version:x}.{expiry_digest:08x}"
        )
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Position({self})")
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let numbers =
                text.strip_prefix('p')?.split('.').map(|hex| u64::from_str_radix(hex, 16).ok());
            let [write, lead, micros, branch, revision, schema_version, expiry_digest] =
                numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?;
            let position = Self {
                last_write: Timestamp(write),
                last_change: Timestamp(write.checked_add(lead)?),
                micros: micros as i64,
                branch,
                revision: revision.try_into().ok()?,
                schema_version: schema_version.try_into().ok()?,
                expiry_digest: expiry_digest.try_into().ok()?,
            };
            (position.to_string() == text).then_some(position)
        };
        parse().ok_or_else(|| {
            Error::invalid(format!("{text:?} is not a position, or not a whole one"))
        })
    }
}
