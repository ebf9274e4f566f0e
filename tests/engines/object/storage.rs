//! Requests, the cache, and credentials.

use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use ebbstore::storage::object_store::memory::InMemory;
use ebbstore::storage::{Bytes, ObjectOptions, Storage};
use ebbstore::{Collection, ErrorKind, Location};

use crate::support::rows::{contents, plain, plain_schema};
use crate::support::s3::{KEY_ID, S3, SECRET, TOKEN, URL, always, once};

fn put(storage: &dyn Storage, path: &str, content: &[u8]) -> Result<(), ErrorKind> {
    storage.publish(path, Bytes::copy_from_slice(content)).map_err(|error| error.kind())
}

#[test]
fn of_many_racing_to_create_the_same_bytes_exactly_one_succeeds() {
    let s3 = S3::start();
    let (clients, start): (Vec<_>, _) = ((0..8).map(|_| s3.storage()).collect(), Barrier::new(8));
    for round in 0..10 {
        let create = |client: &Arc<dyn Storage>| {
            start.wait();
            put(&**client, &format!("race/{round}"), &[7; 100_000])
        };
        let answers: Vec<_> = thread::scope(|scope| {
            let racers: Vec<_> = clients.iter().map(|c| scope.spawn(|| create(c))).collect();
            racers.into_iter().map(|racer| racer.join().unwrap()).collect()
        });
        let count = |wanted| answers.iter().filter(|answer| **answer == wanted).count();
        assert_eq!((count(Ok(())), count(Err(ErrorKind::AlreadyExists))), (1, 7));
    }
    let stored = s3.requests().into_iter().filter(|r| r.starts_with("PUT") && r.contains("/race/"));
    assert_eq!(stored.filter(|request| request.ends_with(" 200")).count(), 10);
}

#[test]
fn a_put_that_is_sent_again_knows_its_own_object_from_a_rivals() {
    let s3 = S3::start();
    let storage = s3.storage();
    for action in ["fail_after", "cut_after", "fail_before"] {
        for expected in [Ok(()), Err(ErrorKind::AlreadyExists)] {
            s3.inject(once(action, "PUT", "claim"));
            assert_eq!(put(&*storage, &format!("claim/{action}"), b""), expected, "{action}");
            assert_eq!(s3.heal(), 1);
        }
    }
}

