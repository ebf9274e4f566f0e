//! Deleting by filter, beside other writes and past the memory budget.

use std::collections::BTreeMap;

use ebbstore::repair::verify;
use ebbstore::{Filter, Options};

use crate::support::{Fixture, fields, keys, rows};

/// With this budget, 100 keys go through the log, and 5,000 are spilled and committed.
fn small() -> Options {
    Options::default().memory_budget(1 << 16)
}

#[test]
fn writes_go_on_during_the_search_and_count_as_if_they_came_before() {
    for (count, shards, flushes) in
        [(100, 1, false), (100, 1, true), (5000, 1, false), (5000, 3, true)]
    {
        let fixture = Fixture::with_options(fields().shards(shards), small());
        fixture.insert(&rows(0..count, "match")).unwrap();
        fixture.seal(&rows([-1, -2], "other"));
        let (fixture, watched) = fixture.watched();
        let writer = fixture.collection.clone();
        let writes = move || {
            writer.insert(&rows([1], "no longer matches")).unwrap();
            writer.insert(&rows([-1, 2, count], "match")).unwrap();
            writer.delete(&keys([3])).unwrap();
            flushes.then(|| writer.flush().unwrap());
        };
        // The search waits for them, so they would never return if they waited for it.
        watched.after("read", "meta_log/", || std::thread::spawn(writes).join().unwrap());
        let written = fixture.write().delete_where(&Filter::field("text").eq("match")).unwrap();
        assert!(watched.was_interrupted());
        assert_eq!(written.rows(), count as u64, "two fewer, and two more");

        let left = BTreeMap::from([(-2, "other".to_owned()), (1, "no longer matches".to_owned())]);
        assert_eq!(fixture.live(), left);
        let before = ebbstore::Timestamp::from_raw(written.timestamp().raw() - 1);
        assert_eq!(
            fixture.snapshot().unwrap().as_of(before).unwrap().count().unwrap(),
            count as u64 + 2
        );
        assert_eq!(fixture.flushed_timestamp() == written.timestamp(), count > 100);
        assert_eq!(fixture.files("scratch"), []);
        assert!(verify(&fixture.folder).unwrap().is_sound());
        let fixture = fixture.reopen();
        fixture.compaction().force().run().unwrap();
        assert_eq!((fixture.live(), fixture.stored_rows()), (left, 2));
    }
}

#[test]
fn a_large_delete_keeps_to_its_partition_and_takes_a_hosts_timestamp() {
    let fixture = Fixture::with_options(fields().host_timestamps(), small());
    let at = |raw| fixture.write().at(ebbstore::Timestamp::from_raw(raw));
    fixture.create_partition("other").unwrap();
    at(1).insert(&rows(0..3000, "")).unwrap();
    at(2).partition("other").insert(&rows(3000..6000, "")).unwrap();
    let delete = || at(3).partition("other").delete_where(&Filter::field("id").ge(10)).unwrap();
    assert_eq!((delete().rows(), delete().was_replayed()), (3000, true));
    assert_eq!(fixture.live_ids(), Vec::from_iter(0..3000));
}
