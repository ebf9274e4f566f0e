//! Threads that write, delete, flush, compact and read at once.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use ebbstore::{Collection, Maintenance, Options, Query, Scan, Snapshot};

use crate::history::History;
use crate::support::{Fixture, contents, fields, rows};

const WRITES: u64 = 80;
const HISTORIES: [History; 3] =
    [History { writer: 0 }, History { writer: 1 }, History { writer: 2 }];

const fn is_send_and_sync<T: Send + Sync>() {}
const _: [(); 7] = [
    is_send_and_sync::<ebbstore::compaction::Executor>(),
    is_send_and_sync::<ebbstore::segment::SegmentWriter>(),
    is_send_and_sync::<Collection>(),
    is_send_and_sync::<Snapshot>(),
    is_send_and_sync::<Query>(),
    is_send_and_sync::<Scan>(),
    is_send_and_sync::<Maintenance>(),
];

const fn is_unwind_safe<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
const _: [(); 4] = [
    is_unwind_safe::<ebbstore::Error>(),
    is_unwind_safe::<ebbstore::SchemaBuilder>(),
    is_unwind_safe::<ebbstore::binlog::Binlog>(),
    is_unwind_safe::<ebbstore::repair::Verification>(),
];

#[test]
fn every_read_sees_a_prefix_of_the_writes() {
    let fixture =
        Fixture::with_options(fields().shards(2), Options::default().memory_budget(1 << 16));
    let (collection, follower) = (&fixture.collection, &fixture.follower());
    let acknowledged = [const { AtomicU64::new(0) }; 3];
    let read = |handle: &Collection| {
        let before = acknowledged.each_ref().map(|count| count.load(SeqCst));
        let rows = contents(&handle.snapshot().unwrap());
        for (history, before) in HISTORIES.iter().zip(before) {
            assert!(history.explain(&rows) >= before, "an acknowledged write is missing");
        }
    };
    let maintenance = collection.start_maintenance(Duration::from_millis(1)).unwrap();
    let is_writing = AtomicBool::new(true);
    thread::scope(|scope| {
        let chores: [Box<dyn Fn() + Send>; 4] = [
            Box::new(|| collection.flush().unwrap()),
            Box::new(|| _ = collection.compaction().force().run().unwrap()),
            Box::new(|| read(collection)),
            Box::new(|| read(follower)),
        ];
        for chore in chores {
            let is_writing = &is_writing;
            scope.spawn(move || {
                while is_writing.load(SeqCst) {
                    chore();
                    thread::sleep(Duration::from_millis(2));
                }
            });
        }
        let writers = [0, 1, 2].map(|at| {
            let count = &acknowledged[at];
            scope.spawn(move || {
                for number in 0..WRITES {
                    HISTORIES[at].apply(number, collection);
                    count.store(number + 1, SeqCst);
                }
            })
        });
        let results = writers.map(|writer| writer.join());
        is_writing.store(false, SeqCst);
        assert!(results.iter().all(Result::is_ok));
    });
    maintenance.stop().unwrap();

    let rows = fixture.reopen().live();
    assert_eq!(HISTORIES.map(|history| history.explain(&rows)), [WRITES; 3]);
}

#[test]
fn writes_from_a_rayon_pool_do_not_wait_for_themselves() {
    use rayon::prelude::*;

    // Each write is several chunks, which are written in parallel under the writer's locks.
    let fixture = Fixture::with_options(fields(), Options::default().memory_budget(1 << 16));
    let write = |part: i64| _ = fixture.insert(&rows((part..32_000).step_by(32), "")).unwrap();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    pool.install(|| (0..32i64).into_par_iter().for_each(write));
    assert_eq!(fixture.snapshot().unwrap().count().unwrap(), 32_000);
}
