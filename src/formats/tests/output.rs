//! What the writers print.

use std::io;
use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Float32Array, StringViewArray, UInt64Array};

use super::*;

fn rows() -> (Schema, RecordBatch) {
    let schema = (Schema::builder().key(Field::new("id", T::Int64)))
        .field(Field::new("s", T::VarChar).nullable())
        .field(Field::new("v", T::Int8Vector(6)).nullable())
        .build()
        .unwrap();
    let json = r#"{"id":-1,"s":"中文","v":[1,2,3,4,5,6]} {"id":100,"s":"=\u001b\u009b"}"#;
    let rows = read(&schema, "-", json, &ReadOptions::new()).unwrap();
    (schema, rows)
}

#[test]
fn the_table_aligns_shortens_and_escapes() {
    let (schema, rows) = rows();
    let expected = [
        " id  s              v",
        "---  -------------  -------------------",
        " -1  中文           [1, 2, 3, … 3 more]",
        "100  =\\u001b\\u009b  NULL",
    ];
    assert_eq!(
        text(&rows, OutputFormat::Table, schema.fields()).lines().collect::<Vec<_>>(),
        expected
    );
    assert!(text(&rows, OutputFormat::JsonLines, &[]).contains(r#""=\u001b\u009b""#));
}

#[test]
fn formulas_are_escaped_only_on_request_and_only_in_text() {
    let (schema, rows) = rows();
    let rows = rows.project(&[0, 1]).unwrap();
    assert_eq!(text(&rows, OutputFormat::Csv, &[]), "id,s\n-1,中文\n100,\"=\u{1b}\u{9b}\"\n");
    let mut writer = Writer::new(Vec::new(), OutputFormat::Csv, &rows.schema(), schema.fields())
        .escape_formulas();
    writer.write(&rows).unwrap();
    assert_eq!(writer.finish().unwrap(), "id,s\n-1,中文\n100,\"'=\u{1b}\u{9b}\"\n".as_bytes());
}

#[test]
fn columns_without_a_field_go_by_their_arrow_type() {
    let batch = RecordBatch::try_from_iter([
        ("count(*)", Arc::new(UInt64Array::from(vec![u64::MAX])) as ArrayRef),
        ("distance", Arc::new(Float32Array::from(vec![0.1]))),
        ("day", Arc::new(Date32Array::from(vec![1]))),
        ("id", Arc::new(StringViewArray::from(vec!["x"]))),
    ]);
    assert_eq!(
        text(&batch.unwrap(), OutputFormat::JsonLines, schema().fields()),
        "{\"count(*)\":18446744073709551615,\"distance\":0.1,\"day\":\"1970-01-02\",\"id\":\"x\"}\n"
    );
}

#[test]
fn no_batches_still_give_a_header() {
    let writer = Writer::new(Vec::new(), OutputFormat::Csv, &schema().to_arrow(), &[]);
    assert_eq!(writer.finish().unwrap(), b"id,name,price,expires_at\n");
}

#[test]
fn a_closed_pipe_keeps_its_kind() {
    let (schema, rows) = rows();
    for format in
        [OutputFormat::Table, OutputFormat::JsonLines, OutputFormat::Csv, OutputFormat::Parquet]
    {
        let (reader, pipe) = io::pipe().unwrap();
        drop(reader);
        let mut writer = Writer::new(pipe, format, &rows.schema(), schema.fields());
        let error = writer.write(&rows).and_then(|()| writer.finish()).unwrap_err();
        assert_eq!(error.io_kind(), Some(io::ErrorKind::BrokenPipe), "{format:?}");
    }
}
