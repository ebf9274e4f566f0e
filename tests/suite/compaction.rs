//! Sort, mix and L0 compaction, and the three public steps.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use ebbstore::arrow::array::{ArrayRef, RecordBatch, StringArray};
use ebbstore::binlog::Binlog;
use ebbstore::compaction::{Executor, Kind, Outcome, Plan, Policy, Reason};
use ebbstore::segment::Level;
use ebbstore::{DataType, ErrorKind, Field, Options, Schema, Timestamp};

use crate::support::{
    DAY, Fixture, HOUR, SECOND, START, batch, contents, fields, keys, rows, span, with_ttl_field,
};

fn only_plan(plans: ebbstore::Result<Vec<Plan>>) -> Plan {
    let [plan] = plans.unwrap().try_into().unwrap();
    plan
}

fn execute(fixture: &Fixture, plan: &Plan) -> Outcome {
    Executor::new(fixture.storage()).execute(plan).unwrap()
}

#[test]
fn a_mix_reports_each_row_and_splits_at_the_target_size() {
    let options = Options::default().policy(Policy::default().max_segment_bytes(10_000));
    let fixture = Fixture::with_options(with_ttl_field(), options);
    for part in 0..4 {
        let expiry = |id: i64| (id % 10 == 0).then_some(START + HOUR);
        fixture.seal(&batch((part..1000).step_by(4).map(|id| (id, "", expiry(id)))));
    }
    let inputs: Vec<_> = fixture.segments().iter().map(|info| info.id()).collect();
    fixture.delete(&keys(0..50)).unwrap();
    fixture.advance(HOUR);
    let before = fixture.live();

    let summary = fixture.compaction().force().run().unwrap();
    let (report, outputs) = (summary.report, fixture.segments());
    let counts = [report.rows_in, report.rows_deleted, report.rows_expired, report.rows_out];
    assert_eq!(counts, [1000, 50, 95, 855]);
    assert_eq!(report.bytes_out, outputs.iter().map(|info| info.stored_bytes()).sum::<u64>());
    assert!(summary.freed.bytes >= report.bytes_in);
    assert_eq!(outputs.len(), 3);
    for output in &outputs {
        assert!(output.is_sorted() && output.memory_bytes() <= 10_000);
        assert_eq!(output.compaction_from(), inputs);
    }
    assert_eq!(fixture.reopen().live(), before);
}

#[test]
fn a_sort_larger_than_its_budget_spills_and_leaves_nothing_behind() {
    let options = Options::default().sort_on_flush(false).memory_budget(1 << 20);
    let fixture = Fixture::with_options(fields().retention(span(DAY)), options);
    let written = fixture.seal(&rows((0..10_000).map(|n| n * 7919 % 10_000), "some text"));
    fixture.delete(&keys(0..10)).unwrap();
    fixture.flush().unwrap();
    let plan = only_plan(fixture.compaction().plan());
    assert_eq!((plan.kind(), plan.reason()), (Kind::Sort, Reason::Unsorted));

    let last = Arc::new(Mutex::new((0, 0)));
    let seen = last.clone();
    let executor =
        Executor::new(fixture.storage()).memory_budget(1 << 18).on_progress(move |progress| {
            *seen.lock().unwrap() = (progress.rows_done, progress.rows_total);
            ControlFlow::Continue(())
        });
    fixture.commit(&executor.execute(&plan).unwrap()).unwrap();
    let (done, total) = *last.lock().unwrap();
    assert!(done == total && total > 10_000, "{done} of {total}: no row was read twice");
    assert!(fixture.files("scratch").iter().all(|(_, size)| *size == 0));
    assert!(fixture.segments_at(Level::L1)[0].is_sorted());
    assert_eq!(fixture.live_ids(), (10..10_000).collect::<Vec<_>>());
    assert_eq!(fixture.snapshot().unwrap().as_of(written).unwrap().count().unwrap(), 10_000);
}

#[test]
fn a_segment_that_has_all_expired_is_dropped_without_being_read() {
    let fixture = Fixture::new(with_ttl_field());
    fixture.seal(&batch((1..=10).map(|id| (id, "", Some(START + id * SECOND)))));
    let fixture = fixture.reopen();
    for (path, _) in [fixture.files("insert_log"), fixture.files("stats_log")].concat() {
        std::fs::write(fixture.folder.path().join(path), "unreadable").unwrap();
    }
    fixture.advance(10 * SECOND);
    assert_eq!(only_plan(fixture.compaction().plan()).kind(), Kind::Drop);
    assert_eq!(fixture.compact().unwrap().report.rows_expired, 10);
    assert_eq!(fixture.files("insert_log"), []);
}

