//! Merges of more inputs than the memory budget could hold whole.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use ebbstore::arrow::array::{ArrayRef, RecordBatch, StringArray, TimestampMicrosecondArray};
use ebbstore::compaction::{Executor, Kind, Policy, Report};
use ebbstore::segment::Level;
use ebbstore::{DataType, Field, Options, Schema, Snapshot};

use crate::support::{DAY, Fixture, HOUR, START, span};

const SEGMENTS: usize = 12;
const ROWS: usize = SEGMENTS * 9000;
/// Of 500 KB of keys in each segment, it holds those of eleven, and the spans of all.
const BUDGET: u64 = 16 << 20;

fn keys(ids: impl Iterator<Item = usize>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(ids.map(|id| format!("é{id:050}"))))
}

fn rows(ids: impl Iterator<Item = usize> + Clone, expires: fn(usize) -> bool) -> RecordBatch {
    let ttl = ids.clone().map(|id| expires(id).then_some(START + HOUR));
    let notes = ids.clone().map(|id| (id % 7 > 0).then(|| format!("note {}", id % 1000)));
    let columns: [(_, ArrayRef); 3] = [
        ("id", keys(ids)),
        ("ttl", Arc::new(TimestampMicrosecondArray::from_iter(ttl).with_timezone("UTC"))),
        ("note", Arc::new(StringArray::from_iter(notes))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

/// Segments with interleaved keys. Every other one has rows of two writes.
fn interleaved(retention: i64, expires: fn(usize) -> bool) -> Fixture {
    let schema = Schema::builder()
        .key(Field::new("id", DataType::VarChar))
        .field(Field::new("ttl", DataType::Timestamptz).nullable())
        .field(Field::new("note", DataType::VarChar).nullable())
        .ttl_field("ttl")
        .retention(span(retention));
    let policy = Policy::default().group_by_expiry(false).max_small_segments(100);
    let options = Options::default().policy(policy);
    let fixture = Fixture::with_options(schema, options);
    for segment in 0..SEGMENTS {
        let writes = 1 + segment % 2;
        for write in 0..writes {
            let ids = (segment + write * SEGMENTS..ROWS).step_by(writes * SEGMENTS);
            fixture.insert(&rows(ids, expires)).unwrap();
        }
        fixture.flush().unwrap();
    }
    fixture
}

fn everything(snapshot: &Snapshot) -> RecordBatch {
    snapshot.query().in_key_order().collect().unwrap()
}

/// Merges all the segments, and returns the rows that it read, those of spills among them.
fn merge(fixture: &Fixture, budget: u64) -> (Report, u64) {
    let [plan] = fixture.compaction().force().plan().unwrap().try_into().unwrap();
    let read = Arc::new(Mutex::new(0));
    let seen = read.clone();
    let executor =
        Executor::new(fixture.storage()).memory_budget(budget).on_progress(move |step| {
            *seen.lock().unwrap() = step.rows_total;
            ControlFlow::Continue(())
        });
    let report = fixture.commit(&executor.execute(&plan).unwrap()).unwrap();
    assert!(fixture.segments_at(Level::L1).iter().all(|info| info.is_sorted()));
    (report, *read.lock().unwrap())
}

#[test]
fn inputs_too_many_for_their_keys_are_merged_in_one_pass_however_few_rows_live() {
    let most_expire: fn(usize) -> bool = |id| id % 23 > 0 || (30_000..90_000).contains(&id);
    for expires in [|id| id % 5 == 0, most_expire] {
        let fixture = interleaved(0, expires);
        // Rewrites leave their deletes with the segments, and deletes theirs in L0.
        fixture.seal(&rows((0..ROWS).step_by(101), |_| false));
        fixture.delete(&keys((0..ROWS).step_by(11))).unwrap();
        fixture.flush().unwrap();
        fixture.advance(DAY);
        let (before, total) =
            (everything(&fixture.snapshot().unwrap()), fixture.status().unwrap().total);

        let (report, read) = merge(&fixture, BUDGET);
        assert_eq!(read, total.stored().rows);
        assert_eq!(report.rows_deleted, total.deleted.rows);
        assert_eq!(report.rows_expired, total.expired.rows);
        assert_eq!(fixture.stored_rows(), before.num_rows() as u64);
        assert_eq!(everything(&fixture.snapshot().unwrap()), before);
    }
}

#[test]
fn deletes_after_the_horizon_are_carried_whether_keys_are_whole_in_spans_or_spilled() {
    for budget in [16 * BUDGET, BUDGET, BUDGET / 8] {
        let fixture = interleaved(DAY, |id| id % 5 > 1);
        fixture.advance(2 * DAY);
        let earlier = fixture.delete(&keys((0..ROWS).step_by(11))).unwrap();
        fixture.delete(&keys((0..ROWS).step_by(7))).unwrap();
        fixture.flush().unwrap();
        let both = || {
            let now = fixture.snapshot().unwrap();
            [everything(&now.as_of(earlier).unwrap()), everything(&now)]
        };
        let before = both();
        assert!(before[0].num_rows() > before[1].num_rows());

        let (report, read) = merge(&fixture, budget);
        assert_eq!((report.rows_deleted, report.rows_expired), (0, ROWS as u64 / 5 * 3));
        assert_eq!(read > ROWS as u64, budget < BUDGET);
        assert_eq!(both(), before);
    }
}

#[test]
fn a_key_that_two_batches_of_deletes_have_is_recorded_once() {
    let fixture = interleaved(0, |_| false);
    for _ in 0..2 {
        fixture.delete(&keys((0..ROWS).step_by(20))).unwrap();
        fixture.flush().unwrap();
    }
    fixture.advance(HOUR);
    let plans = fixture.compaction().plan().unwrap();
    let plan = plans.iter().find(|plan| plan.kind() == Kind::L0).unwrap();
    let executor = Executor::new(fixture.storage()).memory_budget(1 << 20);
    fixture.commit(&executor.execute(plan).unwrap()).unwrap();
    let recorded: u64 = fixture.segments().iter().map(|info| info.num_of_deletes()).sum();
    assert_eq!(recorded, ROWS as u64 / 20);
}
