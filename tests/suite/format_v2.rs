//! The format promise for version 2. Never write `tests/data/format-v2` again.
//!
//! `history` is the collection that version 1 has. `pages` has what only version 2 can hold: pages of
//! each kind, an update and a batch in the log, and a renamed and a dropped field.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, FixedSizeListArray, Int64Array, RecordBatch, StringArray};
use ebbstore::arrow::datatypes::Float32Type;
use ebbstore::repair::verify;
use ebbstore::{DataType, Field, Schema, WriteBatch};

use crate::format_v1::{
    assert_goes_on, assert_history, assert_is_rebuilt, at_day, copy_of, write_history,
};

const ROWS: i64 = 4200;

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/format-v2").join(name)
}

fn ids(numbers: Range<i64>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(numbers.map(|n| format!("key {n:05}"))))
}

/// Their columns are stored as compressed pages, runs of deltas, a dictionary, and raw blocks.
fn rows(numbers: Range<i64>) -> Vec<(&'static str, ArrayRef)> {
    let counts = Int64Array::from_iter_values(numbers.clone().map(|n| n * 3 + n % 2));
    let kinds = numbers.clone().map(|n| (n % 5 > 0).then(|| format!("kind {}", n * n % 7)));
    let vectors = numbers.clone().map(|n| Some([Some(n as f32), Some(0.5)]));
    vec![
        ("id", ids(numbers)),
        ("count", Arc::new(counts)),
        ("kind", Arc::new(StringArray::from_iter(kinds))),
        ("vec", Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 2))),
    ]
}

#[test]
#[ignore = "wrote tests/data/format-v2, and refuses to run while that exists"]
fn generate() {
    write_history(&stored("history"));
    let schema = Schema::builder()
        .key(Field::new("id", DataType::VarChar))
        .field(Field::new("count", DataType::Int64))
        .field(Field::new("kind", DataType::VarChar).nullable())
        .field(Field::new("vec", DataType::FloatVector(2)))
        .field(Field::new("gone", DataType::Bool).nullable());
    let collection = at_day(0).create(stored("pages"), &schema.build().unwrap()).unwrap();
    let batch = |columns: Vec<_>| RecordBatch::try_from_iter(columns).unwrap();
    let mut wrong = rows(0..ROWS + 1);
    let counts = (0..=ROWS).map(|n| n * 3 + n % 2 + i64::from(n == 7));
    wrong[1].1 = Arc::new(Int64Array::from_iter_values(counts));
    collection.insert(&batch(wrong)).unwrap();
    collection.alter(|schema| schema.drop_field("gone").rename_field("kind", "sort")).unwrap();
    collection.flush().unwrap();

    collection.update(&batch(rows(7..8)[..2].to_vec())).unwrap();
    let mut again = rows(9..10);
    again[2].0 = "sort";
    let mut steps = WriteBatch::new();
    steps.delete(&ids(ROWS..ROWS + 1)).insert(&batch(again));
    collection.write().apply(&steps).unwrap();
}

#[test]
fn its_history_reads_as_that_of_version_1() {
    for check in [assert_history, assert_goes_on, assert_is_rebuilt] {
        check(copy_of(&stored("history")));
    }
}

#[test]
fn its_pages_hold_the_same_rows_for_gets_and_for_scans() {
    let folder = copy_of(&stored("pages"));
    let found = verify(&folder).unwrap();
    assert!(found.is_sound() && found.logged_writes == 2, "{found:?}");
    let snapshot = at_day(1).open_read_only(&folder).unwrap().snapshot().unwrap();
    let columns = |numbers| Vec::from_iter(rows(numbers).into_iter().map(|(_, column)| column));
    for number in [0, 7, 9, 2047, 2048, 4096, ROWS - 1] {
        let row = snapshot.get(format!("key {number:05}")).unwrap().unwrap();
        assert_eq!(row.columns(), columns(number..number + 1));
    }
    let all = snapshot.query().in_key_order().collect().unwrap();
    assert_eq!(all.columns(), columns(0..ROWS));
    assert!(all.column_by_name("sort").is_some());
}
