//! What Rust programs expect of a crate's errors, times and streams.

use std::error::Error as _;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ebbstore::arrow::error::ArrowError;
use ebbstore::{Error, ErrorKind, Timestamp};

use crate::support::{Fixture, fields, ids_of, rows};

#[test]
fn a_scan_is_an_arrow_reader_whose_errors_convert_back() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..3, "a"));
    let reader = |fixture: &Fixture| {
        fixture.snapshot().unwrap().query().fields(["id"]).scan().unwrap().into_reader()
    };
    assert_eq!(reader(&fixture).schema().fields().len(), 1);
    let ids = reader(&fixture).flat_map(|batch| ids_of(&batch.unwrap()));
    assert_eq!(Vec::from_iter(ids), [0, 1, 2]);

    std::fs::remove_dir_all(fixture.folder.path().join("insert_log")).unwrap();
    let error = Error::from(reader(&fixture.reopen()).next().unwrap().unwrap_err());
    assert!(error.kind() == ErrorKind::Corrupt && error.file().is_some(), "{error:?}");
}

#[test]
fn errors_keep_their_source_and_survive_conversion() {
    let full = Error::from(io::Error::from_raw_os_error(28)).in_file("wal/1");
    let source = full.source().unwrap().downcast_ref::<io::Error>().unwrap();
    assert_eq!(source.raw_os_error(), Some(28));
    assert_eq!(io::Error::from(full).kind(), io::ErrorKind::StorageFull);
    assert!(Error::from(ArrowError::DivideByZero).source().unwrap().is::<ArrowError>());

    let damaged = Error::new(ErrorKind::Corrupt, "bad").in_file("manifest/1");
    assert_eq!(io::Error::from(damaged.clone()).kind(), io::ErrorKind::InvalidData);
    for back in [Error::from(io::Error::from(damaged.clone())), ArrowError::from(damaged).into()] {
        assert_eq!((back.kind(), back.file()), (ErrorKind::Corrupt, Some("manifest/1")));
    }
}

#[test]
fn timestamps_convert_to_and_from_system_time() {
    let time = UNIX_EPOCH + Duration::from_millis(1_767_225_600_123);
    let timestamp = Timestamp::from(time + Duration::from_micros(999));
    assert_eq!(timestamp, Timestamp::from_unix_millis(1_767_225_600_123));
    assert_eq!(SystemTime::from(timestamp.end_of_millisecond()), time);
    assert_eq!(Timestamp::from(UNIX_EPOCH - Duration::from_secs(1)).raw(), 0);
    assert_eq!(Timestamp::from(UNIX_EPOCH + Duration::from_secs(1 << 50)).raw(), u64::MAX);
}
