//! A steady stream of rows that expire: what it writes, and what it keeps.

use std::sync::Arc;
use std::time::Duration;

use ebbstore::compaction::Policy;
use ebbstore::{Collection, Durability, ManualClock, Options};
use serde_json::{Value, json};

use crate::harness::{bytes_written, median_of, quantile, round, timed};
use crate::rows::{rows, scattered, schema};

const START: i64 = 1_735_689_600_000_000;
const HOUR: i64 = 3_600_000_000;
/// The first half fills the collection, and the second is measured.
const HOURS: i64 = 480;
const FLOATS: u32 = 128;

#[derive(Clone, Copy)]
struct Stream {
    name: &'static str,
    /// Draws the hours that a row lives, unless that is for ever.
    life: fn() -> Option<f64>,
    rows_per_flush: i64,
    hours_per_flush: i64,
    max_segment_bytes: u64,
    /// Every so many hours, live keys are written again: a tenth of them in the course of a day.
    renews_every: Option<i64>,
    /// In hours. It takes the place of the TTL field.
    collection_ttl: Option<u64>,
}

const FIXED: Stream = Stream {
    name: "fixed",
    life: || Some(120.0),
    rows_per_flush: 1500,
    hours_per_flush: 1,
    max_segment_bytes: 32 << 20,
    renews_every: None,
    collection_ttl: None,
};
const SPREAD: Stream = FIXED.living("spread", || Some(1.0 + 239.0 * fastrand::f64()));
const TIERS: Stream = FIXED.living("tiers", || match fastrand::u8(..10) {
    ..5 => Some(24.0),
    5..9 => Some(120.0),
    _ => None,
});
/// The rows of a flush have arrived over its four hours.
const LARGE: Stream = Stream {
    rows_per_flush: 12_000,
    hours_per_flush: 4,
    ..FIXED.living("large flushes", || Some(120.0 - 4.0 * fastrand::f64()))
};

pub fn main_mixes() -> Value {
    [FIXED, SPREAD, TIERS, LARGE].map(Stream::on_and_off).into()
}

pub fn renewals() -> Value {
    let renewed = |name, hours, stream| Stream { name, renews_every: Some(hours), ..stream };
    let streams = [
        renewed("fixed, renewed once a day", 24, FIXED),
        renewed("fixed, renewed every hour", 1, FIXED),
        renewed("spread, renewed once a day", 24, SPREAD),
        renewed("tiers, renewed once a day", 24, TIERS),
    ];
    streams.map(Stream::on_and_off).into()
}

pub fn other_mixes() -> Value {
    let streams = [
        Stream { name: "a collection TTL", collection_ttl: Some(120), ..FIXED },
        FIXED.living("one in 100 for ever", || (fastrand::u8(..100) > 0).then_some(100.0)),
        FIXED.living("five tiers", || fastrand::choice([6.0, 24.0, 72.0, 168.0, 400.0])),
        FIXED.living("exponential", || Some(-80.0 * (1.0 - fastrand::f64()).ln())),
        FIXED.living("log-uniform", || Some(1000_f64.powf(fastrand::f64()))),
        Stream { name: "spread, in 512 MiB segments", max_segment_bytes: 512 << 20, ..SPREAD },
        Stream { name: "spread, in large flushes", life: SPREAD.life, ..LARGE },
    ];
    streams.map(Stream::on_and_off).into()
}

/// For the chart.
pub fn by_hour() -> Value {
    let series = |is_grouping| {
        let hours = SPREAD.run(is_grouping, |_| true).hours;
        let of = |value: fn(&Hour) -> u64| hours.iter().map(value).collect::<Vec<_>>();
        json!({
            "stored": of(|hour| hour.usage.map_or(0, |usage| usage.stored_bytes)),
            "live": of(|hour| hour.usage.map_or(0, |usage| usage.live_bytes)),
            "flushed": of(|hour| hour.flushed),
            "written": of(|hour| hour.flushed + hour.rewritten),
        })
    };
    json!({ "on": series(true), "off": series(false) })
}

struct Run {
    hours: Vec<Hour>,
    get_micros: f64,
}

/// The state after an hour's maintenance. The bytes written count from the start, metadata included.
struct Hour {
    flushed: u64,
    rewritten: u64,
    segments: usize,
    usage: Option<Usage>,
}

#[derive(Clone, Copy)]
struct Usage {
    stored_bytes: u64,
    live_bytes: u64,
    stored_per_live_row: f64,
}

/// The expiry of each key that is live.
type Live = Vec<(i64, Option<i64>)>;

impl Stream {
    const fn living(self, name: &'static str, life: fn() -> Option<f64>) -> Self {
        Self { name, life, ..self }
    }

