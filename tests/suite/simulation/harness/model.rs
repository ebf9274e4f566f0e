//! What a collection must hold: a list of every write, and the rules of time spelled out.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use ebbstore::Timestamp;

pub const SECOND: i64 = 1_000_000;

/// Keys are below this, so that writes meet often.
pub const KEYS: u8 = 48;

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Row {
    pub key: u8,
    /// No other row has had it.
    pub serial: u32,
    /// The length of its text.
    pub width: usize,
    /// The values of the field `ttl`, and of the one that is added later.
    pub times: [Option<i64>; 2],
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Insert { partition: u8, rows: Vec<Row>, batches: usize },
    Delete(Vec<u8>),
    DeleteWhere { partition: Option<u8>, keys: Range<u8> },
    Tick,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Never,
    /// A position in [`Row::times`].
    Field(usize),
    Seconds(i64),
}

/// The parts of a schema that can change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub rule: Rule,
    pub retention: i64,
    pub purge_within: Option<i64>,
    /// Once the second time field is added, its default.
    pub added: Option<Option<i64>>,
}

/// A time on both scales: the one that orders writes, and the one that judges expiry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Time {
    pub order: Timestamp,
    pub micros: i64,
}

impl Time {
    pub fn of(order: Timestamp) -> Self {
        Self { order, micros: order.unix_micros() }
    }

    pub fn max(self, other: Self) -> Self {
        Self { order: self.order.max(other.order), micros: self.micros.max(other.micros) }
    }

    pub fn seconds_earlier(self, seconds: i64) -> Self {
        let span = Timestamp::from_unix_micros(seconds * SECOND).raw();
        Self {
            order: Timestamp::from_raw(self.order.raw() - span),
            micros: self.micros / 1000 * 1000 - seconds * SECOND,
        }
    }
}

/// For each key written, its new row and that row's partition, or `None` for a delete.
type Write = BTreeMap<u8, Option<(u8, Row)>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    writes: Vec<(Timestamp, Arc<Write>)>,
    /// Each former rule, and when it ended.
    former: Vec<(Rule, Time)>,
    pub settings: Settings,
    pub partitions: BTreeSet<u8>,
    pub horizon: Time,
}

impl Model {
    pub fn new(settings: Settings) -> Self {
        let (partitions, horizon) = (BTreeSet::from([0]), Time::default());
        Self { writes: Vec::new(), former: Vec::new(), settings, partitions, horizon }
    }

    pub fn last_write(&self) -> Timestamp {
        self.write_times().next_back().unwrap_or_default()
    }

    pub fn write_times(&self) -> impl DoubleEndedIterator<Item = Timestamp> {
        self.writes.iter().map(|(at, _)| *at)
    }

    pub fn now(&self, clock: i64) -> Time {
        let rule_changed = self.former.last().map(|(_, until)| until.order).unwrap_or_default();
        let order = Timestamp::from_unix_micros(clock).max(self.last_write()).max(rule_changed);
        Time { order, micros: clock }.max(self.horizon)
    }

    pub fn next_timestamp(&self, clock: i64) -> Timestamp {
        Timestamp::from_unix_micros(clock).max(Timestamp::from_raw(self.now(0).order.raw() + 1))
    }

    /// The horizon of a compaction that is planned now.
    pub fn next_horizon(&self, clock: i64) -> Time {
        self.now(clock).seconds_earlier(self.settings.retention).max(self.horizon)
    }

    /// The visible rows, each with its partition, in order of key.
    pub fn rows_at(&self, time: Time) -> Vec<(u8, Row)> {
        let mut latest = BTreeMap::new();
        for (at, write) in self.writes.iter().filter(|(at, _)| *at <= time.order) {
            latest.extend(write.iter().map(|(key, row)| (key, row.map(|row| (*at, row)))));
        }
        let visible = |(written, (partition, mut row)): (Timestamp, (u8, Row))| {
            row.times[1] = row.times[1].or(self.settings.added.flatten());
            (!self.has_expired(written, &row, time)).then_some((partition, row))
        };
        latest.into_values().flatten().filter_map(visible).collect()
    }

    /// The serials of the rows that are visible at a time or written after it.
    pub fn serials_from(&self, time: Time) -> BTreeSet<u32> {
        let later = self.writes.iter().filter(|(at, _)| *at > time.order);
        let later = later.flat_map(|(_, write)| write.values().flatten().copied());
        later.chain(self.rows_at(time)).map(|(_, row)| row.serial).collect()
    }

    fn has_expired(&self, written: Timestamp, row: &Row, time: Time) -> bool {
        let is_due = |rule, now: i64| match rule {
            Rule::Never => false,
            Rule::Field(field) => row.times[field].is_some_and(|due| 0 < due && due <= now),
            Rule::Seconds(ttl) => written.unix_micros() + ttl * SECOND <= now,
        };
        for &(rule, until) in &self.former {
            if time.order < until.order {
                return is_due(rule, time.micros.min(until.micros));
            }
            if written < until.order && is_due(rule, until.micros) {
                return true;
            }
        }
        is_due(self.settings.rule, time.micros)
    }

    pub fn write(&mut self, at: Timestamp, change: &Change, clock: i64) {
        let write = match change {
            Change::Insert { partition, rows, .. } => {
                rows.iter().map(|row| (row.key, Some((*partition, *row)))).collect()
            }
            Change::Delete(keys) => keys.iter().map(|key| (*key, None)).collect(),
            Change::DeleteWhere { partition, keys } => (self.rows_at(self.now(clock)).iter())
                .filter(|(own, row)| partition.is_none_or(|p| p == *own) && keys.contains(&row.key))
                .map(|(_, row)| (row.key, None))
                .collect(),
            Change::Tick => Write::new(),
        };
        self.writes.push((at, Arc::new(write)));
    }

    pub fn alter(&mut self, settings: Settings, clock: i64) {
        if settings.rule != self.settings.rule {
            let until = Time { order: self.next_timestamp(clock), ..self.now(clock) };
            self.former.push((self.settings.rule, until));
        }
        self.settings = settings;
    }

    /// Its rows go at every time, and what they had replaced stays replaced.
    pub fn drop_partition(&mut self, partition: u8) {
        self.partitions.remove(&partition);
        for row in self.writes.iter_mut().flat_map(|(_, write)| Arc::make_mut(write).values_mut()) {
            row.take_if(|(own, _)| *own == partition);
        }
    }

    /// The same without the writes after `last`, unless no write has that timestamp.
    pub fn through(&self, last: Timestamp) -> Option<Self> {
        let mut model = self.clone();
        model.writes.retain(|(at, _)| *at <= last);
        (model.last_write() == last).then_some(model)
    }
}
