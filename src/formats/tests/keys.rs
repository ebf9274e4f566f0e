//! Files of keys.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::util::display::array_value_to_string;

use super::*;

/// The keys parted by `|`, or the error.
fn keys(key_type: T, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let schema = Schema::builder().key(Field::new("id", key_type).with_max_length(1));
    let schema = schema.field(Field::new("score", T::Int64)).build().unwrap();
    let columns =
        input(name, bytes, &ReadOptions::new()).and_then(|input| input.keys(&schema)?.collect());
    let spell = |columns: Vec<_>| {
        let rows = columns.iter().flat_map(|keys: &ArrayRef| {
            (0..keys.len()).map(move |row| array_value_to_string(keys, row).unwrap())
        });
        rows.collect::<Vec<_>>().join("|")
    };
    columns.map_or_else(|error| error.to_string(), spell)
}

#[test]
fn integer_keys_come_from_any_layout() {
    for text in [
        "1\n2",
        "\u{feff}ID\r\n1\r\n\r\n2\r\n",
        "user_id\n1\n2\n",
        "name;id\na;1\nb;2\n",
        "[1, 2]",
        "{\"a\":0,\"id\":1}\n{\"pk\":2}\n",
    ] {
        assert_eq!(keys(T::Int64, "-", text), "1|2", "{text}");
    }
    let rows = read(&schema(), "-", "id,price\n1,1\n2,2", &ReadOptions::new()).unwrap();
    let columns =
        |wanted: &[usize]| write(&rows.project(wanted).unwrap(), OutputFormat::Parquet, &[]);
    assert_eq!(keys(T::Int64, "-", columns(&[1, 0])), "1|2");
    assert_eq!(keys(T::Int64, "-", columns(&[2])), "1|2");
    assert!(keys(T::Int64, "-", columns(&[1, 2])).contains("no single column"));
    assert!(keys(T::Int64, "-", "1\n\nx\n").contains("line 3"));
    assert!(keys(T::Int64, "-", "1O\n2\n").contains("line 1"));
    assert_eq!(keys(T::Int64, "-", ""), "");
}

#[test]
fn text_keys_are_taken_as_they_stand() {
    assert_eq!(keys(T::VarChar, "keys.txt", "{a}\na,b\n\"c\"\nid\n"), "{a}|a,b|\"c\"|id");
    assert_eq!(keys(T::VarChar, "-", "id\na,b\n\"c,d\"\n"), "a,b|c,d");
    assert_eq!(keys(T::VarChar, "keys.csv", "\"a,b\"\nc\n"), "a,b|c");
    assert_eq!(keys(T::VarChar, "keys.jsonl", "\"a b\"\n\"c\""), "a b|c");
    assert!(keys(T::VarChar, "keys.csv", "pk,n\na,1\n").contains("no header names the key"));
}

#[test]
fn a_title_above_the_header_is_no_key() {
    for name in ["keys.csv", "keys.txt"] {
        for title in ["Report", "2025 cleanup\n", "Users to remove, by Jo\r\nAs of 1 May"] {
            for rest in ["id\n1\n2\n", "user_id\n1\n2\n", "id,name\n1,a\n2,b\n"] {
                assert_eq!(
                    keys(T::Int64, name, format!("{title}\n{rest}")),
                    "1|2",
                    "{title} {rest}"
                );
            }
        }
        assert_eq!(keys(T::VarChar, name, "Users to remove\nid\na\nb\n"), "a|b");
        assert_eq!(keys(T::VarChar, name, "Report\n\nid\na\nb\n"), "a|b");
        assert!(keys(T::Int64, name, "Report\nscore\n1\n").contains("not the key"));
        assert!(keys(T::Int64, name, "3\nid\n1\n").contains("line 2"));
        assert!(keys(T::Int64, name, "ann\nbob\n").contains("is not a number"));
    }
    assert_eq!(keys(T::VarChar, "keys.csv", "Report\nid\na\nb\n"), "a|b");
}

#[test]
fn the_values_of_another_field_are_not_taken_for_keys() {
    let scores: ArrayRef = Arc::new(Int64Array::from(vec![1]));
    let scores = RecordBatch::try_from_iter([("score", scores)]).unwrap();
    for refusal in [
        keys(T::Int64, "-", write(&scores, OutputFormat::Parquet, &[])),
        keys(T::Int64, "-", "Score\n1\n"),
        keys(T::Int64, "-", "{\"score\":1}\n"),
        keys(T::VarChar, "keys.csv", "\"score\"\n1\n"),
    ] {
        assert!(refusal.contains("not the key \"id\""), "{refusal}");
    }
}
