//! Readers on other machines, beside garbage collection.

use std::thread;
use std::time::Duration;

use ebbstore::{Collection, ErrorKind, Location};

use crate::support::rows::{ids, keys, plain, plain_schema};
use crate::support::s3::{Fault, S3, URL, always, once};

const READER: &str = "reader-key-id";

fn writer(s3: &S3) -> Collection {
    let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
    writer.insert(&plain(0..3, "a")).unwrap();
    writer.flush().unwrap();
    writer
}

fn reader(s3: &S3, term_seconds: u64) -> Collection {
    let options = s3.options(READER).lease_term(Duration::from_secs(term_seconds));
    Collection::open_read_only(Location::storage(options.open(URL).unwrap())).unwrap()
}

/// Makes garbage of the only segment, and returns how many are stored afterwards.
fn rewrite(s3: &S3, writer: &Collection) -> usize {
    writer.delete(&keys([0])).unwrap();
    writer.compaction().force().run().unwrap();
    s3.keys("meta_log/1/1/").len()
}

#[test]
fn a_snapshot_elsewhere_keeps_its_files_until_it_is_dropped() {
    let s3 = S3::start();
    let writer = writer(&s3);
    let snapshot = reader(&s3, 3600).snapshot().unwrap();
    assert_eq!(rewrite(&s3, &writer), 2);
    assert_eq!(ids(&snapshot), [0, 1, 2]);
    drop(snapshot);
    assert!(writer.collect_garbage().unwrap().files > 0);
    assert_eq!((s3.keys("meta_log/1/1/").len(), s3.keys("events/manifest/").len()), (1, 1));
}

#[test]
fn a_lease_that_is_not_renewed_lapses_and_the_read_fails() {
    let s3 = S3::start();
    let writer = writer(&s3);
    let snapshot = reader(&s3, 3600).snapshot().unwrap();
    s3.age(3000);
    assert_eq!(rewrite(&s3, &writer), 2);
    s3.age(1000);
    assert!(writer.collect_garbage().unwrap().files > 0);
    assert_eq!(s3.keys("-3600000"), [""; 0]);
    assert_eq!(snapshot.query().collect().unwrap_err().kind(), ErrorKind::Corrupt);
}

#[test]
fn a_lease_is_renewed_for_as_long_as_it_is_held() {
    let s3 = S3::start();
    let writer = writer(&s3);
    let snapshot = reader(&s3, 40).snapshot().unwrap();
    s3.age(3600);
    s3.inject(Fault { key_id: READER, ..once("watch", "PUT", "/lease/") });
    s3.await_fault();
    assert_eq!(rewrite(&s3, &writer), 2);
    assert_eq!(ids(&snapshot), [0, 1, 2]);
}

#[test]
fn a_lease_that_lands_after_a_collection_is_not_trusted() {
    let s3 = S3::start();
    let (writer, reader) = (writer(&s3), reader(&s3, 3600));
    s3.inject(Fault { key_id: READER, ..once("hold", "PUT", "/lease/") });
    thread::scope(|scope| {
        let snapshot = scope.spawn(|| reader.snapshot().unwrap());
        s3.await_fault();
        rewrite(&s3, &writer);
        s3.heal();
        assert_eq!(ids(&snapshot.join().unwrap()), [1, 2]);
    });
}

#[test]
fn read_only_credentials_read_without_protection() {
    let s3 = S3::start();
    let writer = writer(&s3);
    for method in ["PUT", "POST", "DELETE"] {
        s3.inject(Fault { key_id: READER, ..always("deny", method, "") });
    }
    let reader = reader(&s3, 3600);
    let snapshot = reader.snapshot().unwrap();
    assert_eq!(ids(&snapshot), [0, 1, 2]);
    assert_eq!(rewrite(&s3, &writer), 1);
    assert_eq!(ids(&reader.snapshot().unwrap()), [1, 2]);
}
