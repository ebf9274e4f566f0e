//! NumPy arrays, whole and damaged.

use super::*;

fn npy(dict: &str, values: &[u8]) -> Vec<u8> {
    let length = u16::try_from(dict.len()).unwrap().to_le_bytes();
    [b"\x93NUMPY\x01\x00", &length[..], dict.as_bytes(), values].concat()
}

fn matrix(order: &str, shape: &str, values: &[u8]) -> Vec<u8> {
    npy(&format!("{{'descr': '|i1', 'fortran_order': {order}, 'shape': {shape}, }}\n"), values)
}

fn vectors(bytes: impl AsRef<[u8]>) -> String {
    let schema = with_fields(&[("v", T::FloatVector(2))]).auto_id().build().unwrap();
    outcome(&schema, "any.npy", bytes, &ReadOptions::new()).replace('"', "")
}

#[test]
fn a_matrix_feeds_the_only_vector_field_in_either_order() {
    let expected = "{v:[1.0,2.0]}\n{v:[3.0,4.0]}\n{v:[5.0,6.0]}\n";
    assert_eq!(vectors(matrix("False", "(3, 2)", &[1, 2, 3, 4, 5, 6])), expected);
    assert_eq!(vectors(matrix("True", "(3, 2)", &[1, 3, 5, 2, 4, 6])), expected);
    assert_eq!(vectors(matrix("True", "(0, 2)", &[])), "");
}

#[test]
fn a_transposed_matrix_stays_in_step_across_batches() {
    const ROWS: usize = 140_000;
    let column = |shift: usize| (0..ROWS).map(move |row| ((row + shift) % 101) as u8);
    let values: Vec<_> = column(0).chain(column(1)).collect();
    let lines = vectors(matrix("True", &format!("({ROWS}, 2)"), &values));
    let expected = (0..ROWS).map(|row| format!("{{v:[{}.0,{}.0]}}", row % 101, (row + 1) % 101));
    assert!(lines.lines().eq(expected));
}

#[test]
fn what_is_no_table_of_rows_is_named() {
    for (bytes, cause) in [
        (matrix("False", "(3, 2)", &[0; 5]), "ends before its last row"),
        (matrix("False", "(3, 2)", &[0; 7]), "more follows"),
        (matrix("False", "(18446744073709551615, 2)", &[]), "ends before its last row"),
        (matrix("False", "(1, 1, 2)", &[0; 2]), "reshape"),
        (matrix("False", "()", &[0]), "has no rows"),
        (npy("{'descr': '|O', 'fortran_order': False, 'shape': (1,)}", &[]), "Python objects"),
        (npy("{'descr': '<c8', 'fortran_order': False, 'shape': (1,)}", &[]), "\"<c8\""),
    ] {
        let message = vectors(bytes);
        assert!(
            message.starts_with("any.npy: ") && message.contains(&cause.replace('"', "")),
            "{message}"
        );
    }
}

#[test]
fn damage_is_an_error_that_names_the_file_and_never_a_panic() {
    let dict = "{'descr': [('id', '<i2'), ('name', '<U2'), ('expires_at', '<M8[s]')], \
                'fortran_order': False, 'shape': (1,), }";
    let bytes = npy(dict, b"\x07\0a\0\0\0\0\0\0\0\x3c\0\0\0\0\0\0\0");
    let attempt = |bytes: &[u8]| outcome(&schema(), "f.npy", bytes, &ReadOptions::new());
    let row = r#"{"id":7,"name":"a","price":null,"expires_at":"1970-01-01T00:01:00Z"}"#;
    assert_eq!(attempt(&bytes).trim(), row);
    for at in 0..bytes.len() {
        assert!(attempt(&bytes[..at]).starts_with("f.npy: "), "{at}");
        for byte in [0, b'0', b'9', b'(', b'\'', 0xff] {
            let mut altered = bytes.clone();
            altered[at] = byte;
            assert!(attempt(&altered).starts_with(['f', '{']), "{at}");
        }
    }
}

#[test]
fn the_arrays_of_a_folder_must_be_as_long_as_each_other() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("id.npy"), matrix("False", "(2,)", &[1, 2])).unwrap();
    std::fs::write(folder.path().join("price.npy"), matrix("False", "(1,)", &[1])).unwrap();
    let input = Input::open(folder.path(), &ReadOptions::new()).unwrap();
    let message = input.rows(&schema()).unwrap_err().to_string();
    assert!(
        message.contains("id.npy has 2 rows") && message.contains("price.npy has 1"),
        "{message}"
    );
}

#[test]
fn matrices_that_name_no_field_are_parts_of_the_vector_field() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["monday.npy", "tuesday.npy"] {
        std::fs::write(folder.path().join(name), matrix("False", "(1, 2)", &[1, 2])).unwrap();
    }
    let schema =
        with_fields(&[("v", T::FloatVector(2))]).auto_id().dynamic_field().build().unwrap();
    let rows = Input::open(folder.path(), &ReadOptions::new()).unwrap().rows(&schema).unwrap();
    let lines = rows.map(|batch| text(&batch.unwrap(), OutputFormat::JsonLines, schema.fields()));
    assert_eq!(lines.collect::<String>(), "{\"v\":[1.0,2.0]}\n".repeat(2));
}
