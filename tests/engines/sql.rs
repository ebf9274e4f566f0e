//! The DataFusion table.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use datafusion::prelude::{SessionConfig, SessionContext};
use ebbstore::datafusion::Table;
use ebbstore::{
    Clock, Collection, DataType, ErrorKind, Field, ManualClock, Options, Schema, Timestamp,
};
use tempfile::tempdir;

use crate::support::rows::{
    Events, HOUR, QUERIES, START, contents, ids, keys, plain, plain_schema, reference,
};
use crate::support::{query, try_query};

fn session_with(table: Table) -> SessionContext {
    let session = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(3));
    session.register_table("t", Arc::new(table)).unwrap();
    session
}

async fn plan_of(session: &SessionContext, sql: &str) -> String {
    let plans = query(session, &format!("EXPLAIN {sql}")).await;
    plans.into_iter().find(|plan| plan.starts_with("physical_plan")).unwrap()
}

#[tokio::test]
async fn queries_give_the_rows_of_the_native_scan_with_and_without_pushdown() {
    let folder = tempdir().unwrap();
    let Events { collection, live, .. } = Events::create(&folder);
    let snapshot = collection.snapshot().unwrap();
    assert_eq!(ids(&snapshot), live);
    let reference = reference(&snapshot);
    for pushdown in [true, false] {
        let session = session_with(Table::new(collection.clone()).pushdown(pushdown));
        for sql in QUERIES {
            let expected = query(&reference, sql).await;
            assert!(!expected.is_empty(), "{sql}");
            assert_eq!(query(&session, sql).await, expected, "{sql}");
        }
    }
}

#[tokio::test]
async fn only_conditions_with_the_same_meaning_are_pushed_down() {
    let pushed = [
        "id = 40",
        "40 < id",
        "id BETWEEN 10 AND 300",
        "id IN (3, 4, 5, 499, 550, 9999)",
        "id > -9223372036854775808",
        "kind <> 1",
        "NOT (kind >= 2 AND flag)",
        "kind IS NULL",
        "kind NOT IN (0, 1, 2, 5, 6)",
        "kind = 1 OR name IS NOT NULL",
        "kind <= -2147483648",
        "flag",
        "NOT flag",
        "flag = false",
        "score = 0.0",
        "score = -0.0",
        "score <> 0.0",
        "score <> 0.1",
        "score = 1e300",
        "ratio = CAST(0.1 AS REAL)",
        "ratio <> CAST(0 AS REAL)",
        "name = ''",
        "name > 'a'",
        "name <= 'aéb'",
        "name IN ('a', 'b', 'é\"%', 'a\\b', 'x')",
        "name LIKE 'a%'",
        "name LIKE 'a_b'",
        "name NOT LIKE '%b'",
        "name LIKE '_b'",
        "name LIKE '%_%b%'",
        "expires >= '2025-12-31T03:00:00Z'",
        "expires IS NULL",
        "vector IS NOT NULL OR id = 4",
    ];
    let kept = [
        "score > 0",
        "score <= 0.1",
        "NOT (score < 1)",
        "score = 'NaN'::double",
        "ratio = 0.1",
        "score IN (0.0, 3.0, 7.0, 8.0, 9.0)",
        "kind IN (1, 2, 3, 4, NULL)",
        "kind + 1 = 3 + id",
        "name ILIKE 'a%'",
        "name LIKE '%a\\_b'",
        "doc IS NULL",
        "doc = '\"a\"'",
        "id = 4.5",
        "kind IS DISTINCT FROM 1",
        "flag IS NOT TRUE",
        "id = 4 OR score > 1",
    ];
    let folder = tempdir().unwrap();
    let Events { collection, .. } = Events::create(&folder);
    let reference = reference(&collection.snapshot().unwrap());
    let session = session_with(Table::new(collection));
    let cases = pushed.iter().map(|c| (c, true)).chain(kept.iter().map(|c| (c, false)));
    let mut misplaced = Vec::new();
    for (condition, is_pushed) in cases {
        let sql = format!("SELECT id FROM t WHERE {condition}");
        assert_eq!(query(&session, &sql).await, query(&reference, &sql).await, "{condition}");
        if plan_of(&session, &sql).await.contains("FilterExec") == is_pushed {
            misplaced.push(condition);
        }
    }
    assert!(misplaced.is_empty(), "{misplaced:?}");
}

#[tokio::test]
async fn the_plan_shows_what_the_scan_takes_over() {
    let folder = tempdir().unwrap();
    let Events { collection, .. } = Events::create(&folder);
    let sql = "SELECT name FROM t WHERE id > 5 LIMIT 3";
    let plan = plan_of(&session_with(Table::new(collection.clone())), sql).await;
    assert!(
        plan.contains("segments=4, partitions=3, fields=[name], filter=id > 5, limit=3"),
        "{plan}"
    );
    let plan = plan_of(&session_with(Table::new(collection).pushdown(false)), sql).await;
    assert!(plan.contains("fields=[id, name]\n"), "{plan}");
}