#[test]
fn a_server_that_ignores_the_condition_is_not_written_to() {
    let s3 = S3::start();
    s3.inject(always("ignore_condition", "PUT", ""));
    let error = Collection::create(s3.location(), &plain_schema()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
    assert_eq!(s3.keys("manifest"), [""; 0]);
}

#[test]
fn retries_and_waits_are_bounded() {
    let s3 = S3::start();
    let storage = s3.options(KEY_ID).retries(2).open(URL).unwrap();
    s3.inject(always("fail_before", "", "file"));
    assert_eq!(storage.read("file").unwrap_err().kind(), ErrorKind::Io);
    assert_eq!(put(&*storage, "file", b"a"), Err(ErrorKind::Io));
    assert_eq!(s3.heal(), 3 + 3 * 3);

    s3.inject(always("hold", "GET", "file"));
    let hasty = s3.options(KEY_ID).timeout(Duration::from_millis(200)).open(URL).unwrap();
    let error = hasty.read("file").unwrap_err();
    assert!(error.to_string().contains("timed out"), "{error}");
}

#[test]
fn paths_stay_within_the_prefix() {
    let s3 = S3::start();
    let (storage, sibling) = (s3.storage(), s3.options(KEY_ID).open(&format!("{URL}2/")).unwrap());
    put(&*storage, "a/b c/é", b"abc").unwrap();
    put(&*sibling, "a/other", b"").unwrap();
    for folder in ["", "a"] {
        assert_eq!(storage.list(folder).unwrap(), [("a/b c/é".to_owned(), 3)]);
    }
    assert_eq!(storage.read_from("a/b c/é", 1).unwrap(), "bc");
    assert_eq!(storage.read("../events2/a/other").unwrap_err().kind(), ErrorKind::InvalidInput);
    let missing = storage.read("a/other").unwrap_err();
    assert_eq!(
        (missing.kind(), missing.file()),
        (ErrorKind::NotFound, Some(&*format!("{URL}/a/other")))
    );
    storage.remove("a/other").unwrap();
    assert_eq!(sibling.list("").unwrap().len(), 1);
}

#[test]
fn the_cache_is_bounded_and_never_stale() {
    let s3 = S3::start();
    let (storage, other) = (s3.options(KEY_ID).cache_bytes(2500).open(URL).unwrap(), s3.storage());
    ["a", "b", "c"]
        .iter()
        .for_each(|path| put(&*other, path, &[path.as_bytes()[0]; 1000]).unwrap());
    let is_fetched = |path: &str| {
        s3.requests();
        assert_eq!(storage.map(path).unwrap().unwrap(), other.read(path).unwrap());
        s3.requests()[0].ends_with(" 200")
    };
    assert_eq!(
        ["a", "b", "a", "c", "a", "b"].map(is_fetched),
        [true, true, false, true, false, true]
    );

    let in_use = ["a", "b"].map(|path| storage.map(path).unwrap().unwrap());
    assert_eq!(storage.map("c").unwrap(), None);
    drop(in_use);
    other.remove("a").unwrap();
    put(&*other, "a", &[b'z'; 1000]).unwrap();
    assert!(is_fetched("a"));
    other.remove("a").unwrap();
    assert_eq!(storage.map("a").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn neither_a_damaged_copy_nor_one_of_an_erased_collection_is_served() {
    let s3 = S3::start();
    let reader = s3.location();
    for text in ["old", "new"] {
        let writer = Collection::create(s3.location(), &plain_schema()).unwrap();
        writer.insert(&plain([1], text)).unwrap();
        writer.flush().unwrap();
        drop(writer);
        let read = || contents(&Collection::open_read_only(reader.clone()).unwrap());
        s3.inject(once("damage", "GET", "/insert_log/"));
        assert_eq!(read(), [format!("1|{text}")]);
        assert_eq!(s3.heal(), 1);
        assert_eq!(read(), [format!("1|{text}")]);

        let eraser = s3.storage();
        let files: Vec<_> = eraser.list("").unwrap().into_iter().map(|file| file.0).collect();
        eraser.remove_all(&files).unwrap();
    }
}

#[test]
fn no_message_shows_a_credential() {
    let s3 = S3::start();
    let options = s3.options(KEY_ID);
    // The refusal quotes the request's headers, as S3's does.
    s3.inject(always("deny", "", ""));
    let refused = Collection::open(s3.location()).unwrap_err();
    assert!(refused.to_string().contains("403 Forbidden (AccessDenied)"), "{refused}");
    let mut shown = format!("{refused:?} {options:?} {:?}", s3.location());

    let with_user = s3.endpoint.replace("//", &format!("//{KEY_ID}:{SECRET}@"));
    let bad_urls = [
        format!("s3://{KEY_ID}:{SECRET}@bucket/a"),
        format!("s3://{KEY_ID}:12/{SECRET}@bucket/a"),
        format!("s3://bucket/a?token={TOKEN}"),
    ];
    let bad_settings = [
        options.clone().set("AWS_ENDPOINT", with_user),
        options.clone().set("AWS_ACCESS_KEY_ID", format!("{KEY_ID}\n")),
        options.clone().set("AWS_SECRET", SECRET),
    ];
    let opened = bad_urls.iter().map(|url| options.open(url));
    for refused in opened.chain(bad_settings.iter().map(|options| options.open(URL))) {
        let error = refused.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        shown += &error.to_string();
    }
    shown += &format!("{:?}", Location::from(&bad_urls[0]));
    assert!([KEY_ID, SECRET, TOKEN].iter().all(|secret| !shown.contains(secret)), "{shown}");
}

/// The runtime has one thread, which every call blocks.
#[tokio::test]
async fn it_can_be_used_and_dropped_inside_a_runtime() {
    let s3 = S3::start();
    let in_memory = ObjectOptions::default().wrap(Arc::new(InMemory::new()), "").unwrap();
    for storage in [s3.storage(), in_memory] {
        let collection = Collection::create(Location::storage(storage), &plain_schema()).unwrap();
        collection.insert(&plain([1], "a")).unwrap();
        collection.compaction().force().run().unwrap();
        assert_eq!(contents(&collection), ["1|a"]);
    }
    assert_eq!(s3.keys("lease/manifest"), [""; 0]);
}
