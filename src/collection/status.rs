//! Where the space goes, and when it will come back.

use std::collections::HashMap;
use std::iter::Sum;
use std::time::Duration;

use super::Collection;
use super::holders::{Holder, outside_holders};
use crate::changes::Hold;
use crate::compaction::{Policy, Reason, Round, share_of};
use crate::error::Result;
use crate::parallel;
use crate::query::{AnySegment, Snapshot};
use crate::segment::Reuse;
use crate::segment::{Chunk, Level, Segment, SegmentInfo, State};
use crate::time::{Moment, Timestamp, micros_of};
use crate::versions::{Listing, pins};
use crate::visibility::Visibility;
use crate::wal;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// The spans of [`Status::expiring`], in seconds.
const OUTLOOK: [u64; 6] = [HOUR, DAY, 7 * DAY, 30 * DAY, 90 * DAY, 365 * DAY];

/// A collection's rows and bytes, in total and by segment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The clock reading that it was taken at, in microseconds.
    pub now_micros: i64,
    /// The earliest time that can be read.
    pub oldest_readable: Timestamp,
    /// The clock reading that it stands for, which it does not show after the clock was put back.
    pub oldest_readable_micros: i64,
    /// Of all segments.
    pub total: RowCounts,
    /// Sealed segments by id, then growing ones, then L0.
    pub segments: Vec<SegmentStatus>,
    /// How many live rows expire within ever longer spans from now.
    pub expiring: Vec<Expiring>,
    /// Deletes that are only in memory and the log.
    pub unflushed_deletes: u64,
    /// The size of the write-ahead log.
    pub log_bytes: u64,
    /// Data files that the newest manifest does not need: replaced, left by a crash, or still
    /// being written.
    pub unreferenced_bytes: u64,
    /// Older versions that an open snapshot holds. Their files cannot be freed, not even for a
    /// purge deadline.
    pub pinned_versions: u64,
    /// The holds, in order of name.
    pub holds: Vec<HoldStatus>,
    /// The other places that no purge deadline or erasure reaches.
    pub holders: Vec<Holder>,
    /// How far the collection's timestamps are ahead of the clock, if they are. Then the clock is
    /// slow, or once ran fast.
    pub ahead_of_clock: Option<Duration>,
    /// The bytes of binlogs that flushes and loads have written, over the collection's life. Format
    /// version 1 kept no count.
    pub flushed_bytes: u64,
    /// The bytes that compactions have written, over its life.
    pub rewritten_bytes: u64,
}

/// Stored rows by their fate. The four add up to all that is stored.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct RowCounts {
    /// Visible now.
    pub live: Usage,
    /// Deleted or replaced, and past the retention: a compaction would drop them. The bytes of
    /// dropped fields count here too.
    pub deleted: Usage,
    /// Expired, and past the retention: a compaction would drop them.
    pub expired: Usage,
    /// Deleted or expired, but within the retention or kept by a hold.
    pub retained: Usage,
}

/// Some rows, and their share of their segments' bytes: on disk, or if growing, in memory.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// The rows.
    pub rows: u64,
    /// The bytes.
    pub bytes: u64,
}

/// One hold's part of a [`Status`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HoldStatus {
    /// The hold.
    pub hold: Hold,
    /// False once it has lapsed or given way. It then keeps nothing.
    pub is_in_force: bool,
    /// The dead rows that it keeps beyond the retention. Other holds may keep the same ones.
    pub kept: Usage,
}

/// One segment's part of a [`Status`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SegmentStatus {
    /// The id, which is negative while it is growing.
    pub id: i64,
    /// The name of its partition; `None` for an L0 segment that applies to all.
    pub partition: Option<String>,
    /// Whether it is growing or flushed.
    pub state: State,
    /// Its metadata, unless it is growing.
    pub info: Option<SegmentInfo>,
    /// Its rows by their fate.
    pub counts: RowCounts,
    /// Its next compaction, unless only more writes could make it due.
    pub due: Option<Due>,
}

/// Why a segment is, or will be, compacted.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Due {
    /// The reason. A grouped segment that is waiting to be dropped whole has
    /// [`AllExpired`](Reason::AllExpired). It is rewritten sooner if the collection has too many
    /// dead rows.
    pub reason: Reason,
    /// The clock reading from which it is due, or `None` if it is due now.
    pub at_micros: Option<i64>,
}

