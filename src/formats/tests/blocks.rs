//! Texts that are long enough to be read in blocks, on several threads.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;

use super::{input, outcome, read, schema, with_fields};
use crate::DataType;
use crate::formats::ReadOptions;

const ROWS: usize = 150_000;

fn csv(end: &str, name: impl Fn(usize) -> String) -> String {
    let rows = (0..ROWS).map(|id| format!("{id},{}{end}", name(id)));
    format!("id,name{end}") + &String::from_iter(rows)
}

fn json_lines(row: impl Fn(usize) -> String) -> String {
    (0..ROWS).map(|id| row(id) + "\n").collect()
}

fn assert_names(file: &str, text: String, name: impl Fn(usize) -> String) {
    let rows = read(&schema(), file, text, &ReadOptions::default()).unwrap();
    assert!(rows["id"].as_primitive::<Int64Type>().values().iter().copied().eq(0..ROWS as i64));
    assert!(rows["name"].as_string::<i32>().iter().flatten().eq((0..ROWS).map(name)));
}

#[test]
fn rows_come_once_and_in_order_even_if_lines_within_a_cell_look_like_rows() {
    for (end, long) in [("\n", 0..0), ("\r\n", 0..ROWS), ("\n", 70_000..90_000), ("\r", 0..0)] {
        let name = |id| match long.contains(&id) {
            true => "é\n1,one\n2,two\n3,three\n".to_owned(),
            false => format!("né {id}"),
        };
        assert_names("a.csv", csv(end, |id| format!("\"{}\"", name(id))), name);
    }
}

#[test]
fn a_fault_is_reported_at_its_own_line_wherever_that_is() {
    for bad in [5, 60_000, ROWS - 1] {
        let outcome = |file, text| outcome(&schema(), file, text, &ReadOptions::default());
        let ragged = csv("\r\n", |id| if id == bad { "a,b" } else { "some name" }.into());
        let error = outcome("a.csv", ragged);
        assert!(error.contains(&format!("line {}: the row has 3 cells", bad + 2)), "{error:.200}");
        // This one is found only once the cell is converted.
        let price = |id| if id == bad { r#""dear""# } else { "1.5" };
        let error = outcome(
            "a.jsonl",
            json_lines(|id| format!("{{\"id\":{id},\"price\":{}}}\n", price(id))),
        );
        assert!(error.contains(&format!("line {}", 2 * bad + 1)), "{error:.200}");
    }
}

#[test]
fn only_real_rows_count_towards_what_was_omitted() {
    let schema =
        with_fields(&[("name", DataType::VarChar), ("more", DataType::Json)]).build().unwrap();
    let omitted = |text: String| {
        let mut rows =
            input("a.jsonl", text, &ReadOptions::default()).unwrap().rows(&schema).unwrap();
        assert_eq!(rows.by_ref().map(|rows| rows.unwrap().num_rows()).sum::<usize>(), ROWS);
        rows.omitted_fields()
    };
    // A block that starts within a row takes its second line for one.
    assert!(
        omitted(json_lines(|id| format!(
            "{{\"id\":{id},\"name\":\"a\",\"more\":\n{{\"id\":1}}\n}}"
        )))
        .is_empty()
    );
    let name = |id| if id == 99_999 { "" } else { r#","name":"a""# };
    assert_eq!(
        omitted(json_lines(|id| format!(r#"{{"id":{id},"more":1{}}}"#, name(id)))),
        ["name"]
    );
}
