//! Narrow ways to lose, each set up by hand on the simulated disk.

use std::fmt;
use std::sync::{Arc, Mutex};

use ebbstore::compaction::{Executor, Outcome};
use ebbstore::storage::Storage;
use ebbstore::{Clock, Collection, Durability, ErrorKind, Location, ManualClock, Options};

use super::harness::disk::{Disk, Fault, Medium};
use crate::support::{SECOND, START, contents, fields, keys, rows};

fn at(disk: &Disk) -> Location {
    Location::storage(disk.process().storage())
}

fn options(seconds: i64) -> Options {
    Options::default().clock(Arc::new(ManualClock::new(START + seconds * SECOND)))
}

fn create(options: &Options, disk: &Disk) -> Collection {
    options.create(at(disk), &fields().build().unwrap()).unwrap()
}

fn live(collection: &Collection) -> Vec<i64> {
    contents(&collection.snapshot().unwrap()).into_keys().collect()
}

#[test]
fn a_power_cut_during_create_leaves_a_collection_or_room_for_one() {
    let disk = Disk::new(Medium::Local, 0);
    let (_collection, images) = disk.imaged(|| create(&options(0), &disk));
    for (image, seed) in images.iter().flat_map(|image| (0..100).map(move |seed| (image, seed))) {
        let disk = Disk::from_image(image.clone(), seed);
        disk.cut_power();
        if let Err(error) = options(0).open(at(&disk)) {
            assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
            create(&options(0), &disk);
        }
    }
}

/// A recovery that dies after cutting off a torn tail leaves a log that only looks clean.
#[test]
fn a_torn_tail_does_not_come_back_behind_newer_writes() {
    let buffered = |seconds| options(seconds).durability(Durability::Buffered);
    for seed in 0..150 {
        let disk = Disk::new(Medium::Local, seed);
        let first = create(&buffered(0), &disk);
        (1..=2).for_each(|key| _ = first.insert(&rows([key], "old")).unwrap());
        disk.cut_power();
        let (_, images) = disk.imaged(|| buffered(1).open(at(&disk)).unwrap());
        for image in images {
            let disk = Disk::from_image(image, !seed);
            let second = buffered(2).open(at(&disk)).unwrap();
            let before = live(&second);
            second.insert(&rows([3], "new")).unwrap();
            disk.cut_power();
            let mut after = live(&buffered(3).open(at(&disk)).unwrap());
            after.retain(|&key| key != 3);
            assert_eq!(after, before);
        }
    }
}

/// After a failed sync, a write can be visible to the next writer and yet never reach the disk.
#[test]
fn what_a_recovery_has_shown_outlasts_the_power_though_its_sync_had_failed() {
    for seed in 0..30 {
        let disk = Disk::new(Medium::Local, seed);
        let first = create(&options(0), &disk);
        first.insert(&rows([1], "a")).unwrap();
        disk.arm(Fault::Error, 1);
        assert!(first.insert(&rows([2], "b")).unwrap_err().to_string().starts_with("sync wal/"));
        drop(first);
        let second = options(1).open(at(&disk)).unwrap();
        assert_eq!(live(&second), [1, 2]);
        disk.cut_power();
        assert_eq!(live(&options(2).open(at(&disk)).unwrap()), [1, 2]);
    }
}

/// A collection of garbage that a crash cuts short can have removed any of its files.
#[test]
fn an_outcome_that_lacks_any_one_file_is_stale() {
    for lost in 0.. {
        let disk = Disk::new(Medium::Local, 0);
        let collection = create(&options(0), &disk);
        collection.insert(&rows([1], "a")).unwrap();
        collection.flush().unwrap();
        let plan = collection.compaction().force().plan().unwrap().remove(0);
        let outcome = Executor::new(collection.storage()).execute(&plan).unwrap();
        let outcome = Outcome::from_bytes(&outcome.to_bytes()).unwrap();
        let paths = outcome.segments().next().unwrap().paths();
        let Some(path) = paths.get(lost) else {
            collection.commit(&outcome).unwrap();
            break;
        };
        disk.process().remove(path).unwrap();
        assert_eq!(collection.commit(&outcome).unwrap_err().kind(), ErrorKind::Stale, "{path}");
    }
}

/// Does something in the middle of the first call that reads it.
struct Interruption(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl Clock for Interruption {
    fn now_micros(&self) -> i64 {
        self.0.lock().unwrap().take().into_iter().for_each(|work| work());
        START
    }
}

impl fmt::Debug for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Interruption")
    }
}

#[test]
fn a_follower_forgets_a_delete_that_a_fenced_writer_stored_too_late() {
    let disk = Disk::new(Medium::ObjectStore, 0);
    let stalled = create(&options(0), &disk);
    stalled.insert(&rows([1, 2], "a")).unwrap();
    stalled.flush().unwrap();
    let follower = options(0).open_read_only(at(&disk)).unwrap();

    // A new writer first reads its clock after it has replayed the log, and before it leaves it.
    let watching = follower.clone();
    let interruption = Arc::new(Interruption(Mutex::new(Some(Box::new(move || {
        assert_eq!(stalled.delete(&keys([1])).unwrap_err().kind(), ErrorKind::MustReopen);
        live(&watching);
    })))));
    let writer = Options::default().clock(interruption.clone()).open(at(&disk)).unwrap();
    assert!(interruption.0.lock().unwrap().is_none());
    writer.insert(&rows([3], "b")).unwrap();
    assert_eq!(live(&writer), [1, 2, 3]);
    assert_eq!(live(&follower), [1, 2, 3]);
}