/// The live rows that expire within a span from now.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Expiring {
    /// The span.
    pub within: Duration,
    /// The rows, those of shorter spans included.
    pub rows: u64,
}

impl RowCounts {
    /// All four together.
    pub fn stored(&self) -> Usage {
        [self.live, self.deleted, self.expired, self.retained].into_iter().sum()
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            rows: a.rows.saturating_add(b.rows),
            bytes: a.bytes.saturating_add(b.bytes),
        })
    }
}

impl Collection {
    /// Counts the rows by their fate, and explains each segment's next compaction. Reads keys,
    /// timestamps and TTL values where metadata is not enough.
    pub fn status(&self) -> Result<Status> {
        let snapshot = self.snapshot()?.frozen();
        let (view, now) = (&snapshot.view, snapshot.moment());
        SegmentInfo::preload(self.handle.storage(), &view.version.segments());
        let schedule = Schedule::new(&self.handle.options.policy, &snapshot);
        let level_zero = view.version.level_zero().cloned().map(AnySegment::Sealed);
        let describe = |any: AnySegment| {
            let counts = count_fates(&snapshot, view.horizon(now), &any)?;
            let info = any.as_sealed().map(|segment| SegmentInfo::clone(&segment.info));
            Ok(SegmentStatus {
                id: any.id(),
                partition: view.catalog().partition_name(any.partition()).map(String::from),
                state: info.as_ref().map_or(State::Growing, SegmentInfo::state),
                counts,
                due: info.as_ref().and_then(|info| schedule.next(info)),
                info,
            })
        };
        let segments =
            view.segments().chain(level_zero).map(describe).collect::<Result<Vec<_>>>()?;
        let total = |of: fn(&RowCounts) -> Usage| segments.iter().map(|s| of(&s.counts)).sum();
        let total = RowCounts {
            live: total(|counts| counts.live),
            deleted: total(|counts| counts.deleted),
            expired: total(|counts| counts.expired),
            retained: total(|counts| counts.retained),
        };
        let expiring = |seconds| {
            let within = Duration::from_secs(seconds);
            let then = Moment { micros: now.micros.saturating_add(micros_of(within)), ..now };
            Ok(Expiring {
                within,
                rows: total.live.rows.saturating_sub(snapshot.at(then).count()?),
            })
        };

        let storage = self.handle.storage();
        let mut unreferenced = Listing::of_all_data(storage)?;
        unreferenced.spare(&view.version);
        Ok(Status {
            now_micros: now.micros,
            oldest_readable: snapshot.oldest_readable(),
            oldest_readable_micros: view.schema().timeline().micros_at(snapshot.oldest_readable()),
            expiring: OUTLOOK.into_iter().map(expiring).collect::<Result<_>>()?,
            unflushed_deletes: view.growing().iter().map(|g| g.deletes().rows() as u64).sum(),
            log_bytes: wal::size(storage)?,
            unreferenced_bytes: unreferenced.total().bytes,
            pinned_versions: pins::count_older(&view.version)?,
            holds: hold_statuses(&snapshot)?,
            holders: outside_holders(storage)?,
            ahead_of_clock: now.lead(),
            flushed_bytes: view.catalog().flushed_bytes,
            rewritten_bytes: view.catalog().rewritten_bytes,
            total,
            segments,
        })
    }
}

fn hold_statuses(snapshot: &Snapshot) -> Result<Vec<HoldStatus>> {
    let (view, now) = (&snapshot.view, snapshot.moment());
    let unheld = view.unheld_horizon(now);
    let retained = |horizon| {
        let each = view.segments().map(|any| Ok(count_fates(snapshot, horizon, &any)?.retained));
        each.sum::<Result<Usage>>()
    };
    let anyway = if view.catalog().holds.is_empty() { Usage::default() } else { retained(unheld)? };
    let describe = |hold: &Hold| {
        let limit = hold.limit(view.catalog(), now);
        let Usage { rows, bytes } =
            limit.map_or(Ok(anyway), |own| retained(own.earliest(unheld)))?;
        let kept = Usage {
            rows: rows.saturating_sub(anyway.rows),
            bytes: bytes.saturating_sub(anyway.bytes),
        };
        Ok(HoldStatus { hold: hold.clone(), is_in_force: limit.is_some(), kept })
    };
    view.catalog().holds.iter().map(describe).collect()
}

