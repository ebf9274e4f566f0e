//! Backups, and copies that only look like one.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use ebbstore::repair::verify;
use ebbstore::{Collection, ErrorKind, HolderKind};
use tempfile::{TempDir, tempdir};

use crate::support::*;
use crate::watched::{Watched, only};

fn open(db: &Fixture, backup: &TempDir) -> Collection {
    assert!(verify(backup).unwrap().is_sound());
    db.options.open_read_only(backup).unwrap()
}

#[test]
fn a_backup_has_the_history_and_the_unflushed_writes_and_goes_on_as_a_collection() {
    let (db, out) = (Fixture::new(fields().retention(span(DAY))), tempdir().unwrap());
    let first = db.seal(&rows(1..=3, "first"));
    db.create_partition("other").unwrap();
    let second = db.write().partition("other").insert(&rows(3..=4, "second")).unwrap().timestamp();
    let last = db.delete(&keys([1, 4])).unwrap();
    assert_eq!(db.follower().backup(&out).unwrap().last_write, last);

    let copy = open(&db, &out);
    for at in [first, second, last] {
        let read = |from: &Collection| contents(&from.snapshot_as_of(at).unwrap());
        assert_eq!(read(&copy), read(&db));
    }
    let restored = db.options.open(&out).unwrap();
    assert!(restored.insert(&rows([9], "later")).unwrap() > last);
    restored.compaction().force().run().unwrap();
    assert_eq!(ids(restored.snapshot().unwrap().query()), [2, 3, 9]);
}

#[test]
fn a_second_run_copies_what_is_new_and_removes_what_is_gone() {
    let (db, out) = (Fixture::new(with_ttl_field()), tempdir().unwrap());
    db.seal(&batch([(1, "expires", Some(START + HOUR))]));
    db.seal(&rows([2], "stays"));
    db.insert(&rows([3], "unflushed")).unwrap();
    let files_of_each = db.backup(&out).unwrap().files_copied / 3;
    assert_eq!(db.backup(&out).unwrap().files_copied, 0);

    db.advance(HOUR);
    db.compact().unwrap();
    let watched = Watched::new(&out);
    let mut done = None;
    let calls = watched.during(|| done = db.backup(watched.location()).ok());
    let done = done.unwrap();
    assert_eq!([done.files_copied, done.files_kept], [files_of_each; 2]);
    // The expired segment, and the backup's own copy of the unflushed row with its L0 segment.
    assert_eq!(done.freed.files, 2 * files_of_each + 2);
    assert_eq!(only(&calls, "write", "meta_log").len(), 1);
    assert_eq!(open(&db, &out).segments(), db.segments());
    let holders = db.status().unwrap().holders;
    assert_eq!(Vec::from_iter(holders.iter().map(|holder| holder.kind)), [HolderKind::Backup]);
}

#[test]
fn a_backup_beside_a_writer_has_every_write_acknowledged_before_it() {
    let (db, out, acknowledged) = (Fixture::new(fields()), tempdir().unwrap(), AtomicI64::new(0));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for id in 1..=120 {
                db.insert(&rows([id], "text")).unwrap();
                acknowledged.store(id, SeqCst);
                if id % 8 == 0 {
                    db.compaction().force().run().unwrap();
                }
            }
        });
        let (follower, mut is_last) = (db.follower(), false);
        while !is_last {
            is_last = writer.is_finished();
            let before = acknowledged.load(SeqCst);
            follower.backup(&out).unwrap();
            let found = ids(open(&db, &out).snapshot().unwrap().query());
            assert!(
                found.len() as i64 >= before && found.iter().copied().eq(1..=found.len() as i64)
            );
        }
    });
}

#[test]
fn a_backup_overwrites_nothing_but_its_own_earlier_self() {
    let (db, other, out) = (Fixture::new(fields()), Fixture::new(fields()), tempdir().unwrap());
    db.seal(&rows([1], "ours"));
    other.seal(&rows([1], "theirs"));
    db.backup(&out).unwrap();
    let refused = |from: &Collection, to: &TempDir, why: &str| {
        let error = from.backup(to).unwrap_err();
        assert!(
            error.kind() == ErrorKind::AlreadyExists && error.message().contains(why),
            "{error}"
        );
    };
    refused(&other, &out, "another collection");
    refused(&db, &other.folder, "not a backup");
    refused(&db, &db.folder, "not a backup");
    db.options.open(&out).unwrap().insert(&rows([2], "only here")).unwrap();
    refused(&db, &out, "written to since");
    assert_eq!(ids(open(&db, &out).snapshot().unwrap().query()), [1, 2]);
}

#[test]
fn damage_does_not_spread_to_the_backup() {
    let (db, out) = (Fixture::new(fields()), tempdir().unwrap());
    db.seal(&rows([1], "sound"));
    db.backup(&out).unwrap();
    db.seal(&rows([2], "damaged"));
    let (path, size) = db.files("insert_log").pop().unwrap();
    std::fs::write(db.folder.path().join(path), vec![0; size as usize]).unwrap();
    assert_eq!(db.follower().backup(&out).unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(ids(open(&db, &out).snapshot().unwrap().query()), [1]);
}

#[test]
fn a_missing_log_is_damage_until_a_repair_accepts_the_loss() {
    let db = Fixture::new(fields());
    db.seal(&rows([1], "flushed"));
    db.insert(&rows([2], "logged")).unwrap();
    let Fixture { collection, options, folder, .. } = db;
    drop(collection);
    std::fs::remove_dir_all(folder.path().join("wal")).unwrap();

    let problems = verify(&folder).unwrap().problems;
    assert!(
        matches!(&problems[..], [only] if only.message().contains("log is missing")),
        "{problems:?}"
    );
    assert_eq!(options.open(&folder).unwrap_err().kind(), ErrorKind::Corrupt);
    ebbstore::repair::Repair::plan(&folder).unwrap().apply().unwrap();
    assert_eq!(ids(options.open(&folder).unwrap().snapshot().unwrap().query()), [1]);
}
