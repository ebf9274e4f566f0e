//! Schemas guessed from files.

use super::*;

/// The guessed fields, after checking that the file loads into them.
fn guess(bytes: impl AsRef<[u8]>, ttl_field: Option<&str>) -> String {
    let options = ReadOptions::new();
    let schema = input("-", &bytes, &options).unwrap().infer_schema("id", ttl_field).unwrap();
    let schema = schema.build().unwrap();
    assert_eq!(schema.ttl_field().map(Field::name), ttl_field);
    assert!(read(&schema, "-", bytes, &options).unwrap().num_rows() > 0);
    let spell =
        |f: &Field| format!("{}:{}{}", f.name, f.data_type, if f.nullable { "?" } else { "" });
    schema.fields().iter().map(spell).collect::<Vec<_>>().join(" ")
}

#[test]
fn csv_columns_get_the_narrowest_type_that_loses_nothing() {
    let csv = "Report\nID,Unit Price,zip,ok,seen,v,until,cost ($)\n\
               1,2,01234,TRUE,2025-01-01,\"[1,0.5]\",,1\n\
               2,2.5,12345,false,2025-01-02 08:00,\"[0,1]\",,2\n";
    assert_eq!(
        guess(csv, Some("until")),
        "id:INT64 unit_price:DOUBLE? zip:VARCHAR? ok:BOOL? seen:TIMESTAMPTZ? v:FLOAT_VECTOR(2) \
         until:TIMESTAMPTZ? $meta:JSON"
    );
}

#[test]
fn json_and_the_parquet_written_from_it_agree() {
    let json = r#"{"id":"a","n":[1,2],"f":[0.5],"t":["x"],"o":{},"mixed":1,"d":"NaN","v":null}
                  {"id":"b","n":[3,4],"f":[1,2],"t":[],"o":[[]],"mixed":"x","d":1,"v":[0.5,1]}"#;
    let expected = "id:VARCHAR n:ARRAY<INT64>? f:ARRAY<DOUBLE>? t:ARRAY<VARCHAR>? o:JSON? \
                    mixed:JSON? d:DOUBLE? v:FLOAT_VECTOR(2)?";
    assert_eq!(guess(json, None), expected);
    let options = ReadOptions::new();
    let schema =
        input("-", json, &options).unwrap().infer_schema("id", None).unwrap().build().unwrap();
    let rows = read(&schema, "-", json, &options).unwrap();
    assert_eq!(guess(write(&rows, OutputFormat::Parquet, schema.fields()), None), expected);
}

#[test]
fn a_key_that_is_missing_or_unfit_is_named() {
    for (text, cause) in
        [(r#"{"pk":1}"#, "no column \"id\" among [\"pk\"]"), (r#"{"id":true}"#, "holds BOOL")]
    {
        let error =
            input("-", text, &ReadOptions::new()).unwrap().infer_schema("id", None).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
