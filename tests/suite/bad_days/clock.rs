//! The clock runs fast, and is put right.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebbstore::compaction::Executor;
use ebbstore::{Clock, ErrorKind, ManualClock, Options};

use crate::support::*;

const FAST: i64 = START + 1000 * DAY;

/// One write on a clock that is years ahead, and then the right time again.
fn write_once_on_a_fast_clock(db: &Fixture) {
    db.clock.set(FAST);
    db.seal(&rows([0], "fast"));
    db.clock.set(START + DAY);
}

#[test]
fn a_horizon_binds_only_the_rows_written_before_it() {
    let db = Fixture::new(with_ttl_field());
    let next_year = Some(START + 365 * DAY);
    db.seal(&batch([(1, "dropped", next_year)]));
    // Too few of these expire for their segment to be compacted.
    db.seal(&batch((10..20).map(|id| (id, "old", next_year.filter(|_| id == 10)))));
    db.clock.set(FAST);
    assert_eq!(db.compact().unwrap().report.rows_expired, 1);

    db.clock.set(START + DAY);
    db.insert(&batch([(2, "new", next_year)])).unwrap();
    let expected = Vec::from_iter([2].into_iter().chain(11..20));
    assert_eq!(db.live_ids(), expected);
    db.compaction().force().run().unwrap();
    let db = db.reopen();
    assert_eq!(db.live_ids(), expected);
    db.clock.set(START + 365 * DAY);
    assert_eq!(db.live_ids(), expected[1..]);
}

#[test]
fn a_collection_ttl_follows_the_corrected_clock() {
    let db = Fixture::new(fields().ttl(span(DAY)));
    write_once_on_a_fast_clock(&db);
    let fast = db.service_timestamp();
    assert!(db.seal(&rows([1], "sealed")) > fast);
    db.advance(HOUR);
    db.insert(&rows([2], "logged")).unwrap();

    db.advance(23 * HOUR - 1000);
    assert_eq!(db.live_ids(), [0, 1, 2]);
    db.advance(1000);
    assert_eq!(
        contents(&db.follower().snapshot().unwrap()).into_keys().collect::<Vec<_>>(),
        [0, 2]
    );
    assert_eq!(db.maintain().unwrap().report.rows_expired, 1);
    db.advance(HOUR);
    assert_eq!(db.reopen().live_ids(), [0]);
}

#[test]
fn the_purge_deadline_and_the_retention_follow_the_corrected_clock() {
    let db = Fixture::new(fields().retention(span(2 * HOUR)).purge_within(span(HOUR)));
    write_once_on_a_fast_clock(&db);
    let written = db.seal(&rows(1..100, "text"));
    db.advance(HOUR);
    db.delete(&keys([7])).unwrap();

    db.advance(2 * HOUR - SECOND);
    db.compaction().force().run().unwrap();
    assert_eq!(db.stored_rows(), 100);
    assert_eq!(
        db.snapshot_as_of_micros(START + DAY + HOUR - SECOND).unwrap().count().unwrap(),
        100
    );
    db.advance(HOUR + SECOND);
    db.maintain().unwrap();
    assert_eq!(db.stored_rows(), 99);
    let refusal = db.snapshot_as_of(written).unwrap_err();
    assert!(refusal.message().contains("ebbstore.retention.seconds"), "{refusal}");
}

#[test]
fn sealing_by_age_follows_the_corrected_clock() {
    let db = Fixture::with_options(fields(), Options::default().seal_idle(span(HOUR)));
    write_once_on_a_fast_clock(&db);
    let written = db.insert(&rows([1], "text")).unwrap();
    db.advance(HOUR - SECOND);
    db.maintain().unwrap();
    assert!(db.flushed_timestamp() < written);
    db.advance(SECOND);
    db.maintain().unwrap();
    assert_eq!(db.flushed_timestamp(), written);
}

#[test]
fn status_and_verify_show_that_timestamps_are_ahead() {
    let db = Fixture::new(fields());
    db.insert(&rows([1], "text")).unwrap();
    assert_eq!(db.status().unwrap().ahead_of_clock, None);
    write_once_on_a_fast_clock(&db);
    assert_eq!(db.status().unwrap().ahead_of_clock, Some(span(999 * DAY)));
    assert_eq!(ebbstore::repair::verify(&db.folder).unwrap().last_timestamp.unix_micros(), FAST);
}

#[test]
fn a_plan_from_the_fast_clock_is_stale_once_that_is_put_right() {
    let db = Fixture::new(with_ttl_field());
    db.seal(&batch([(1, "text", Some(START + 365 * DAY))]));
    db.clock.set(FAST);
    let plan = db.compaction().plan().unwrap().remove(0);
    let outcome = Executor::new(db.storage()).execute(&plan).unwrap();
    db.clock.set(START + DAY);
    assert_eq!(db.commit(&outcome).unwrap_err().kind(), ErrorKind::Stale);
    assert_eq!(db.live_ids(), [1]);
}

/// Like the system's, it tells elapsed time too.
#[derive(Debug)]
struct Wall {
    clock: Arc<ManualClock>,
    elapsed: Mutex<Duration>,
}

impl Wall {
    fn wait(&self, micros: i64) {
        self.clock.advance(span(micros));
        *self.elapsed.lock().unwrap() += span(micros);
    }
}

impl Clock for Wall {
    fn now_micros(&self) -> i64 {
        self.clock.now_micros()
    }

    fn steady_time(&self) -> Option<Duration> {
        Some(*self.elapsed.lock().unwrap())
    }
}

#[test]
fn maintenance_drops_nothing_for_an_hour_after_a_leap() {
    let Fixture { collection, clock, folder, .. } = Fixture::new(with_ttl_field());
    drop(collection);
    let wall = Arc::new(Wall { clock, elapsed: Mutex::default() });
    let db = Options::default().clock(wall.clone()).open(&folder).unwrap();
    for (id, days) in [(1, 3), (2, 5), (3, 500)] {
        db.insert(&batch([(id, "text", Some(START + days * DAY))])).unwrap();
        db.flush().unwrap();
    }
    let dropped = || db.maintain().map(|summary| summary.report.rows_expired).map_err(|e| e.kind());
    wall.wait(4 * DAY);
    assert_eq!(dropped(), Ok(1), "time that has passed is no leap");

    wall.clock.set(FAST);
    assert_eq!(dropped(), Err(ErrorKind::ClockLeap));
    wall.wait(HOUR / 2);
    assert_eq!(dropped(), Ok(0));
    wall.clock.set(START + 5 * DAY);
    assert_eq!(dropped(), Ok(1), "a clock that is put right ends the pause");

    wall.clock.set(FAST);
    let background = db.start_maintenance(Duration::MAX).unwrap();
    while background.take_error().is_none_or(|error| error.kind() != ErrorKind::ClockLeap) {
        std::thread::yield_now();
    }
    background.stop().unwrap();
    wall.wait(HOUR - SECOND);
    assert_eq!(dropped(), Ok(0));
    wall.wait(SECOND);
    assert_eq!(dropped(), Ok(1));
}
