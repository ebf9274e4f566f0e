//! Schemas guessed from files.

use super::*;
use crate::formats::Inference;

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

fn infer(text: &str, key: &str) -> Inference {
    input("f", text, &ReadOptions::new()).unwrap().infer(key)
}

#[test]
fn a_doubtful_choice_has_a_note_with_the_cell_and_the_option() {
    for (text, cell, option) in [
        ("id;x\n1;2\n2;1,5", "line 3 of f holds \"1,5\"", "--decimal-mark ,"),
        ("id,x\n1,\"1,234.5\"", "\"1,234.5\"", "--decimal-mark ."),
        ("id,x\n1,2\n2,n/a\n3,4", "\"n/a\"", "--null n/a"),
        ("id,x\n1,2025-01-01\n2,?", "\"?\"", "--null '?'"),
        ("id,x\n1,01/02/2025", "\"01/02/2025\"", "--date-order"),
        ("id,x\n1,2\nTotal,2", "line 3 of f holds \"Total\"", "--skip-footer 1"),
        ("id,x\na,2\nb,2\nTotal,4", "\"Total\"", "--skip-footer 1"),
        ("id,x\n1,$5", "\"$5\"", "no unit"),
        ("id,x\n1,007", "\"007\"", "--column-type x=INT64"),
        ("id,x\n1,0.5\n2,1234567890123456789", "\"1234567890123456789\"", "x=VARCHAR"),
        ("id,x\n1,\"[a, b]\"", "\"[a, b]\"", "'x=ARRAY<VARCHAR>'"),
        ("id,x\n1,[ 0.1  0.2]", "FLOAT_VECTOR(2)", "'x=ARRAY<DOUBLE>'"),
        (r#"{"id":1,"x":2}{"id":2,"x":"n/a"}"#, "\"n/a\"", "--column-type x=INT64"),
    ] {
        let notes = infer(text, "id").run().unwrap().notes;
        assert!(
            matches!(&notes[..], [n] if n.contains(cell) && n.contains(option)),
            "{text} {notes:?}"
        );
    }
    let plain =
        "id,word,n\n1,None,0.30000000000000004\n2,total,1.000000000000000056e-01\n3,7,\n4,x,\n5,y,";
    assert_eq!(infer(plain, "id").run().unwrap().notes, [""; 0]);
}

#[test]
fn lists_that_no_vector_or_array_holds_get_a_type_that_does() {
    let json = r#"{"id":1,"nan":[0.5,NaN],"holes":[1,null],"big":[18446744073709551615]}"#;
    assert_eq!(guess(json, None), "id:INT64 nan:ARRAY<DOUBLE>? holes:JSON? big:JSON?");
}

#[test]
fn a_key_that_is_generated_need_not_be_there() {
    for (text, expected) in [
        ("name;n\na;1\n", "id name n"),
        ("Report, 2025\n\nlang,n,m\nid,1,2\n", "id lang n m"),
        ("Report,,\nname,n,\na,1,\n", "id name n"),
        ("name,n,,,\na,1,,,\n", "id name n"),
        ("country,2024,2025\nde,7,9\n", "id country $meta"),
        ("tags\na|b\nc|d\n", "id tags"),
        (",v\n0,\"[1.\n 2.]\"\n", "id v"),
    ] {
        let schema = infer(text, "id").auto_id().run().unwrap().schema.build().unwrap();
        assert_eq!(schema.fields().iter().map(Field::name).collect::<Vec<_>>().join(" "), expected);
        assert!(read(&schema, "f", text, &ReadOptions::new()).unwrap().num_rows() > 0);
    }
    let refusal = |text| infer(text, "idd").run().unwrap_err().to_string();
    assert!(refusal("id,n\n1,2\n").contains("no column \"idd\" among [\"id\", \"n\"]"));
    assert!(refusal("1,a\n2,b\n").contains("no header"));
}