#[test]
fn a_file_that_would_come_out_unchanged_keeps_its_payload_under_a_new_descriptor() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..100, "text"));
    let text_log = || {
        let (path, _) =
            fixture.files("insert_log").into_iter().find(|f| f.0.contains("/101/")).unwrap();
        fixture.storage().read(&path).unwrap()
    };
    let payload =
        |file: &[u8]| file[file.windows(4).position(|w| w == b"PAR1").unwrap()..].to_vec();
    let before = text_log();
    fixture.compaction().force().run().unwrap();
    let after = text_log();
    assert_eq!(payload(&before), payload(&after));
    assert_eq!(Binlog::parse(after).unwrap().descriptor().segment_id(), fixture.segments()[0].id());
}

#[test]
fn l0_compaction_moves_exactly_the_deletes_that_hit_once_they_have_waited() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows((0..200).step_by(2), ""));
    fixture.seal(&rows((1..200).step_by(2), ""));
    fixture.delete(&keys([2, 4, 7, 500])).unwrap();
    fixture.flush().unwrap();
    let (before, files) = (fixture.live(), fixture.files("insert_log"));
    fixture.advance(599 * SECOND);
    assert_eq!(fixture.maintain().unwrap().plans, 0);

    fixture.advance(2 * SECOND);
    let plan = only_plan(fixture.compaction().plan());
    assert_eq!((plan.kind(), plan.reason()), (Kind::L0, Reason::IdleDeletes));
    fixture.maintain().unwrap();
    let deletes: Vec<_> =
        fixture.segments().iter().map(|s| (s.level(), s.num_of_deletes())).collect();
    assert_eq!(deletes, [(Level::L1, 2), (Level::L1, 1)]);
    assert_eq!(fixture.files("insert_log"), files);

    fixture.delete(&keys([500])).unwrap();
    fixture.flush().unwrap();
    assert_eq!(only_plan(fixture.compaction().plan()).reason(), Reason::NoTarget);
    drop(plan);
    assert_eq!(fixture.reopen().live(), before);
}

#[test]
fn deletes_and_rewrites_that_arrive_during_a_compaction_hold_after_it() {
    // How far they get before the commit: memory, L0 and delta logs, or delta logs alone.
    for stage in 0..3 {
        let fixture = Fixture::new(fields());
        fixture.seal(&rows(0..50, "old"));
        fixture.seal(&rows(50..100, "old"));
        let plan = only_plan(fixture.compaction().force().plan());
        fixture.delete(&keys([1])).unwrap();
        let outcome = execute(&fixture, &plan);
        fixture.delete(&keys([60])).unwrap();
        fixture.insert(&rows([2], "new")).unwrap();
        if stage > 0 {
            fixture.flush().unwrap();
        }
        if stage > 1 {
            fixture.advance(HOUR);
            assert_eq!(fixture.maintain().unwrap().plans, 1);
        }
        let expected = fixture.live();
        assert_eq!((expected.len(), &*expected[&2]), (98, "new"));
        assert_eq!(fixture.commit(&outcome).unwrap().rows_out, 100);
        assert_eq!(fixture.live(), expected);
        drop((plan, outcome));
        assert_eq!(fixture.reopen().live(), expected);
    }
}

#[test]
fn a_plan_travels_as_bytes_may_run_twice_and_commits_once() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..10, ""));
    fixture.seal(&rows(5..15, ""));
    let plan = only_plan(fixture.compaction().force().plan());
    let elsewhere = || execute(&fixture, &Plan::from_bytes(&plan.to_bytes()).unwrap()).to_bytes();
    let [first, second] =
        [elsewhere(), elsewhere()].map(|bytes| Outcome::from_bytes(&bytes).unwrap());
    assert_eq!(fixture.collect_garbage().unwrap().files, 0);

    assert_eq!(fixture.commit(&second).unwrap().rows_deleted, 5);
    let segments = fixture.segments();
    for stale in [&first, &second] {
        assert_eq!(fixture.commit(stale).unwrap_err().kind(), ErrorKind::Stale);
    }
    assert_eq!((fixture.segments(), fixture.live().len()), (segments.clone(), 15));
    drop(plan);
    fixture.collect_garbage().unwrap();
    assert_eq!(fixture.data_files().len(), segments[0].paths().len());
}

#[test]
fn an_outcome_whose_files_were_collected_is_stale() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..10, ""));
    let bytes = execute(&fixture, &only_plan(fixture.compaction().force().plan())).to_bytes();
    assert!(fixture.collect_garbage().unwrap().files > 0);
    let error = fixture.commit(&Outcome::from_bytes(&bytes).unwrap()).unwrap_err();
    assert_eq!((error.kind(), fixture.live().len()), (ErrorKind::Stale, 10));
}

