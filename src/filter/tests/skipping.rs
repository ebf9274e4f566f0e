//! That bounds and key order do save work. `property` checks that they never lose a row.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use serde_json::json;

use super::{Table, parse, sample};
use crate::schema::{DataType, Value};

#[test]
fn bounds_settle_what_they_can() {
    use DataType::{Int32, Int64, Timestamptz, VarChar};
    let fields = [("id", Int64), ("n", Int32), ("none", Int32), ("s", VarChar), ("t", Timestamptz)];
    let rows = [
        json!({"id": 10, "n": 5, "s": "abc", "t": "2025-01-01T00:00:00Z"}),
        json!({"id": 20, "s": "abz", "t": "2025-01-02T00:00:00Z"}),
    ];
    let table = Table::new(&fields, &rows);
    for (text, verdict) in [
        ("10 <= id <= 20", Some(true)),
        ("id > 10", None),
        ("id > 20 or id < 9.5", Some(false)),
        ("id in [9, 21]", Some(false)),
        ("id not in [9, 21]", Some(true)),
        ("id in [9, 15]", None),
        ("n == 5", None),
        ("n != 5", Some(false)),
        ("n is null", None),
        ("none is null and id is not null", Some(true)),
        ("not (none > 0)", Some(false)),
        ("s like 'ab%'", Some(true)),
        ("s like 'ab_'", None),
        ("s like 'b%' or s like 'aa%'", Some(false)),
        ("id % 2 == 0 and id > 99", Some(false)),
        ("t + INTERVAL 'P1D' < ISO '2025-01-02'", Some(false)),
    ] {
        assert_eq!(table.verdict(&parse(text)), verdict, "{text}");
    }
}

fn ranges(table: &Table, text: &str) -> Option<Vec<(Bound<Value>, Bound<Value>)>> {
    table.bind(&parse(text)).key_ranges().map(<[_]>::to_vec)
}

#[test]
fn integer_keys_give_tight_ranges() {
    let table = sample();
    for (text, expected) in [
        ("id == 5 and small > 0", &[(5, 5)][..]),
        ("id in [9, 1, 2] or 2.5 < id < 5", &[(1, 4), (9, 9)]),
        ("not (id < 0 or id > 9) and id != 4", &[(0, 3), (5, 9)]),
        ("id > 5 and id < 3", &[]),
        ("id > 9223372036854775807", &[]),
    ] {
        let expected = expected.iter().map(|&(a, b)| (Included(a.into()), Included(b.into())));
        assert_eq!(ranges(&table, text), Some(expected.collect()), "{text}");
    }
    for text in ["id == 5 or small > 0", "id % 2 == 0", "id > 0 or id < 1", "true"] {
        assert_eq!(ranges(&table, text), None, "{text}");
    }
}

#[test]
fn string_keys_give_tight_ranges() {
    let table = Table::new(&[("id", DataType::VarChar)], &[]);
    let expected = vec![
        (Included("ab".into()), Excluded("ac".into())),
        (Included("k".into()), Included("k".into())),
        (Included("x".into()), Unbounded),
    ];
    assert_eq!(ranges(&table, "id >= 'x' or id like 'ab_d%' or id == 'k'"), Some(expected));
    assert_eq!(ranges(&table, "id like '%a'"), None);
    assert_eq!(ranges(&table, "not (id like 'a_')"), None);
}
