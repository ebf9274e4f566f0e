//! Maintenance: convergence, the purge deadline, garbage collection and status.

use std::time::Duration;

use ebbstore::binlog::Binlog;
use ebbstore::compaction::{Executor, Policy, Reason};
use ebbstore::{ErrorKind, Options};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{
    DAY, Fixture, HOUR, SECOND, START, batch, fields, keys, rows, span, with_ttl_field,
};

const MARKER: &str = "a marker that must be erased";

/// The files that hold the marker, as it is or within a compressed column.
fn files_with_marker(fixture: &Fixture) -> Vec<String> {
    let has_marker = |bytes: &[u8]| bytes.windows(MARKER.len()).any(|w| w == MARKER.as_bytes());
    let text = fixture.schema().field("text").unwrap().clone();
    let holds_it = |path: &String| {
        let bytes = fixture.storage().read(path).unwrap();
        let column = Binlog::parse(bytes.clone()).and_then(|log| log.read_column(&text));
        has_marker(&bytes) || column.is_ok_and(|c| has_marker(&c.to_data().buffers()[1]))
    };
    fixture.files("").into_iter().map(|(path, _)| path).filter(holds_it).collect()
}

fn hundred_rows_of_which_expire(count: i64) -> ebbstore::arrow::array::RecordBatch {
    batch(
        (0..100)
            .map(|id| if id < count { (id, MARKER, Some(START + HOUR)) } else { (id, "", None) }),
    )
}

#[test]
fn nineteen_of_a_hundred_are_not_due_by_ratio_but_twenty_are() {
    for (expiring, stored) in [(19, 100), (20, 80)] {
        let fixture = Fixture::new(with_ttl_field());
        fixture.seal(&hundred_rows_of_which_expire(expiring));
        fixture.advance(1000 * DAY);
        fixture.maintain().unwrap();
        assert_eq!(fixture.stored_rows(), stored);
    }
}

#[test]
fn the_purge_deadline_erases_nineteen_of_a_hundred_a_day_after_they_expire() {
    let fixture = Fixture::new(with_ttl_field().purge_within(span(DAY)));
    fixture.seal(&hundred_rows_of_which_expire(19));
    fixture.advance(2 * HOUR);
    assert_eq!(fixture.maintain().unwrap().plans, 0);
    assert_ne!(files_with_marker(&fixture), [""; 0]);
    let due = fixture.status().unwrap().segments[0].due.clone().unwrap();
    assert_eq!(
        (due.reason, due.at_micros),
        (Reason::PurgeDeadline, Some(START + HOUR + DAY * 9 / 10))
    );

    fixture.clock.set(START + HOUR + DAY);
    fixture.maintain().unwrap();
    assert_eq!((files_with_marker(&fixture), fixture.stored_rows()), (vec![], 81));
}

#[test]
fn the_purge_deadline_reaches_the_log_and_l0_after_the_retention() {
    let never_idle = Policy::default().level_zero_idle(span(1000 * DAY));
    let options = Options::default().seal_idle(span(1000 * DAY)).policy(never_idle);
    type Kill = fn(&Fixture);
    let kills: [Kill; 2] =
        [|f| _ = f.delete(&keys([0])).unwrap(), |f| _ = f.insert(&rows([0], "new")).unwrap()];
    for (kill, flushes) in kills.into_iter().flat_map(|kill| (0..3).map(move |n| (kill, n))) {
        let schema = fields().retention(span(HOUR)).purge_within(span(100 * SECOND));
        let fixture = Fixture::with_options(schema, options.clone());
        fixture.insert(&hundred_rows_of_which_expire(1)).unwrap();
        (flushes > 0).then(|| fixture.flush().unwrap());
        kill(&fixture);
        (flushes > 1).then(|| fixture.flush().unwrap());

        fixture.advance(HOUR - SECOND);
        fixture.maintain().unwrap();
        assert_ne!(files_with_marker(&fixture), [""; 0]);
        fixture.advance(101 * SECOND);
        fixture.maintain().unwrap();
        assert_eq!(files_with_marker(&fixture), [""; 0], "after {flushes} flushes");
    }
}