#[test]
fn a_cancelled_compaction_changes_nothing() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..10, ""));
    let (segments, files) = (fixture.segments(), fixture.data_files());
    let midway = fixture.compaction().force().on_progress(|progress| match progress.rows_done {
        0 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    });
    assert_eq!(midway.run().unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!((fixture.segments(), fixture.data_files()), (segments, files));
}

#[test]
fn retention_keeps_ten_earlier_reads_through_a_merge_in_about_one_copy() {
    let fixture = Fixture::new(with_ttl_field().retention(span(DAY)));
    let noise = |id: i64| {
        let mut random = fastrand::Rng::with_seed(id as u64);
        std::iter::repeat_with(|| random.alphanumeric()).take(500).collect::<String>()
    };
    let mut times = Vec::new();
    for round in 0..10 {
        let texts: Vec<_> =
            (round * 90..round * 90 + 100).map(|id| (id, noise(id + round * 1000))).collect();
        let expiry = |id: i64| (id % 7 == 0).then_some(START + (round + 2) * HOUR);
        fixture.insert(&batch(texts.iter().map(|(id, text)| (*id, &**text, expiry(*id))))).unwrap();
        times.push(fixture.delete(&keys([round * 50, round * 50 + 1])).unwrap());
        fixture.flush().unwrap();
        fixture.advance(HOUR);
    }
    let read = |fixture: &Fixture, time: &Timestamp| {
        contents(&fixture.snapshot().unwrap().as_of(*time).unwrap())
    };
    let before: Vec<_> = times.iter().map(|time| read(&fixture, time)).collect();
    let bytes = |fixture: &Fixture| fixture.files("").iter().map(|file| file.1).sum::<u64>();
    let one_copy = bytes(&fixture);

    fixture.compaction().force().run().unwrap();
    let fixture = fixture.reopen();
    assert_eq!((fixture.segments().len(), fixture.stored_rows()), (1, 1000));
    assert_eq!(times.iter().map(|time| read(&fixture, time)).collect::<Vec<_>>(), before);
    assert!(bytes(&fixture) <= one_copy, "{} bytes, from {one_copy}", bytes(&fixture));

    fixture.advance(DAY);
    fixture.compaction().force().run().unwrap();
    let error = fixture.snapshot().unwrap().as_of(times[9]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::HistoryGone);
    assert!(error.to_string().contains("oldest readable time is 2025-12-31T10:00:00Z"), "{error}");
}

#[test]
fn bulky_deletes_are_applied_before_a_mix_and_not_read_again_for_each_input() {
    let key = Field::new("id", DataType::VarChar).with_max_length(4000);
    let options = Options::default().memory_budget(16 << 20);
    let (fixture, watched) = Fixture::with_options(Schema::builder().key(key), options).watched();
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = || String::from_iter((0..4000).map(|_| random.alphanumeric()));
    let ids: ArrayRef = Arc::new(StringArray::from_iter_values((0..4000).map(|_| noise())));
    for start in (0..4000).step_by(500) {
        fixture.seal(&RecordBatch::try_from_iter([("id", ids.slice(start, 500))]).unwrap());
    }
    fixture.delete(&ids.slice(10, 3500)).unwrap();
    fixture.flush().unwrap();
    let logs = fixture.files("delta_log");
    assert!(logs.len() > 8, "they must not fit one batch: {logs:?}");

    let kinds = Arc::new(Mutex::new(Vec::new()));
    let seen = kinds.clone();
    let compaction = fixture.compaction().force().on_progress(move |progress| {
        seen.lock().unwrap().push(progress.plan.kind());
        ControlFlow::Continue(())
    });
    let calls = watched.during(|| assert_eq!(compaction.run().unwrap().report.rows_deleted, 3500));
    let mut kinds = kinds.lock().unwrap().clone();
    kinds.dedup();
    assert_eq!(kinds, [Kind::L0, Kind::Mix]);
    // Each of the 16 chunks has keys in every log.
    let is_of_a_log = |path: &String| logs.iter().any(|(log, _)| log == path);
    let reads = calls.iter().filter(|call| call.verb == "read" && is_of_a_log(&call.path)).count();
    assert!((logs.len()..8 * logs.len()).contains(&reads), "{reads} of {}", logs.len());
    assert_eq!(fixture.snapshot().unwrap().get_many(&ids).unwrap().num_rows(), 500);
    assert_eq!(fixture.stored_rows(), 500);
}
