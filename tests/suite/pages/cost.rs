//! The bytes that reads of a few rows ask the storage for.

use ebbstore::arrow::array::AsArray;
use ebbstore::{Filter, Options, Snapshot};

use super::{scatter, text, texts};
use crate::support::{Fixture, fields, keys, rows};
use crate::watched::{Call, Watched, bytes_of, only};

const ROWS: i64 = 100_000;

fn stored(options: Options) -> (Fixture, Watched) {
    let store = Fixture::with_options(fields(), options);
    store.seal(&texts((0..ROWS).map(scatter), 0));
    store.watched()
}

fn binlog_bytes(calls: &[Call]) -> u64 {
    (bytes_of(&only(calls, "read", "insert_log")) + bytes_of(&only(calls, "read", "stats_log")))
        as u64
}

fn bytes_of_field(store: &Fixture, field: i64) -> u64 {
    let files = store.files("insert_log").into_iter();
    files.filter(|(path, _)| path.contains(&format!("/{field}/"))).map(|(_, size)| size).sum()
}

fn check_get(snapshot: &Snapshot, number: i64) {
    let row = snapshot.get(scatter(number)).unwrap().unwrap();
    assert_eq!(row["text"].as_string::<i32>().value(0), text(scatter(number), 0));
}

#[test]
fn reading_a_few_rows_costs_their_pages() {
    let (store, watched) = stored(Options::default());
    let (key_bytes, text_bytes) = (bytes_of_field(&store, 100), bytes_of_field(&store, 101));
    assert!(key_bytes > 500_000 && text_bytes > 1_000_000, "{key_bytes} {text_bytes}");
    let cost = |read: &dyn Fn(&Snapshot)| {
        let snapshot =
            store.options.open_read_only(watched.location()).unwrap().snapshot().unwrap();
        binlog_bytes(&watched.during(|| read(&snapshot)))
    };
    let three = keys([5, 6, 7].map(scatter));
    let by_key = Filter::field("id").eq(scatter(5));
    let costs = [
        cost(&|rows| check_get(rows, 5)),
        cost(&|rows| assert_eq!(rows.get_many(&three).unwrap().num_rows(), 3)),
        cost(&|rows| _ = rows.segments()[0].take(&[9, 90_000], &["id", "text"]).unwrap()),
        cost(&|rows| {
            assert_eq!(rows.query().filter(by_key.clone()).collect().unwrap().num_rows(), 1)
        }),
        cost(&|rows| assert_eq!(rows.query().limit(3).collect().unwrap().num_rows(), 3)),
    ];
    assert!(costs.iter().all(|&bytes| bytes < 80_000), "{costs:?}");

    let rare = Filter::parse("id % 10000 == 3").unwrap();
    let filtered =
        cost(&|rows| assert!(rows.query().filter(rare.clone()).collect().unwrap().num_rows() > 3));
    assert!(filtered < key_bytes + text_bytes / 10, "{filtered}");
}

#[test]
fn a_flush_reads_only_the_pages_that_may_have_its_keys() {
    let (store, watched) = stored(Options::default());
    store.insert(&rows((ROWS - 2..ROWS + 300).map(scatter), "new")).unwrap();
    let calls = watched.during(|| store.flush().unwrap());
    let read = bytes_of(&only(&calls, "read", "insert_log")) as u64;
    assert!(0 < read && read < bytes_of_field(&store, 100) / 4, "{read}");
    assert_eq!(store.snapshot().unwrap().count().unwrap(), ROWS as u64 + 300);
}

#[test]
fn a_get_does_not_look_for_the_rows_that_recent_writes_replace() {
    let (store, watched) = stored(Options::default());
    check_get(&store.snapshot().unwrap(), 0);
    store.insert(&rows((1..5000).map(scatter), "new")).unwrap();
    store.delete(&keys((5000..9000).map(scatter))).unwrap();
    assert_eq!(binlog_bytes(&watched.during(|| check_get(&store.snapshot().unwrap(), 0))), 0);
}

#[test]
fn scans_leave_the_pages_of_gets_in_the_cache() {
    let (store, watched) = stored(Options::default().cache_bytes(3 << 20));
    let snapshot = store.snapshot().unwrap();
    let gets = || binlog_bytes(&watched.during(|| (0..20).for_each(|n| check_get(&snapshot, n))));
    assert!(gets() > 0);
    for start in (0..ROWS as u64).step_by(10_000) {
        for _ in 0..2 {
            assert_eq!(
                snapshot.query().offset(start).limit(10_000).collect().unwrap().num_rows(),
                10_000
            );
        }
    }
    assert_eq!(snapshot.query().collect().unwrap().num_rows(), ROWS as usize);
    assert_eq!(gets(), 0);
}
