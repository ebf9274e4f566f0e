//! The services' own rules: slow links, throttling, and requests that some of them refuse.

use std::time::Duration;

use ebbstore::storage::{Bytes, ObjectOptions};
use ebbstore::{Collection, ErrorKind};

use crate::support::rows::{keys, plain, plain_schema};
use crate::support::s3::{Fault, KEY_ID, S3, URL, always, once};
use crate::support::{failure_of, stdout_of};

fn patient(s3: &S3, seconds: u64) -> ObjectOptions {
    s3.options(KEY_ID).back_off_for(Duration::from_secs(seconds))
}

#[test]
fn a_get_that_times_out_is_tried_again_and_goes_on_from_where_it_stopped() {
    let s3 = S3::start();
    let content = Bytes::from_iter((0..4500_u32).map(|n| (n % 251) as u8));
    s3.storage().publish("file", content.clone()).unwrap();
    let hasty = s3.options(KEY_ID).timeout(Duration::from_secs(2)).open(URL).unwrap();
    s3.inject(once("hold", "GET", "file"));
    assert_eq!(hasty.read("file").unwrap(), content);
    assert_eq!(s3.heal(), 1);

    // Each answer stalls after 1,000 bytes, so it takes more attempts than there are retries.
    s3.inject(always("trickle", "GET", "file"));
    assert_eq!(hasty.read("file").unwrap(), content);
    assert!(s3.heal() >= 5);
}

#[test]
fn requests_back_off_for_as_long_as_the_service_asks() {
    let s3 = S3::start();
    let storage = patient(&s3, 60).open(URL).unwrap();
    for (action, method) in [("conflict", "PUT"), ("fail_before", ""), ("too_many", "")] {
        let path = format!("file/{action}");
        s3.inject(Fault { times: 5, ..once(action, method, "file/") });
        storage.publish(&path, Bytes::from("a")).unwrap();
        assert_eq!(s3.heal(), 5, "{action}");
        s3.inject(Fault { times: 4, ..once("fail_before", "GET", "file/") });
        assert_eq!(storage.read(&path).unwrap(), "a");
        assert_eq!(s3.heal(), 4);
    }

    // Each answer asks for a second, so two seconds allow three attempts.
    let brief = patient(&s3, 2).open(URL).unwrap();
    s3.inject(always("too_many", "", "file/"));
    for error in
        [brief.read("file/a").unwrap_err(), brief.publish("file/a", Bytes::new()).unwrap_err()]
    {
        assert!(error.kind() == ErrorKind::Io && error.to_string().contains("429"), "{error}");
    }
    assert_eq!(s3.heal(), 2 * 3);
}

#[test]
fn the_command_line_sets_how_long_requests_go_on() {
    let s3 = S3::start();
    drop(Collection::create(s3.location(), &plain_schema()).unwrap());
    let count = || {
        let mut command = s3.ebbstore(KEY_ID);
        command.args(["query", URL, "--count"]);
        command
    };
    s3.inject(Fault { times: 2, ..once("too_many", "GET", "/manifest/0") });
    assert_eq!(stdout_of(&mut count()), "0\n");
    s3.heal();

    s3.inject(always("too_many", "GET", "/manifest/0"));
    assert!(failure_of(count().args(["--back-off-for", "1s"])).contains("1s allowed"));
    assert!(failure_of(count().env("EBBSTORE_BACK_OFF_SECONDS", "1")).contains("1s allowed"));
    assert_eq!(s3.heal(), 2 * 2);
    s3.inject(always("hold", "GET", "/manifest/0"));
    assert!(
        failure_of(count().args(["--retries", "0", "--request-timeout", "1s"]))
            .contains("timed out")
    );
    assert!(failure_of(count().env("EBBSTORE_RETRIES", "many")).contains("EBBSTORE_RETRIES"));
}

#[test]
fn files_are_removed_one_by_one_where_bulk_deletes_are_refused() {
    for refusal in ["deny", "not_found"] {
        let s3 = S3::start();
        s3.inject(always(refusal, "POST", "delete"));
        let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
        writer.insert(&plain(0..3, "a")).unwrap();
        writer.flush().unwrap();
        writer.delete(&keys([0])).unwrap();
        writer.compaction().force().run().unwrap();
        drop(writer);
        let left =
            ["meta_log/", "insert_log/", "/wal/", "lease/manifest"].map(|f| s3.keys(f).len());
        assert_eq!(left, [1, 4, 1, 0], "{refusal}");
    }
}

#[test]
fn looking_for_leases_writes_no_name_twice_and_leaves_nothing() {
    let s3 = S3::start();
    let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
    writer.insert(&plain(0..3, "a")).unwrap();
    writer.flush().unwrap();
    let _pinned = Collection::open_read_only(s3.location()).unwrap().snapshot().unwrap();
    writer.delete(&keys([0])).unwrap();
    writer.compaction().force().run().unwrap();
    s3.requests();
    (0..3).for_each(|_| assert_eq!(writer.collect_garbage().unwrap().files, 0));
    let mut written = s3.requests();
    written.retain(|r| r.starts_with("PUT") && !r.contains("/lease/manifest/"));
    written.sort();
    assert!(written.len() >= 3 && written.is_sorted_by(|a, b| a < b), "{written:?}");
    assert_eq!(s3.keys("lease/clock"), [""; 0]);
}
