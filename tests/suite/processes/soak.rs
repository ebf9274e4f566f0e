//! Real threads and processes on a real folder, killed at random, against what they acknowledged.
//!
//! Each hit raises one of a few counters that all threads share, and in the same batch its own
//! thread's ledger. So every snapshot has as many hits in the counters as in the ledgers, and each
//! ledger has at least the hits that its thread has reported.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use ebbstore::arrow::array::{AsArray, Int64Array, RecordBatch};
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::{
    Clock, Collection, Durability, ErrorKind, Filter, Options, Snapshot, SystemClock, Update,
    WriteBatch,
};

use super::{Child, PREFIX, child_folder, say};
use crate::support::*;

/// How long each of the two tests runs.
const SECONDS: &str = "EBBSTORE_SOAK_SECONDS";

/// The first key of each kind, after the counters.
const LEDGERS: i64 = 8;
const CHURN: i64 = 1000;
const SECRETS: i64 = 1 << 40;
const THREADS: i64 = 2;
/// After so many, the writers are left alone until one has erased, compacted and made a backup.
const KILLS_IN_A_ROW: u64 = 4;

/// Half of the rows are so wide that updates patch them.
fn row(key: i64, expiry: Option<i64>) -> RecordBatch {
    let text = long_text(key as u64);
    batch([(key, &text[..if key % 2 == 0 { 400 } else { 24 }], expiry)])
}

fn hits_by_key(snapshot: &Snapshot, keys: Filter) -> BTreeMap<i64, i64> {
    let rows = snapshot.query().filter(keys).fields(["id", "hits"]).collect().unwrap();
    let hits = rows["hits"].as_primitive::<Int64Type>().values().iter().copied();
    let by_key: BTreeMap<_, _> = ids_of(&rows).into_iter().zip(hits).collect();
    assert_eq!(by_key.len(), rows.num_rows(), "a key has two rows");
    by_key
}

/// The ledgers, once it is checked that they add up to the counters.
fn ledgers(collection: &Collection) -> BTreeMap<i64, i64> {
    let mut counters = hits_by_key(&collection.snapshot().unwrap(), Filter::field("id").lt(CHURN));
    let ledgers = counters.split_off(&LEDGERS);
    assert_eq!(counters.len() as i64, LEDGERS, "a counter is lost");
    assert_eq!(counters.values().sum::<i64>(), ledgers.values().sum::<i64>(), "a hit is lost");
    ledgers
}

/// In place, or by reading the counter and setting it under a guard.
fn hit(db: &Collection, ledger: i64) {
    let (counter, mut steps) = (fastrand::i64(0..LEDGERS), WriteBatch::new());
    let update =
        Update::keys(&keys([counter])).set(&expiring_at(Some(SystemClock.now_micros() + DAY)));
    if fastrand::bool() {
        steps.update_with(&update.add("hits", 1));
    } else {
        let seen = hits_by_key(&db.snapshot().unwrap(), Filter::field("id").eq(counter))[&counter];
        let next =
            RecordBatch::try_from_iter([("hits", Arc::new(Int64Array::from(vec![seen + 1])) as _)]);
        steps
            .require(counter, &Filter::field("hits").eq(seen))
            .update_with(&update.set(&next.unwrap()));
    }
    match db.write().apply(steps.update_with(&Update::keys(&keys([ledger])).add("hits", 1))) {
        Err(error) if error.kind() == ErrorKind::Conflict => {}
        written => say(format!("hit {}", written.map(|_| ledger).unwrap())),
    }
}

/// Work for flushes and compactions, and updates of whatever is being erased.
fn churn(db: &Collection) {
    let key = fastrand::i64(CHURN..2 * CHURN);
    let soon = Some(SystemClock.now_micros() + fastrand::i64(0..3 * SECOND));
    match fastrand::u8(..100) {
        0 => db.write().insert_all((key..key + 100).map(|key| Ok(row(key, soon)))),
        1..30 => db.write().insert_if_absent(&row(key, soon)),
        30..40 => db.write().delete(&keys(key..key + 3)),
        40..60 => db.write().update_keys(&keys(key..key + 20), &expiring_at(soon)),
        _ => db
            .write()
            .update_with(&Update::matching(&Filter::field("id").ge(SECRETS)).add("hits", 1)),
    }
    .unwrap();
}

fn erase(db: &Collection, folder: &Path) {
    let key = fastrand::i64(SECRETS..2 * SECRETS);
    db.insert(&row(key, Some(SystemClock.now_micros() + 60 * SECOND))).unwrap();
    let erased = db.erasure().keys(&keys([key])).unwrap();
    assert!(db.snapshot().unwrap().get(key).unwrap().is_none(), "an erased row can be read");
    if erased.holders.iter().all(|holder| holder.kind == ebbstore::HolderKind::Backup) {
        let mut holders = files_with(folder, &long_text(key as u64)[..24]);
        // Another process may be writing a copy that it will never be able to commit.
        holders.retain(|path| path.starts_with("wal/"));
        assert_eq!(holders, [""; 0], "an erased row is in the log");
    }
    say(format!("erased {key}"));
}

