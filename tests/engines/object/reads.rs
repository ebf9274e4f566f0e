//! Ranged reads, and how many requests are in flight.

use std::sync::Arc;
use std::thread;

use ebbstore::arrow::array::{ArrayRef, RecordBatch, StringArray};
use ebbstore::storage::Bytes;
use ebbstore::{Collection, Consistency, ErrorKind, Options};

use crate::support::lines;
use crate::support::rows::{keys, plain, plain_schema};
use crate::support::s3::{S3, always};

/// Rows with text that has no dictionary, and that fills many pages.
fn wordy(count: i64) -> RecordBatch {
    let texts =
        (0..count).map(|id| format!("{:x}", id.wrapping_mul(0x1E37_79B9_7F4A_7C15)).repeat(4));
    let columns: Vec<ArrayRef> =
        vec![Arc::new(keys(0..count)), Arc::new(StringArray::from_iter_values(texts))];
    RecordBatch::try_new(plain([0], "").schema(), columns).unwrap()
}

#[test]
fn near_ranges_are_one_request_and_those_past_the_end_are_short() {
    let s3 = S3::start();
    let (storage, content) = (s3.storage(), Bytes::from_iter((0..400_000_u32).map(|n| n as u8)));
    storage.publish("file", content.clone()).unwrap();
    s3.requests();
    let answers = storage.read_ranges("file", &[399_990..400_010, 5..9, 7..7, 1000..1003]);
    let expected = [399_990..400_000, 5..9, 7..7, 1000..1003].map(|range| content.slice(range));
    assert_eq!(answers.unwrap().unwrap(), expected);
    assert_eq!(s3.requests(), ["GET /bucket/data/events/file 206"; 2]);

    let beyond = [0..1, 900_000..900_001];
    assert_eq!(storage.read_ranges("file", &beyond).unwrap().unwrap(), [&[0][..], &[]]);
    assert_eq!(storage.read_ranges("none", &beyond).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_reader_has_the_writes_from_before_it_opened_however_it_is_first_asked() {
    let s3 = S3::start();
    let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
    let written = writer.insert(&plain([1], "unflushed")).unwrap();
    let reader = || Collection::open_read_only(s3.location()).unwrap();
    assert_eq!(reader().service_timestamp(), written);
    for level in [Consistency::Eventually, Consistency::Bounded, Consistency::Session(written)] {
        assert_eq!(reader().snapshot_with(level).unwrap().count().unwrap(), 1);
    }
}

#[test]
fn a_get_fetches_pages_once_and_refuses_damaged_ones() {
    let (s3, rows) = (S3::start(), wordy(30_000));
    let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
    writer.insert(&rows).unwrap();
    writer.flush().unwrap();
    let snapshot = Collection::open_read_only(s3.location()).unwrap().snapshot().unwrap();
    let binlogs_for = |key: i64| {
        s3.requests();
        assert_eq!(
            lines(&[snapshot.get(key).unwrap().unwrap()]),
            lines(&[rows.slice(key as usize, 1)])
        );
        let requests = s3.requests().into_iter();
        Vec::from_iter(requests.filter(|r| r.contains("insert_log") || r.contains("stats_log")))
    };
    // A directory and a page of each field.
    let cold = binlogs_for(20_000);
    assert!(cold.len() == 4 && cold.iter().all(|request| request.ends_with(" 206")), "{cold:?}");
    assert_eq!([20_000, 7].map(|key| binlogs_for(key).len()), [0, 2]);

    s3.inject(always("damage", "GET", "/101/"));
    let error = snapshot.get(10_000).unwrap_err();
    assert!(error.kind() == ErrorKind::Corrupt && error.to_string().contains("/101/"), "{error}");
    s3.heal();
    assert_eq!(binlogs_for(10_000).len(), 1);
}

/// The server answers none of the requests until 16 of them are waiting.
#[test]
fn sixteen_requests_are_in_flight_however_few_the_cores() {
    let s3 = S3::start();
    let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
    for number in 0..16 {
        writer.create_partition(&format!("p{number}")).unwrap();
        writer.write().partition(format!("p{number}")).insert(&plain([number], "a")).unwrap();
    }
    let open = || Options::default().open_read_only(s3.location()).unwrap().snapshot().unwrap();
    let at_once = |path, read: &(dyn Fn() -> usize + Sync)| {
        s3.inject(always("hold", "GET", path));
        thread::scope(|scope| {
            let rows = scope.spawn(read);
            let is_reached = s3.has_met_fault(16);
            s3.heal();
            assert!(is_reached, "{path}");
            assert_eq!(rows.join().unwrap(), 16, "{path}");
        });
    };
    let scan = || open().query().collect().unwrap().num_rows();
    at_once("/bucket/data/events/wal/", &scan);
    writer.flush().unwrap();
    at_once("/meta_log/", &scan);
    at_once("/insert_log/", &scan);
    at_once("/insert_log/", &|| open().get_many(&keys(0..16)).unwrap().num_rows());
}