#[tokio::test]
async fn counts_come_from_statistics_only_while_those_are_exact() {
    let (folder, clock) = (tempdir().unwrap(), Arc::new(ManualClock::new(START)));
    let collection =
        Options::default().clock(clock.clone()).create(&folder, &plain_schema()).unwrap();
    let session = session_with(Table::new(collection.clone()));
    let count = async |session: &SessionContext| {
        let sql = "SELECT count(*) FROM t";
        let is_scanned = plan_of(session, sql).await.contains("EbbstoreScan");
        (query(session, sql).await[0].parse::<u64>().unwrap(), is_scanned)
    };
    assert_eq!(count(&session).await, (0, false));
    let first = collection.insert(&plain(0..10, "a")).unwrap();
    collection.insert(&plain(10..20, "a")).unwrap();
    collection.flush().unwrap();
    assert_eq!(count(&session).await, (20, false));
    let past = collection.snapshot().unwrap().as_of(first).unwrap();
    assert_eq!(count(&session_with(Table::of_snapshot(past))).await, (10, true));

    collection.insert(&plain([3], "b")).unwrap();
    assert_eq!(count(&session).await, (20, true));
    collection.compaction().force().run().unwrap();
    assert_eq!(count(&session).await, (20, false));
    collection.delete(&keys([4])).unwrap();
    collection.flush().unwrap();
    assert_eq!(count(&session).await, (19, true));
    collection.compaction().force().run().unwrap();
    collection.alter(|schema| schema.ttl(HOUR)).unwrap();
    clock.advance(2 * HOUR);
    assert_eq!(count(&session).await, (0, true));
}

#[tokio::test]
async fn each_statement_sees_the_present_and_a_snapshot_keeps_its_time() {
    let folder = tempdir().unwrap();
    let Events { collection, clock, live } = Events::create(&folder);
    let then =
        collection.snapshot().unwrap().as_of(Timestamp::from_unix_micros(clock.now_micros()));
    let past = session_with(Table::of_snapshot(then.unwrap()));
    let present = session_with(Table::new(collection.clone()));
    let sql = "SELECT count(*) FROM t";
    assert_eq!(query(&present, sql).await, [live.len().to_string()]);

    clock.advance(HOUR);
    collection.delete(&keys(0..100)).unwrap();
    collection.compaction().force().run().unwrap();
    let left = live.iter().filter(|&id| *id >= 100 && id % 5 != 2).count();
    assert_eq!(query(&present, sql).await, [left.to_string()]);
    assert_eq!(query(&past, sql).await, [live.len().to_string()]);
}

/// Jumps an hour at each reading.
#[derive(Debug)]
struct Hurried(AtomicI64);

impl Clock for Hurried {
    fn now_micros(&self) -> i64 {
        self.0.fetch_add(3_600_000_000, SeqCst)
    }
}

#[tokio::test]
async fn both_sides_of_a_self_join_judge_expiry_at_one_time() {
    let folder = tempdir().unwrap();
    drop(Events::create(&folder));
    let clock = Arc::new(Hurried(START.into()));
    let follower = Options::default().clock(clock.clone()).open_read_only(&folder).unwrap();
    let session = session_with(Table::new(follower));
    clock.0.store(START, SeqCst);
    let sql = "SELECT count(*) FILTER (WHERE a.id IS NULL OR b.id IS NULL), count(a.expires) > 0 \
               FROM t a FULL JOIN t b ON a.id = b.id";
    assert_eq!(query(&session, sql).await, ["0|true"]);
}

#[tokio::test]
async fn an_insert_is_one_write_that_replaces_by_key() {
    let folder = tempdir().unwrap();
    let options = Options::default().memory_budget(1 << 20);
    let collection = options.create(&folder, &plain_schema()).unwrap();
    let session = session_with(Table::new(collection.clone()));
    assert_eq!(query(&session, "INSERT INTO t VALUES (1, 'a'), (2, 'b')").await, ["2"]);
    assert_eq!(query(&session, "INSERT INTO t SELECT id + 1, text || '!' FROM t").await, ["2"]);
    let expected = ["1|a", "2|a!", "3|b!"];
    assert_eq!(contents(&collection), expected);

    for (sql, complaint) in [
        ("INSERT INTO t VALUES (7, 'a'), (8, NULL)", "non-nullable"),
        // These fail after many batches have gone to segments.
        ("INSERT INTO t SELECT value, 9 / (90000 - value) FROM range(100000)", "Divide by zero"),
        ("INSERT INTO t SELECT value, nullif(value, 90000) FROM range(100000)", "text"),
        ("INSERT OVERWRITE t VALUES (7, 'a')", "OVERWRITE"),
    ] {
        let error = try_query(&session, sql).await.unwrap_err();
        assert!(error.to_string().contains(complaint), "{sql}: {error}");
        collection.flush().unwrap();
        assert_eq!(contents(&collection), expected, "{sql}");
    }
    assert_eq!(
        query(&session, "INSERT INTO t SELECT value, 'c' FROM range(100000)").await,
        ["100000"]
    );
    assert_eq!(collection.snapshot().unwrap().count().unwrap(), 100_000);

    let follower = Collection::open_read_only(&folder).unwrap();
    for table in [Table::of_snapshot(follower.snapshot().unwrap()), Table::new(follower)] {
        let refused = try_query(&session_with(table), "INSERT INTO t VALUES (9, 'a')").await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
    }
}

#[tokio::test]
async fn an_insert_generates_keys_and_fills_in_defaults() {
    let schema = Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .auto_id()
        .field(Field::new("size", DataType::Int16).with_default(7))
        .field(Field::new("vector", DataType::FloatVector(2)))
        .dynamic_field();
    let folder = tempdir().unwrap();
    let collection = Collection::create(&folder, &schema.build().unwrap()).unwrap();
    let session = session_with(Table::new(collection.clone()));
    query(&session, "INSERT INTO t (vector) VALUES ([1, 2]), ([0.5, 4])").await;
    assert_eq!(contents(&collection), ["1|7|[1.0, 2.0]|{}", "2|7|[0.5, 4.0]|{}"]);
}
