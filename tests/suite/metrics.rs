//! The counters that a host exports.

use std::time::Duration;

use ebbstore::Options;
use ebbstore::compaction::Policy;

use crate::support::{Fixture, fields, keys, rows};

#[test]
fn flushed_and_rewritten_bytes_add_up_over_the_life_of_a_collection() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..100, "old"));
    fixture.delete(&keys([1])).unwrap();
    fixture.seal(&rows(95..200, "new"));
    let flushed = fixture.segments().iter().map(|info| info.stored_bytes()).sum();
    let fixture = fixture.reopen();
    let force = || fixture.compaction().force().run().unwrap().report.bytes_out;
    let expected = (flushed, force() + force());

    let (metrics, status) = (fixture.follower().metrics(), fixture.reopen().status().unwrap());
    assert_eq!((metrics.flushed_bytes, metrics.rewritten_bytes), expected);
    assert_eq!((status.flushed_bytes, status.rewritten_bytes), expected);
}

#[test]
fn a_second_read_hits_the_cache_and_asks_nothing_of_the_storage() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..100, "text"));
    let fixture = fixture.reopen();
    let read = || {
        fixture.snapshot().unwrap().query().collect().unwrap();
        fixture.metrics()
    };
    let (opened, cold, warm) = (fixture.metrics(), read(), read());
    assert!(cold.cache_misses > opened.cache_misses && cold.storage_reads > opened.storage_reads);
    assert!(warm.cache_hits > cold.cache_hits);
    assert_eq!((warm.cache_misses, warm.storage_reads), (cold.cache_misses, cold.storage_reads));
}

#[test]
fn requests_are_counted_as_the_storage_sees_them() {
    let (fixture, watched) = Fixture::new(fields()).watched();
    let before = fixture.metrics();
    let calls = watched.during(|| {
        fixture.seal(&rows(0..100, "text"));
        fixture.compaction().force().run().unwrap()
    });
    let after = fixture.metrics();
    let seen = |verb| calls.iter().filter(|call| call.verb == verb).count() as u64;
    assert!(seen("list") > 0 && seen("remove") > 0);
    assert_eq!(after.storage_removals - before.storage_removals, seen("remove"));
    assert_eq!(after.storage_lists - before.storage_lists, seen("list"));
    let written = after.storage_written_bytes - before.storage_written_bytes;
    assert!(written > after.flushed_bytes + after.rewritten_bytes && after.storage_syncs > 0);
}

#[test]
fn a_write_that_has_to_flush_is_a_stall() {
    let options = Options::default().policy(Policy::default().max_segment_bytes(2000));
    let (fixture, watched) = Fixture::with_options(fields(), options).watched();
    fixture.seal(&rows(0..10, ""));
    assert_eq!(fixture.metrics().stalls, 0);
    let (clock, slow) = (fixture.clock.clone(), Duration::from_secs(3));
    watched.after("write", "insert_log", move || clock.advance(slow));
    fixture.insert(&rows(10..200, "")).unwrap();
    assert_eq!((fixture.metrics().stalls, fixture.metrics().stall_time), (1, slow));
}
