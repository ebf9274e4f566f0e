//! Random writes, dropped fields, flushes and compactions against a plain list of states.

use std::collections::BTreeMap;

use ebbstore::compaction::Policy;
use ebbstore::{
    DataType, ErrorKind, Field, Filter, Options, Timestamp, Write, WriteBatch, Written,
};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{Fixture, SECOND, START, batch, contents, keys, span, with_ttl_field};
use crate::updates::expiry;

#[derive(Clone, Debug)]
enum Change {
    /// Keys, each with its lifetime in seconds.
    Insert(Vec<(i64, Option<i64>)>),
    Delete(Vec<i64>),
    SetText(Vec<i64>),
    /// A new lifetime for the keys below one.
    RenewBelow(i64, Option<i64>),
    DeleteFrom(i64),
}

#[derive(Clone, Debug)]
enum Step {
    /// Several are a batch.
    Write(Vec<Change>),
    /// Drops `text`, and adds a field of that name.
    ReplaceText,
    Wait(i64),
    Flush,
    Compact {
        force: bool,
    },
    Reopen,
}

fn change() -> impl Strategy<Value = Change> {
    let life = || proptest::option::of(-2..20i64);
    prop_oneof![
        5 => vec((0..120i64, life()), 1..90).prop_map(Change::Insert),
        2 => vec(0..120i64, 1..30).prop_map(Change::Delete),
        2 => vec(0..120i64, 1..90).prop_map(Change::SetText),
        2 => (0..120i64, life()).prop_map(|(end, life)| Change::RenewBelow(end, life)),
        1 => (80..120i64).prop_map(Change::DeleteFrom),
    ]
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        7 => vec(change(), 1).prop_map(Step::Write),
        3 => vec(change(), 2..6).prop_map(Step::Write),
        1 => Just(Step::ReplaceText),
        2 => (1..6i64).prop_map(Step::Wait),
        3 => Just(Step::Flush),
        2 => any::<bool>().prop_map(|force| Step::Compact { force }),
        1 => Just(Step::Reopen),
    ]
}

/// Each key's text and expiry.
type Rows = BTreeMap<i64, (String, Option<i64>)>;

/// The rows after each write.
#[derive(Default)]
struct Model(Vec<(Timestamp, Rows)>);

impl Model {
    fn live_at(&self, as_of: Timestamp) -> Rows {
        let latest = self.0.iter().rfind(|(written, _)| *written <= as_of);
        let mut rows = latest.map(|(_, rows)| rows.clone()).unwrap_or_default();
        rows.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| as_of.unix_micros() < expiry));
        rows
    }

    fn rows_at(&self, as_of: Timestamp) -> BTreeMap<i64, String> {
        self.live_at(as_of).into_iter().map(|(key, (text, _))| (key, text)).collect()
    }
}

enum Target<'a> {
    Alone(Write<'a>),
    Within(&'a mut WriteBatch),
}

/// Makes a change to the model's rows, and either to the collection or to a batch.
fn make(
    change: &Change,
    (label, now): (&str, i64),
    rows: &mut Rows,
    target: Target<'_>,
) -> Option<Written> {
    macro_rules! call {
        ($method:ident($($argument:expr),+)) => {
            match target {
                Target::Alone(write) => Some(write.$method($($argument),+).unwrap()),
                Target::Within(batch) => {
                    batch.$method($($argument),+);
                    None
                }
            }
        };
    }
    let text = |at: usize| format!("{label}.{at:0200}");
    let end_of = |life: &Option<i64>| life.map(|seconds| now + seconds * SECOND);
    match change {
        Change::Insert(lives) => {
            let new =
                lives.iter().enumerate().map(|(at, (key, life))| (*key, (text(at), end_of(life))));
            let new: Vec<_> = new.collect();
            rows.extend(new.clone());
            call!(insert(&batch(new.iter().map(|(key, (text, ttl))| (*key, text.as_str(), *ttl)))))
        }
        Change::Delete(ids) => {
            rows.retain(|key, _| !ids.contains(key));
            call!(delete(&keys(ids.clone())))
        }
        Change::SetText(ids) => {
            let new: Vec<_> = ids.iter().enumerate().map(|(at, key)| (*key, text(at))).collect();
            for (key, text) in &new {
                rows.entry(*key).and_modify(|row| row.0.clone_from(text));
            }
            let changes = batch(new.iter().map(|(key, text)| (*key, text.as_str(), None)));
            call!(update(&changes.project(&[0, 1]).unwrap()))
        }
        Change::RenewBelow(end, life) => {
            rows.range_mut(..end).for_each(|(_, row)| row.1 = end_of(life));
            call!(update_where(&Filter::field("id").lt(*end), &expiry(end_of(life))))
        }
        Change::DeleteFrom(start) => {
            rows.split_off(start);
            call!(delete_where(&Filter::field("id").ge(*start)))
        }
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
                Step::Write(changes) => {
                    let mut rows = model.live_at(Timestamp::from_unix_micros(now).end_of_millisecond());
                    let (mut together, mut alone) = (WriteBatch::new(), None);
                    for (at, change) in changes.iter().enumerate() {
                        let target = if changes.len() == 1 { Target::Alone(fixture.write()) } else { Target::Within(&mut together) };
                        alone = make(change, (&format!("{number}.{at}"), now), &mut rows, target);
                    }
                    let written = alone.unwrap_or_else(|| fixture.write().apply(&together).unwrap());
                    model.0.push((written.timestamp(), rows));
                    times.push(written.timestamp());
                }
                Step::ReplaceText => {
                    let text = Field::new("text", DataType::VarChar).nullable().with_default("new");
                    fixture.alter(|schema| schema.drop_field("text").field(text)).unwrap();
                    let versions = model.0.iter_mut().flat_map(|(_, rows)| rows.values_mut());
                    versions.for_each(|(text, _)| *text = "new".into());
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
