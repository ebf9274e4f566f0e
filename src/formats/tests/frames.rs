//! What data frames and their kin put in CSV and JSON, and the options for single columns.

use arrow::datatypes::TimeUnit;

use super::*;

/// The JSON of a CSV cell that is read as a type, or the error.
fn cell(data_type: T, text: &str, options: &ReadOptions) -> String {
    let schema = with_fields(&[("x", data_type)]).build().unwrap();
    let line = outcome(&schema, "-", format!("id,x\n1,\"{}\"", text.replace('"', "\"\"")), options);
    let value = line.strip_prefix("{\"id\":1,\"x\":").and_then(|rest| rest.strip_suffix("}\n"));
    value.unwrap_or(&line).to_owned()
}

fn plain_cell(data_type: T, text: &str) -> String {
    cell(data_type, text, &ReadOptions::new())
}

/// The rows in a schema that takes anything, without quotes.
fn dynamic(text: &str, options: &ReadOptions) -> String {
    let schema = with_fields(&[]).auto_id().dynamic_field().build().unwrap();
    outcome(&schema, "-", text, options).replace(['"', '\n'], "")
}

#[test]
fn printed_lists_and_dicts_are_read() {
    let strings = || T::Array(Box::new(T::VarChar));
    for (data_type, text, expected) in [
        (strings(), r#"['a', "it's", '\x41\u00e9\n\\']"#, r#"["a","it's","Aé\n\\"]"#),
        (strings(), "['a' 'b c'\n 'd']", r#"["a","b c","d"]"#),
        (strings(), "('a',)", r#"["a"]"#),
        (strings(), "[a b, 'c, d', 1]", r#"["a b","c, d","1"]"#),
        (T::FloatVector(2), "[np.float32(0.5), np.float64(1e-05)]", "[0.5,1e-5]"),
        (T::FloatVector(2), "array([1., 2.], dtype=float32)", "[1.0,2.0]"),
        (T::SparseFloatVector, "{7: 0.5}", r#"{"7":0.5}"#),
        (T::Json, "{'a': [None, True], 1: (2.,)}", r#"{"a":[null,true],"1":[2.0]}"#),
        (T::Json, r#"{"it's": None}"#, r#"{"it's":null}"#),
        (T::VarChar, "['a']", r#""['a']""#),
    ] {
        assert_eq!(plain_cell(data_type, text), expected);
    }
    for text in ["['a', 'b]", "['a''b']", r#"["a", "b]"#, "['a', 'b' 'c']", "['a'] b", "[a,]"] {
        assert!(plain_cell(strings(), text).contains("not a JSON list"), "{text}");
    }
    for text in ["{'a'}", "{a: 1}", "[007]", "[1,]", &"[".repeat(100_000)] {
        assert!(plain_cell(T::Json, text).contains("not valid JSON"), "{text}");
    }
}

#[test]
fn well_known_text_becomes_binary() {
    let (one, two, nan) = ("000000000000f03f", "0000000000000040", "000000000000f87f");
    let point = format!("0101000000{one}{two}");
    let ring = format!("02000000{one}{two}{two}{one}");
    for (text, expected) in [
        ("point(1 2)", point.clone()),
        ("POINT Z (1 2 1)", format!("01e9030000{one}{two}{one}")),
        ("POINT EMPTY", format!("0101000000{nan}{nan}")),
        ("LINESTRING (1 2, 2 1)", format!("0102000000{ring}")),
        ("MULTIPOINT (1 2, (1 2))", format!("010400000002000000{point}{point}")),
        ("MULTIPOLYGON (((1 2, 2 1)))", format!("010600000001000000010300000001000000{ring}")),
        ("GEOMETRYCOLLECTION (POINT (1 2))", format!("010700000001000000{point}")),
    ] {
        assert_eq!(plain_cell(T::Geometry, text), format!("\"{expected}\""), "{text}");
    }
    let deep = "GEOMETRYCOLLECTION (".repeat(10_000);
    for text in ["POINT (1)", "POINT (1 2 3)", "POINT (1 2) x", "POINT 1 2 ", "POLYGON ()", &deep] {
        assert!(plain_cell(T::Geometry, text).contains("neither WKT"), "{text}");
    }
}

#[test]
fn unix_time_is_read_exactly_and_only_in_a_given_unit() {
    let time = |text, unit| cell(T::Timestamptz, text, &ReadOptions::new().unix_time(unit));
    for (text, unit) in [
        ("1767168000.000001", TimeUnit::Second),
        ("1.767168000000001e12", TimeUnit::Millisecond),
        ("1767168000000001", TimeUnit::Microsecond),
        ("1767168000000001999", TimeUnit::Nanosecond),
        ("2025-12-31 08:00:00.000001", TimeUnit::Second),
    ] {
        assert_eq!(time(text, unit), "\"2025-12-31T08:00:00.000001Z\"");
    }
    assert!(plain_cell(T::Timestamptz, "1767168000").contains("--unix-time"));
    assert!(time("1767168000000", TimeUnit::Second).contains("beyond the year 9999"));
    let options = ReadOptions::new().unix_time(TimeUnit::Millisecond);
    assert!(notes(&schema(), "id,expires_at\n1,1767168000", &options).contains("1970"));
}

#[test]
fn rows_within_one_object_are_found() {
    for text in [
        r#"{"rows":[{"x":5},{"x":6}]}"#,
        "{\n \"rows\": [\n{\"x\":5}\n]\n}\n{\"rows\":[]}{\"rows\":[{\"x\":6}]}",
        r#"{"x":{"0":5,"1":6}}"#,
        r#"{"x":{"0":5,"1":6},"y":{}}"#,
        r#"{"0":{"x":5},"1":{"x":6}}"#,
        r#"{"columns":["x"],"index":[0,1],"data":[[5],[6]]}"#,
        r#"{"schema":{"fields":[],"primaryKey":["index"]},"data":[{"index":0,"x":5},{"x":6}]}"#,
    ] {
        assert_eq!(dynamic(text, &ReadOptions::new()), "{x:5}{x:6}", "{text}");
    }
    for (text, cause) in [
        (r#"{"rows":[{"x":5}]"#, "cut short"),
        (r#"{"rows":[{"x":5}"#, "cut short"),
        (r#"{"rows":[{"x":5}]}{"x":6}"#, "text follows"),
    ] {
        assert!(dynamic(text, &ReadOptions::new()).contains(cause), "{text}");
    }
}

#[test]
fn a_row_that_resembles_a_whole_file_stays_a_row() {
    let plain = ReadOptions::new();
    for text in [
        r#"{"rows":[{"x":5}],"n":1}"#,
        r#"{"rows":[5]}"#,
        r#"{"a":{"id":1}}"#,
        r#"{"x":{"0":5}}{"x":{"0":6}}"#,
    ] {
        assert_eq!(dynamic(text, &plain), text.replace('"', ""));
    }
    for (name, data_type, text) in [
        ("rows", T::Json, r#"{"rows":[{"x":5}]}"#),
        ("s", T::SparseFloatVector, r#"{"s":{"0":0.5}}"#),
    ] {
        let schema = with_fields(&[(name, data_type)]).auto_id().build().unwrap();
        assert_eq!(outcome(&schema, "-", text, &plain).trim(), text);
    }
}

#[test]
fn a_bulk_file_longer_than_any_value_is_streamed() {
    let row = format!("{{\"id\":1,\"name\":\"{}\"}}", "x".repeat(1 << 20));
    let text = format!("{{\"rows\":[{}]}}", vec![row; 34].join(","));
    assert_eq!(read(&schema(), "-", text, &ReadOptions::new()).unwrap().num_rows(), 34);
}

#[test]
fn columns_are_ignored_or_given_a_type_in_csv_and_json() {
    let options = ReadOptions::new().ignore_column("A").column_type("n", T::Int8);
    let options = options.column_type("s", T::VarChar);
    for text in ["A,a,n,s\nx,y,5,true", r#"{"A":"x","a":"y","n":"5","s":true}"#] {
        let schema = with_fields(&[]).auto_id().dynamic_field().build().unwrap();
        assert_eq!(outcome(&schema, "-", text, &options), "{\"a\":\"y\",\"n\":5,\"s\":\"true\"}\n");
        assert!(dynamic(&text.replace('5', "500"), &options).contains("field n, line"));
    }
    let mistyped = ReadOptions::new().ignore_column("nam");
    assert!(notes(&schema(), "id,name\n1,a", &mistyped).contains("no such column"));
}

#[test]
fn a_footer_is_left_out_on_request() {
    let csv = "id,x\n1,a\n2,b\nTotal\n\n,2\n";
    assert!(dynamic(csv, &ReadOptions::new()).contains("--skip-footer"));
    assert_eq!(dynamic(csv, &ReadOptions::new().skip_footer(2)), "{id:1,x:a}{id:2,x:b}");
    assert_eq!(dynamic(csv, &ReadOptions::new().skip_footer(9)), "");
}

#[test]
fn an_unnamed_index_is_left_out_with_a_note() {
    let plain = ReadOptions::new();
    assert_eq!(dynamic(",x\n0,a\n", &plain), "{x:a}");
    assert!(dynamic("x,\na,0\n", &plain).contains("--ignore-column ''"));
    assert_eq!(dynamic("x,\na,0\n", &ReadOptions::new().ignore_column("")), "{x:a}");
    assert!(notes(&schema(), ",id\n0,1\n", &plain).contains("index"));
    assert_eq!(notes(&schema(), ",id\n,1\n", &plain), "");
}