#[test]
fn an_open_snapshot_holds_back_the_purge_and_status_says_so() {
    let fixture = Fixture::new(with_ttl_field().purge_within(span(HOUR)));
    fixture.seal(&hundred_rows_of_which_expire(1));
    let follower = fixture.follower();
    let snapshot = follower.snapshot().unwrap().frozen();
    fixture.advance(DAY);
    fixture.maintain().unwrap();
    let status = fixture.status().unwrap();
    assert!(status.pinned_versions == 1 && status.unreferenced_bytes > 0, "{status:?}");
    assert_eq!(snapshot.query().collect().unwrap().num_rows(), 100);

    // The handle alone holds nothing back.
    drop(snapshot);
    fixture.maintain().unwrap();
    let status = fixture.status().unwrap();
    assert_eq!((status.pinned_versions, status.unreferenced_bytes), (0, 0));
    assert_eq!(files_with_marker(&fixture), [""; 0]);
    assert_eq!(follower.snapshot().unwrap().count().unwrap(), 99);
}

#[test]
fn a_collection_that_has_all_expired_ends_with_no_data_files() {
    for schema in [with_ttl_field(), fields().ttl(span(HOUR))] {
        let fixture = Fixture::new(schema);
        fixture.insert(&hundred_rows_of_which_expire(100)).unwrap();
        fixture.delete(&keys([1, 500])).unwrap();
        fixture.advance(HOUR);
        fixture.maintain().unwrap();
        assert_eq!((fixture.data_files(), fixture.log_bytes()), (vec![], 0));
    }
}

#[test]
fn two_thousand_rounds_of_rewriting_ten_keys_leave_little_to_open() {
    let fixture = Fixture::new(fields());
    let (mut most_files, mut most_manifest_bytes) = (0, 0);
    for round in 0..2000 {
        fixture.insert(&rows(0..10, &round.to_string())).unwrap();
        fixture.flush().unwrap();
        // A host that gets round to maintenance only now and then.
        if round % 10 == 9 {
            most_files = most_files.max(fixture.files("").len());
            let manifests = fixture.files("manifest");
            most_manifest_bytes = most_manifest_bytes.max(manifests.iter().map(|f| f.1).sum());
            fixture.maintain().unwrap();
        }
    }
    // Opening lists these files and reads the manifest, so this bounds its time as well.
    assert!(
        most_files <= 100 && most_manifest_bytes <= 8192,
        "{most_files}, {most_manifest_bytes}"
    );
    assert_eq!((fixture.segments().len(), &*fixture.live()[&9]), (1, "1999"));
}

#[test]
fn a_damaged_segment_fails_only_its_own_work() {
    let fixture = Fixture::new(fields());
    (0..12).for_each(|part| _ = fixture.seal(&rows((part..1200).step_by(12), "")));
    fixture.delete(&keys([0, 1])).unwrap();
    fixture.flush().unwrap();
    fixture.advance(HOUR);
    let victim = fixture.segments().remove(0);
    let path = victim.paths().into_iter().find(|path| path.contains("/100/")).unwrap();
    let fixture = fixture.reopen();
    std::fs::write(fixture.folder.path().join(&path), "damage").unwrap();

    let error = fixture.maintain().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Corrupt && error.file().unwrap().ends_with(&path),
        "{error}"
    );
    let rows: Vec<_> = fixture.segments().iter().map(|info| info.num_of_rows()).collect();
    assert_eq!(rows, [100, 0, 1099], "the rest are merged, and the deletes wait for the victim");

    // In the background, the error waits to be taken. The first step runs before any stop.
    let maintenance = fixture.start_maintenance(Duration::from_secs(3600)).unwrap();
    let error =
        std::iter::repeat_with(|| maintenance.take_error()).inspect(|_| std::thread::yield_now());
    assert_eq!(error.flatten().next().unwrap().kind(), ErrorKind::Corrupt);
    maintenance.stop().unwrap();
}

#[test]
fn collection_spares_foreign_files_and_removes_leftovers() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows([1], ""));
    let kept = fixture.data_files();
    for path in ["insert_log/1/1/999/100/100000", "scratch/998/claim", "insert_log/notes.txt"] {
        fixture.storage().write(path, &[]).unwrap();
    }
    assert_eq!(fixture.collect_garbage().unwrap().files, 2);
    assert_eq!(fixture.data_files().len(), kept.len() + 1);
}

