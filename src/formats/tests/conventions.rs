//! Columns whose values admit one reading, and those that admit two.

use super::*;

/// CSV with these cells in the column `x`.
fn csv(delimiter: char, cells: &[&str]) -> String {
    let rows = cells.iter().enumerate().map(|(id, cell)| format!("{id}{delimiter}\"{cell}\"\n"));
    format!("id{delimiter}x\n{}", rows.collect::<String>())
}

/// The values of the last column, or the error.
fn values(schema: &Schema, text: &str) -> String {
    let rows = outcome(schema, "-", text, &ReadOptions::new());
    let last = rows.lines().map(|row| row.rsplit_once("\":").map_or(row, |(_, value)| value));
    last.map(|value| value.replace(['"', '}'], "").replace("T00:00:00Z", ""))
        .collect::<Vec<_>>()
        .join(" ")
}

fn inferred(text: &str) -> (T, String) {
    let inferred = input("-", text, &ReadOptions::new()).unwrap().infer("id").run().unwrap();
    (inferred.schema.build().unwrap().fields()[1].data_type().clone(), inferred.notes.join("\n"))
}

#[test]
fn the_only_reading_is_taken_and_noted() {
    for (data_type, delimiter, cells, expected, option) in [
        (T::Timestamptz, ',', ["01/03/2026", "14/03/2026"], "2026-03-01 2026-03-14", "dmy"),
        (T::Timestamptz, ',', ["3/1/2026", "3/14/2026"], "2026-03-01 2026-03-14", "mdy"),
        (T::Double, ',', ["1,034", "1,034.25"], "1034.0 1034.25", "--decimal-mark ."),
        (T::Double, ',', ["1,034", "2.5"], "1034.0 2.5", "--decimal-mark ."),
        (T::Double, ';', ["1.034", "2,5"], "1034.0 2.5", "--decimal-mark ,"),
        (T::Int64, ',', ["1,034", "1,034,000"], "1034 1034000", "--decimal-mark ."),
    ] {
        let (schema, text) =
            (with_fields(&[("x", data_type.clone())]).build().unwrap(), csv(delimiter, &cells));
        assert_eq!(values(&schema, &text), expected);
        assert!(notes(&schema, &text, &ReadOptions::new()).contains(option), "{text}");
        let (guessed, notes) = inferred(&text);
        assert!(guessed == data_type && notes.contains(option), "{text}: {guessed}, {notes}");
    }
}

#[test]
fn a_ledgers_negatives_are_numbers_only_in_a_field_of_numbers() {
    for (data_type, cells, expected) in [
        (T::Double, ["(1,034.25)", "2.5"], "-1034.25 2.5"),
        (T::Double, ["-1.5", "2.5-"], "-1.5 -2.5"),
        (T::Int64, ["7-", "8"], "-7 8"),
    ] {
        let schema = with_fields(&[("x", data_type)]).build().unwrap();
        assert_eq!(values(&schema, &csv(',', &cells)), expected);
        assert_eq!(inferred(&csv(',', &cells)).0, T::VarChar);
        for wrong in ["(-7)", "-7-", "7--", "()"] {
            assert!(
                read(&schema, "-", csv(',', &[wrong]), &ReadOptions::new()).is_err(),
                "{wrong}"
            );
        }
    }
}

#[test]
fn two_readings_or_none_are_refused() {
    for (data_type, delimiter, cells, cause) in [
        (T::Timestamptz, ',', ["01/03/2026", "12/03/2026"], "--date-order"),
        (T::Timestamptz, ',', ["14/03/2026", "03/15/2026"], "not a date with the day first"),
        (T::Double, ',', ["1,034", "7"], "--decimal-mark"),
        (T::Double, ';', ["1.034", "7"], "--decimal-mark"),
        (T::Double, ',', ["2.5", "2,5"], "with '.' as its decimal mark"),
        (T::Int64, ',', ["2,000", "7"], "--decimal-mark"),
        (T::Int64, ';', ["1,034", "7"], "--decimal-mark"),
    ] {
        let (schema, text) =
            (with_fields(&[("x", data_type)]).build().unwrap(), csv(delimiter, &cells));
        let message = read(&schema, "-", &text, &ReadOptions::new()).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(inferred(&text).0, T::VarChar, "{text}");
    }
}

#[test]
fn what_programs_write_gets_no_note_and_codes_stay_text() {
    let schema = with_fields(&[("x", T::Double)]).build().unwrap();
    assert_eq!(values(&schema, &csv(',', &["1.034", "7"])), "1.034 7.0");
    assert_eq!(notes(&schema, csv(';', &["1.034", "2.5"]), &ReadOptions::new()), "");
    for code in ["192.168.100.200", "555 123 456"] {
        assert_eq!(inferred(&csv(',', &[code])).0, T::VarChar);
    }
}

#[test]
fn between_semicolons_the_other_columns_tell_the_mark() {
    let schema = with_fields(&[("a", T::Double), ("x", T::Double)]).build().unwrap();
    assert_eq!(values(&schema, "id;a;x\n1;2,5;1.034"), "1034.0");
    assert_eq!(values(&schema, "id;a;x\n1;2.5;1.034"), "1.034");
}

#[test]
fn the_telling_value_may_come_many_batches_later() {
    // The vector's width leaves room for few rows in a batch.
    let wide = [("v", T::FloatVector(32_768)), ("x", T::Timestamptz)];
    let schema = with_fields(&wide).build().unwrap();
    let cells = [vec!["01/03/2026"; 300], vec!["14/03/2026"]].concat();
    let batches = input("-", csv(',', &cells), &ReadOptions::new()).unwrap().rows(&schema).unwrap();
    assert!(batches.map(Result::unwrap).count() > 2);
    assert!(values(&schema, &csv(',', &cells)).starts_with("2026-03-01 "));

    let schema = with_fields(&[("v", T::FloatVector(32_768)), ("x", T::Double)]).build().unwrap();
    for (last, first) in [("2,5", "1034.0 "), ("1.035", "1.034 ")] {
        let cells = [vec!["1.034"; 300], vec![last]].concat();
        assert!(values(&schema, &csv(',', &cells)).starts_with(first), "{last}");
    }
}

#[test]
fn json_and_arrow_have_their_dates_read_in_the_same_way() {
    let schema = with_fields(&[("x", T::Timestamptz)]).build().unwrap();
    let json = r#"{"id":1,"x":"01/03/2026"} {"id":2,"x":"14/03/2026"}"#;
    assert_eq!(values(&schema, json), "2026-03-01 2026-03-14");
    let as_text = with_fields(&[("x", T::VarChar)]).build().unwrap();
    let texts = read(&as_text, "-", json, &ReadOptions::new()).unwrap();
    let parquet = write(&texts, OutputFormat::Parquet, as_text.fields());
    let options = ReadOptions::new();
    assert_eq!(outcome(&schema, "-", parquet, &options), outcome(&schema, "-", json, &options));
}