fn count_fates(snapshot: &Snapshot, horizon: Moment, any: &AnySegment) -> Result<RowCounts> {
    let (view, now) = (&snapshot.view, snapshot.moment());
    let (present, horizon) = (view.visibility(now), view.visibility(horizon));
    let segment: Option<&Segment> = any.as_sealed();
    // Each count is of a subset of the one before.
    let narrowing = |chunk: &std::sync::Arc<Chunk>| {
        let (reader, all) = (
            |at: &Visibility<'_>| view.reader(segment, chunk, at.writes_through(), Reuse::Likely),
            0..chunk.rows,
        );
        let deleted = view.deleted(segment, chunk)?;
        let undeleted = horizon.undeleted(&deleted, all.clone());
        let kept =
            undeleted.clone().and_then(|| horizon.unexpired(&reader(&horizon)?, all.clone()))?;
        let live = present.visible(&reader(&present)?, all, || Ok(deleted))?;
        let [undeleted, kept, live] = [undeleted, kept, live].map(|mask| mask.count(chunk.rows));
        Ok([chunk.rows, undeleted, kept, live].map(|rows| rows as u64))
    };
    let chunks = any.chunks()?;
    let counts = parallel::try_map(chunks, narrowing)?;
    let [stored, undeleted, kept, live] = [0, 1, 2, 3].map(|at| counts.iter().map(|c| c[at]).sum());
    let in_memory = || chunks.iter().map(|chunk| chunk.memory_bytes).sum();
    let bytes = segment.map_or_else(in_memory, |segment| segment.info.stored_bytes());
    let dropped =
        Vec::from_iter(view.schema().dropped().iter().map(|dropped| dropped.field.clone()));
    let dropped_bytes: u64 = chunks.iter().map(|chunk| chunk.stored_bytes_of(&dropped)).sum();
    let bytes = bytes.saturating_sub(dropped_bytes);
    let between = |more: u64, fewer: u64| Usage {
        rows: more.saturating_sub(fewer),
        bytes: share_of(bytes, more, stored).saturating_sub(share_of(bytes, fewer, stored)),
    };
    Ok(RowCounts {
        live: between(live, 0),
        deleted: [between(stored, undeleted), Usage { rows: 0, bytes: dropped_bytes }]
            .into_iter()
            .sum(),
        expired: between(undeleted, kept),
        retained: between(kept, live),
    })
}

struct Schedule<'a> {
    policy: Policy,
    snapshot: &'a Snapshot,
    /// How far holds keep the horizon back, in microseconds. They are taken to go on doing so.
    held_back: i64,
    due_now: HashMap<i64, Reason>,
}

impl<'a> Schedule<'a> {
    fn new(policy: &'a Policy, snapshot: &'a Snapshot) -> Self {
        let view = &snapshot.view;
        let (schema, segments) = (view.schema(), &view.version.segments());
        let (now, horizon) = (snapshot.moment(), view.horizon(snapshot.moment()));
        let policy = policy.when_held(view.is_held(now));
        let mut due_now = HashMap::new();
        for plan in (Round { policy: &policy, schema, segments, horizon, set_aside: &[] }).due() {
            // The targets of an L0 plan only gain delta logs.
            let is_subject =
                |info: &&SegmentInfo| !plan.retires_level_zero || info.level() == Level::L0;
            due_now.extend(plan.inputs().filter(is_subject).map(|info| (info.id(), plan.reason())));
        }
        let held_back = view.unheld_horizon(now).micros.saturating_sub(horizon.micros);
        Self { policy, snapshot, held_back, due_now }
    }

    fn next(&self, info: &SegmentInfo) -> Option<Due> {
        if let Some(&reason) = self.due_now.get(&info.id()) {
            return Some(Due { reason, at_micros: None });
        }
        let schema = self.snapshot.schema();
        let triggers = match info.level() {
            Level::L0 => self.policy.level_zero_triggers(schema, info),
            Level::L1 => self.policy.firm_triggers(schema, info),
        };
        let first = triggers.into_iter().min_by_key(|trigger| trigger.due_at(schema))?;
        let (due_at, now) =
            (first.due_at(schema).saturating_add(self.held_back), self.snapshot.moment());
        // What only a hold keeps from being due is due as soon as that moves on.
        let at_micros = match self.snapshot.view.is_held(now) {
            true => Some(due_at.max(now.micros)),
            false => Some(due_at).filter(|&at| at > now.micros),
        };
        Some(Due { reason: first.reason, at_micros })
    }
}