#[test]
fn collection_deletes_nothing_without_its_manifest_or_beside_newer_data() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows([1], ""));
    let storage = fixture.storage();
    for path in ["insert_log/1/1/999/100/100000", "insert_log/1/1/5000000/100/100000"] {
        storage.write(path, &[]).unwrap();
    }
    let files = fixture.data_files();
    let message = fixture.collect_garbage().unwrap_err().to_string();
    assert!(message.contains("older than the data"), "{message}");
    storage.remove("insert_log/1/1/5000000/100/100000").unwrap();
    storage.remove(&fixture.files("manifest")[0].0).unwrap();
    assert_eq!(fixture.collect_garbage().unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(fixture.data_files().len(), files.len() - 1);
}

#[test]
fn status_accounts_for_every_row_and_byte() {
    let fixture = Fixture::new(with_ttl_field().retention(span(HOUR)));
    let expiry = |id: i64| {
        [Some(START + 1), Some(START + 2 * HOUR), Some(START + 3 * DAY), None]
            [id.min(30) as usize / 10]
    };
    fixture.seal(&batch((0..100).map(|id| (id, "", expiry(id)))));
    fixture.delete(&keys([0, 50, 51])).unwrap();
    fixture.advance(2 * HOUR);
    fixture.delete(&keys([52])).unwrap();

    let status = fixture.status().unwrap();
    let total = status.total;
    assert_eq!(
        [total.live, total.deleted, total.expired, total.retained].map(|u| u.rows),
        [77, 3, 9, 11]
    );
    assert_eq!(total.stored().bytes, fixture.segments()[0].stored_bytes());
    assert_eq!(status.expiring.iter().map(|e| e.rows).collect::<Vec<_>>(), [0, 0, 10, 10, 10, 10]);
    let due = status.segments[0].due.clone().unwrap();
    assert_eq!((due.reason, due.at_micros), (Reason::ExpiredShare, Some(START + 3 * HOUR)));
    assert_eq!(status.unflushed_deletes, 4);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn maintenance_converges(
        // Rows, their first key, the seconds over which they expire, and how many are deleted.
        shapes in vec((1..150i64, 0..600i64, proptest::option::of(1..200i64), 0..40i64), 1..16),
        (retention, purge) in (0..100i64, proptest::option::of(0..50i64)),
        collection_ttl in proptest::option::of(1..200i64),
        (max_segment_bytes, sorts) in (2_000..30_000u64, any::<bool>()),
        // Only wide rows make flushes that are large enough to be grouped.
        (groups, is_wide) in (proptest::bool::weighted(0.8), any::<bool>()),
        waits in vec(0..120i64, 1..5),
    ) {
        let schema = collection_ttl.map_or(with_ttl_field(), |ttl| fields().ttl(span(ttl * SECOND)));
        let schema = schema.retention(span(retention * SECOND));
        let schema = purge.into_iter().fold(schema, |s, purge| s.purge_within(span(purge * SECOND)));
        let (text, scale, most_rounds) = if is_wide { ("x".repeat(200), 8, 12) } else { (String::new(), 1, 6) };
        let policy = Policy::default().max_segment_bytes(max_segment_bytes * scale).max_small_segments(3);
        let policy = policy.group_by_expiry(groups);
        let options = Options::default().policy(policy).sort_on_flush(sorts);
        let fixture = Fixture::with_options(schema, options);
        for (count, first, spread, deleted) in shapes {
            // Some segments have rows that never expire among the others.
            let spread = |id: i64| spread.filter(|spread| spread % 3 > 0 || id % 4 > 0);
            let expiry = |id: i64| spread(id).map(|spread| START + (1 + id * 31 % spread) * SECOND);
            fixture.insert(&batch((first..first + count).rev().map(|id| (id, &*text, expiry(id))))).unwrap();
            fixture.advance(SECOND);
            fixture.delete(&keys(first..first + deleted)).unwrap();
            fixture.flush().unwrap();
        }
        for wait in waits {
            fixture.advance(wait * SECOND);
            let live = fixture.live();
            let rounds = std::iter::repeat_with(|| fixture.compaction().plan().unwrap());
            let rounds = rounds.take(most_rounds + 1).take_while(|plans| !plans.is_empty()).map(|plans| {
                for plan in plans {
                    fixture.commit(&Executor::new(fixture.storage()).execute(&plan).unwrap()).unwrap();
                }
            });
            prop_assert!(rounds.count() <= most_rounds);
            prop_assert_eq!(fixture.maintain().unwrap().plans, 0);
            prop_assert_eq!(fixture.live(), live);
            prop_assert!(groups || fixture.segments().iter().all(|info| !info.is_grouped()));
        }
    }
}
