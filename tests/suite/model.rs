//! Random writes, flushes and compactions against a plain list of row versions.

use std::collections::BTreeMap;

use ebbstore::compaction::Policy;
use ebbstore::{ErrorKind, Options, Timestamp};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{Fixture, SECOND, START, batch, contents, keys, span, with_ttl_field};

#[derive(Clone, Debug)]
enum Step {
    /// Keys, each with its lifetime in seconds.
    Insert(Vec<(i64, Option<i64>)>),
    Delete(Vec<i64>),
    Wait(i64),
    Flush,
    Compact {
        force: bool,
    },
    Reopen,
}

fn step() -> impl Strategy<Value = Step> {
    let row = (0..120i64, proptest::option::of(-2..20i64));
    prop_oneof![
        5 => vec(row, 1..90).prop_map(Step::Insert),
        2 => vec(0..120i64, 1..30).prop_map(Step::Delete),
        2 => (1..6i64).prop_map(Step::Wait),
        3 => Just(Step::Flush),
        2 => any::<bool>().prop_map(|force| Step::Compact { force }),
        1 => Just(Step::Reopen),
    ]
}

/// A row's text and expiry, or `None` for a delete.
type Content = Option<(String, Option<i64>)>;

/// Every write ever made, with its key.
#[derive(Default)]
struct Model(Vec<(Timestamp, i64, Content)>);

impl Model {
    fn rows_at(&self, as_of: Timestamp) -> BTreeMap<i64, String> {
        let writes = self.0.iter().filter(|(written, ..)| *written <= as_of);
        let latest: BTreeMap<_, _> = writes.map(|(_, key, row)| (*key, row.clone())).collect();
        let live = |(key, row): (i64, Content)| {
            let (text, expiry) = row?;
            expiry.is_none_or(|expiry| as_of.unix_micros() < expiry).then_some((key, text))
        };
        latest.into_iter().filter_map(live).collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn no_flush_or_compaction_changes_an_answer(
        steps in vec(step(), 1..20),
        (retention, shards, sorts) in (0..12i64, 1..3u32, any::<bool>()),
        max_segment_bytes in prop_oneof![Just(6_000), Just(20_000), Just(1 << 29)],
        memory_budget in prop_oneof![Just(1 << 16), Just(1 << 28)],
    ) {
        let policy = Policy::default().max_segment_bytes(max_segment_bytes).max_small_segments(2);
        let options = Options::default().policy(policy).memory_budget(memory_budget);
        let schema = with_ttl_field().retention(span(retention * SECOND)).shards(shards);
        let mut fixture = Fixture::with_options(schema, options.sort_on_flush(sorts));
        let (mut model, mut now, mut times) = (Model::default(), START, Vec::new());

        for (number, step) in steps.into_iter().enumerate() {
            match step {
                Step::Insert(rows) => {
                    let texts: Vec<_> = (0..rows.len()).map(|at| format!("{number}.{at:0200}")).collect();
                    let rows = rows.iter().zip(&texts).map(|(&(key, life), text)| {
                        (key, text.as_str(), life.map(|seconds| now + seconds * SECOND))
                    });
                    let written = fixture.insert(&batch(rows.clone())).unwrap();
                    model.0.extend(rows.map(|(key, text, ttl)| (written, key, Some((text.into(), ttl)))));
                    times.push(written);
                }
                Step::Delete(ids) => {
                    let written = fixture.delete(&keys(ids.clone())).unwrap();
                    model.0.extend(ids.into_iter().map(|key| (written, key, None)));
                    times.push(written);
                }
                Step::Wait(seconds) => {
                    now += seconds * SECOND;
                    fixture.clock.set(now);
                }
                Step::Flush => fixture.flush().unwrap(),
                Step::Compact { force: false } => {
                    fixture.compact().unwrap();
                    prop_assert!(fixture.compaction().plan().unwrap().is_empty());
                }
                Step::Compact { force: true } => {
                    fixture.compaction().force().run().unwrap();
                    let total = fixture.status().unwrap().total;
                    prop_assert_eq!(total.stored().rows, total.live.rows + total.retained.rows);
                    prop_assert!(fixture.segments().iter().all(|s| s.is_sorted() && s.num_of_rows() > 0));
                }
                Step::Reopen => fixture = fixture.reopen(),
            }

            let snapshot = fixture.snapshot().unwrap();
            let present = Timestamp::from_unix_micros(now).end_of_millisecond();
            prop_assert_eq!(contents(&snapshot), model.rows_at(present));
            prop_assert!(snapshot.oldest_readable().unix_micros() <= now - retention * SECOND);
            for &time in times.iter().rev().step_by(2).take(3) {
                match snapshot.as_of(time) {
                    Ok(past) => prop_assert_eq!(contents(&past), model.rows_at(time)),
                    Err(error) => prop_assert_eq!(error.kind(), ErrorKind::HistoryGone),
                }
            }
        }
    }
}