#[test]
#[ignore = "runs as a child of another test"]
fn child() {
    let Some(folder) = child_folder() else { return };
    // The parent takes an end that it has not brought about for a failure.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        say("failed 0");
        std::process::exit(1);
    }));
    let (path, role) = (folder.join("db"), std::io::stdin().lines().next().unwrap().unwrap());
    let pause = |millis| thread::sleep(Duration::from_millis(fastrand::u64(..millis)));
    let Some((slot, kind)) = role.split_once(' ') else {
        let (reader, mut before) = (Collection::open_read_only(&path).unwrap(), BTreeMap::new());
        loop {
            let now = ledgers(&reader);
            assert!(before.iter().all(|(key, hits)| now[key] >= *hits), "a reader has gone back");
            before = now;
            pause(100);
        }
    };
    let durability = if fastrand::bool() { Durability::Synced } else { Durability::Buffered };
    let options =
        Options::default().shared(kind == "shared").durability(durability).memory_budget(1 << 17);
    let db = &options.lock_timeout(Duration::from_secs(300)).open(&path).unwrap();
    let maintenance = db.start_maintenance(Duration::from_millis(100)).unwrap();
    let (backup, first) =
        (folder.join(format!("backup-{slot}")), LEDGERS + slot.parse::<i64>().unwrap() * THREADS);
    thread::scope(|threads| {
        for ledger in first..first + THREADS {
            threads.spawn(move || {
                loop {
                    hit(db, ledger);
                    churn(db);
                    pause(6);
                }
            });
        }
        loop {
            erase(db, &path);
            if fastrand::u8(..3) == 0 {
                db.compact().unwrap();
                db.backup(&backup).unwrap();
                ledgers(&Collection::open_read_only(&backup).unwrap());
                say("backup 0");
            }
            assert!(maintenance.take_error().inspect(|error| eprintln!("{error}")).is_none());
            pause(300);
        }
    })
}

/// A child, and the thread that passes on what it says.
struct Worker(std::process::Child, Option<thread::JoinHandle<()>>);

impl Worker {
    fn start(folder: &Path, role: &str, reports: Sender<(String, i64)>) -> Self {
        let (mut process, lines) = Child::start("processes::soak::child", folder);
        std::io::Write::write_all(process.stdin.as_mut().unwrap(), format!("{role}\n").as_bytes())
            .unwrap();
        let pass_on = move || {
            for line in lines.map(Result::unwrap) {
                let report = line.split_once(PREFIX).and_then(|(_, said)| said.split_once(' '));
                report
                    .into_iter()
                    .for_each(|(what, key)| _ = reports.send((what.into(), key.parse().unwrap())));
            }
        };
        Self(process, Some(thread::spawn(pass_on)))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
        self.1.take().map(thread::JoinHandle::join);
    }
}

fn soak(writers: i64, kind: &str) {
    let seconds = std::env::var(SECONDS).map_or(6, |text| text.parse().unwrap());
    let (folder, (sender, reports)) = (tempfile::tempdir().unwrap(), channel());
    let path = folder.path().join("db");
    let first = Collection::create(&path, &with_hits().build().unwrap()).unwrap();
    first
        .write()
        .insert_all((0..LEDGERS + writers * THREADS).map(|key| Ok(row(key, None))))
        .unwrap();
    drop(first);

    let start = |slot: i64| {
        let role = if slot < writers { format!("{slot} {kind}") } else { "reader".into() };
        Some(Worker::start(folder.path(), &role, sender.clone()))
    };
    let mut workers: Vec<_> = (0..=writers).map(start).collect();
    let (mut reported, mut erased) = (BTreeMap::<i64, i64>::new(), Vec::new());
    let (mut tally, started) = (BTreeMap::<String, u64>::new(), Instant::now());
    let reader = Collection::open_read_only(&path).unwrap();
    for round in 0.. {
        if round > KILLS_IN_A_ROW && started.elapsed().as_secs() >= seconds {
            break;
        }
        // On a slow machine no long work would ever end between two kills, and none would be checked.
        let mut said = Vec::<(String, i64)>::new();
        while round % KILLS_IN_A_ROW == 0
            && said.last().is_none_or(|(what, _)| what != "backup" && what != "failed")
        {
            said.push(reports.recv_timeout(Duration::from_secs(600)).expect("all writers hang"));
        }
        thread::sleep(Duration::from_millis(fastrand::u64(..2500 / writers as u64)));
        let slot = fastrand::i64(0..writers);
        assert!(
            workers.iter_mut().flatten().all(|own| own.0.try_wait().unwrap().is_none()),
            "a child has failed"
        );
        workers[slot as usize] = None;
        for (what, key) in said.into_iter().chain(reports.try_iter()).chain([("kill".into(), 0)]) {
            match &*what {
                "hit" => *reported.entry(key).or_default() += 1,
                "erased" => erased.push(key),
                other => assert_ne!(other, "failed"),
            }
            *tally.entry(what).or_default() += 1;
        }
        for (key, hits) in ledgers(&reader) {
            let known = reported.entry(key).or_default();
            assert!(*known <= hits, "ledger {key} has {hits} of {known} acknowledged hits");
            // A thread that is killed may have made one more.
            if (key - LEDGERS) / THREADS == slot {
                assert!(hits <= std::mem::replace(known, hits) + 1, "a hit counts twice");
            }
        }
        let found = reader.snapshot().unwrap().get_many(&keys(erased.clone())).unwrap();
        assert_eq!(ids_of(&found), [0; 0], "erased rows are back");
        workers[slot as usize] = start(slot);
    }
    drop(workers);
    let last = Collection::open(&path).unwrap();
    last.compact().and_then(|_| last.collect_garbage()).unwrap();
    assert_eq!(last.status().unwrap().unreferenced_bytes, 0);
    assert!(
        erased
            .iter()
            .rev()
            .take(20)
            .all(|key| files_with(&path, &long_text(*key as u64)[..24]).is_empty())
    );
    assert!(ebbstore::repair::verify(&path).unwrap().is_sound());
    assert!(["hit", "erased", "backup"].iter().all(|what| tally.contains_key(*what)), "{tally:?}");
    println!("{tally:?}");
}

#[test]
fn of_one_exclusive_writer() {
    soak(1, "exclusive");
}

#[test]
fn of_three_shared_writers() {
    soak(3, "shared");
}
