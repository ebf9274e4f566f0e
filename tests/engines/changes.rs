//! `DELETE` and `UPDATE`, and what the planner is told.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use ebbstore::datafusion::Table;
use ebbstore::{Collection, DataType, ErrorKind, Field, Options};
use tempfile::tempdir;

use crate::support::rows::{Events, contents, ids, keys, plain, plain_schema, reference};
use crate::support::{query, try_query};

fn session_of(collection: &Collection) -> SessionContext {
    let session = SessionContext::new();
    Table::new(collection.clone()).register(&session, "t").unwrap();
    session
}

#[tokio::test]
async fn a_statement_changes_just_the_rows_that_a_select_finds() {
    let folder = tempdir().unwrap();
    let Events { collection, .. } = Events::create(&folder);
    let session = session_of(&collection);
    let conditions = [
        "1 = 0",
        "id = NULL",
        "id > 5 AND false",
        "id = 3 AND id = 4",
        "id IS NULL",
        "id < 100 AND id IN (SELECT id + 1 FROM t WHERE kind = 2)",
        "EXISTS (SELECT 1 FROM t WHERE id < 0)",
        "id > (SELECT avg(id) FROM t) AND score > 0",
        "id + kind % 7 > 30 AND id + kind % 7 < 60",
        "expires < now() AND name LIKE 'a%'",
        "true",
    ];
    for (round, condition) in conditions.into_iter().enumerate() {
        let before = reference(&collection.snapshot().unwrap());
        let found = query(&before, &format!("SELECT id FROM t WHERE {condition}")).await;
        let count = [found.len().to_string()];
        assert_eq!(found.is_empty(), [0, 1, 2, 3, 4, 6].contains(&round), "{condition}");
        let update = format!("UPDATE t SET doc = '[{round}]' WHERE {condition}");
        assert_eq!(query(&session, &update).await, count, "{condition}");
        assert_eq!(
            query(&session, &format!("SELECT id FROM t WHERE doc = '[{round}]'")).await,
            found
        );
        let others = "SELECT * EXCEPT (doc) FROM t";
        assert_eq!(query(&session, others).await, query(&before, others).await);

        assert_eq!(query(&session, &format!("DELETE FROM t WHERE {condition}")).await, count);
        let mut left = query(&before, "SELECT id FROM t").await;
        left.retain(|id| !found.contains(id));
        assert_eq!(query(&session, "SELECT id FROM t").await, left, "{condition}");
    }
}

#[tokio::test]
async fn a_statement_is_one_write_of_any_size() {
    let folder = tempdir().unwrap();
    let schema = plain_schema().to_builder().dynamic_field().build().unwrap();
    let collection = Options::default().memory_budget(1 << 18).create(&folder, &schema).unwrap();
    collection.insert(&plain(0..20_000, "a")).unwrap();
    let (session, last_write) = (session_of(&collection), collection.service_timestamp());
    for (sql, complaint) in [
        ("UPDATE t SET id = id + 1", "cannot be updated"),
        ("UPDATE t SET text = NULL WHERE id = 3", "text"),
        ("UPDATE t SET text = 9 / (19000 - id)", "Divide by zero"),
    ] {
        let error = try_query(&session, sql).await.unwrap_err();
        assert!(error.to_string().contains(complaint), "{sql}: {error}");
    }
    query(&session, "EXPLAIN DELETE FROM t").await;
    assert_eq!(collection.service_timestamp(), last_write);

    let update = r#"UPDATE t SET text = text || id, "$meta" = '{"a":1}'"#;
    assert_eq!(query(&session, update).await, ["20000"]);
    assert_eq!(query(&session, r#"UPDATE t AS x SET "$meta" = '{}' WHERE x.id = 1"#).await, ["1"]);
    assert_eq!(query(&session, "DELETE FROM t WHERE id > 1").await, ["19998"]);
    assert_eq!(contents(&collection), [r#"0|a0|{"a":1}"#, "1|a1|{}"]);
    assert_eq!(query(&session, "DELETE FROM t LIMIT 1").await, ["1"]);
    assert_eq!(query(&session, "DELETE FROM t").await, ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn increments_at_once_all_count() {
    let folder = tempdir().unwrap();
    let counter = Field::new("n", DataType::Int64).with_default(0);
    let schema = plain_schema().to_builder().field(counter).build().unwrap();
    let collection = Collection::create(&folder, &schema).unwrap();
    collection.insert(&plain([1], "a")).unwrap();
    let increment = |_| {
        let session = session_of(&collection);
        tokio::spawn(async move { query(&session, "UPDATE t SET n = n + 1").await })
    };
    for task in Vec::from_iter((0..16).map(increment)) {
        task.await.unwrap();
    }
    assert_eq!(contents(&collection), ["1|a|16"]);
}

#[tokio::test]
async fn a_table_refuses_what_it_cannot_do_safely() {
    let folder = tempdir().unwrap();
    let collection = Collection::create(&folder, &plain_schema()).unwrap();
    collection.insert(&plain([1], "a")).unwrap();
    let bare = SessionContext::new();
    bare.register_table("t", Arc::new(Table::new(collection.clone()))).unwrap();
    let follower = session_of(&Collection::open_read_only(&folder).unwrap());
    for sql in ["DELETE FROM t WHERE false", "UPDATE t SET text = 'b'"] {
        assert!(try_query(&bare, sql).await.unwrap_err().message().contains("Table::register"));
        assert_eq!(try_query(&follower, sql).await.unwrap_err().kind(), ErrorKind::ReadOnly);
    }
    let session = session_of(&collection);
    let text = Field::new("text", DataType::Int64).nullable();
    collection.alter(|schema| schema.drop_field("text").field(text)).unwrap();
    for sql in ["SELECT text FROM t", "INSERT INTO t VALUES (2, '3')", "DELETE FROM t"] {
        assert_eq!(try_query(&session, sql).await.unwrap_err().kind(), ErrorKind::Stale, "{sql}");
    }
    assert_eq!(ids(&collection.snapshot().unwrap()), [1]);
}

#[tokio::test]
async fn the_planner_knows_the_key_and_trusts_bounds_only_while_they_are_exact() {
    let folder = tempdir().unwrap();
    let collection = Collection::create(&folder, &plain_schema()).unwrap();
    collection.insert(&plain(3..9, "a")).unwrap();
    collection.flush().unwrap();
    collection.insert(&plain([20], "b")).unwrap();
    let session = session_of(&collection);
    // Only a unique key lets `text` be selected without being grouped by.
    assert_eq!(query(&session, "SELECT id, text FROM t WHERE id > 8 GROUP BY id").await, ["20|b"]);
    let extremes = async |condition: &str| {
        let sql = format!("SELECT min(id), max(id) FROM t {condition}");
        let plans = query(&session, &format!("EXPLAIN {sql}")).await.concat();
        (query(&session, &sql).await.concat(), plans.contains("EbbstoreScan"))
    };
    assert_eq!(extremes("").await, ("3|20".into(), false));
    assert_eq!(extremes("WHERE text = 'a'").await, ("3|8".into(), true));
    assert_eq!(extremes("WHERE id % 2 = 1").await, ("3|7".into(), true));
    collection.delete(&keys([3])).unwrap();
    assert_eq!(extremes("").await, ("4|20".into(), true));
}