    fn on_and_off(self) -> Value {
        let summary = |is_grouping| {
            let summary = self.summary(is_grouping);
            eprintln!("{}, grouping {is_grouping}: {summary}", self.name);
            summary
        };
        json!({ "stream": self.name, "on": summary(true), "off": summary(false) })
    }

    fn summary(self, is_grouping: bool) -> Value {
        let Run { hours, get_micros } = self.run(is_grouping, |hour| hour >= HOURS / 2);
        let (filling, steady) = hours.split_at(hours.len() / 2);
        let (before, after) = (filling.last().unwrap(), steady.last().unwrap());
        let (flushed, rewritten) =
            (after.flushed - before.flushed, after.rewritten - before.rewritten);
        let space: Vec<_> = steady.iter().map(|h| h.usage.unwrap().stored_per_live_row).collect();
        json!({
            "written": round(1.0 + rewritten as f64 / flushed as f64),
            "written, MB": (flushed + rewritten) / 1_000_000,
            "stored, mean": round(space.iter().sum::<f64>() / space.len() as f64),
            "stored, most": quantile(space, 1.0),
            "segments, most": steady.iter().map(|hour| hour.segments).max(),
            "get, us": get_micros,
        })
    }

    fn run(self, is_grouping: bool, takes_status: impl Fn(i64) -> bool) -> Run {
        fastrand::seed(7);
        let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(ManualClock::new(START)));
        let policy = Policy::default().max_segment_bytes(self.max_segment_bytes);
        let options = Options::default().clock(clock.clone()).durability(Durability::Unlogged);
        let ttl = self.collection_ttl.map(|hours| Duration::from_secs(hours * 3600));
        let schema = ttl.into_iter().fold(schema(FLOATS), |s, ttl| s.without_expiry().ttl(ttl));
        let options = options.policy(policy.group_by_expiry(is_grouping));
        let collection = options.create(&folder, &schema.build().unwrap()).unwrap();

        let (mut live, mut hours, mut flushed, mut rewritten) = (Live::new(), Vec::new(), 0, 0);
        for hour in 0..HOURS {
            let now = START + hour * HOUR;
            clock.set(now);
            live.retain(|(_, expiry)| expiry.is_none_or(|expiry| expiry > now));
            let (keys, expiries): (Vec<_>, Vec<_>) =
                self.writes(hour, &mut live).into_iter().unzip();
            let before = bytes_written();
            if !keys.is_empty() {
                let mut expiries = expiries.into_iter();
                collection.insert(&rows(&keys, FLOATS, || expiries.next().flatten())).unwrap();
                collection.flush().unwrap();
            }
            let between = bytes_written();
            collection.maintain().unwrap();
            flushed += between - before;
            rewritten += bytes_written() - between;
            let usage = takes_status(hour).then(|| usage(&collection, &live));
            hours.push(Hour { flushed, rewritten, segments: collection.segments().len(), usage });
        }
        Run { hours, get_micros: get_micros(&collection, &live) }
    }

    /// The rows of an hour, which are noted in `live` too.
    fn writes(self, hour: i64, live: &mut Live) -> Live {
        let expiry = || (self.life)().map(|life| START + hour * HOUR + (life * HOUR as f64) as i64);
        let mut written = Live::new();
        if let Some(every) = self.renews_every.filter(|every| hour % every == 0) {
            for row in live.iter_mut().filter(|_| fastrand::i64(0..240) < every) {
                row.1 = row.1.zip(expiry()).map(|(old, new)| new.max(old + HOUR));
                written.push(*row);
            }
        }
        if hour % self.hours_per_flush == 0 {
            let first = hour / self.hours_per_flush * self.rows_per_flush;
            let keys = scattered(first..first + self.rows_per_flush);
            let new: Live = keys.into_iter().map(|key| (key, expiry())).collect();
            live.extend(&new);
            written.extend(new);
        }
        written
    }
}

fn usage(collection: &Collection, live: &Live) -> Usage {
    let total = collection.status().unwrap().total;
    assert_eq!(total.live.rows, live.len() as u64);
    Usage {
        stored_bytes: total.stored().bytes,
        live_bytes: total.live.bytes,
        stored_per_live_row: total.stored().rows as f64 / total.live.rows as f64,
    }
}

/// A warm get, which tests the bloom filter of each segment.
fn get_micros(collection: &Collection, live: &Live) -> f64 {
    let snapshot = collection.snapshot().unwrap();
    let get = || {
        let (key, _) = live[fastrand::usize(..live.len())];
        timed(|| snapshot.get(key).unwrap().unwrap()) * 1e6
    };
    median_of(5000, get);
    median_of(5000, get)
}
