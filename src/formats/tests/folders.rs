//! Folders of parts, values in the names of folders, and compressed files.

use std::fs;
use std::io::Write;

use flate2::write::GzEncoder;
use tempfile::TempDir;

use super::*;
use crate::ErrorKind;
use crate::formats::InputFormat;

fn folder(files: &[(&str, &str)]) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    root
}

/// The rows as JSON Lines without quotes and then the notes, or the error.
fn load(root: &TempDir, path: &str, schema: &Schema, options: &ReadOptions) -> String {
    let load = || {
        let mut rows = Input::open(root.path().join(path), options)?.rows(schema)?;
        let spell = |batch: Result<_>| Ok(text(&batch?, OutputFormat::JsonLines, schema.fields()));
        let lines = rows.by_ref().map(spell).collect::<Result<String>>()?;
        Ok(lines.replace('"', "") + &rows.notes().join("\n"))
    };
    let outcome = load().unwrap_or_else(|error: crate::Error| error.to_string());
    outcome.replace(root.path().to_str().unwrap(), "").replace('\\', "/")
}

fn ids() -> Schema {
    with_fields(&[]).build().unwrap()
}

#[test]
fn parts_come_in_the_order_of_their_numbers_without_the_bookkeeping() {
    let root = folder(&[
        ("out/part-10.csv", "id\n10\n"),
        ("out/part-2.csv", "id\n2\n"),
        ("out/part-3.csv", ""),
        ("out/part-4", "id\n4\n"),
        ("out/_SUCCESS", ""),
        ("out/.part-2.csv.crc", "crc"),
        ("out/_temporary/part-5.csv", "id\n5\n"),
        ("out/README.md", "id\n6\n"),
    ]);
    assert_eq!(
        load(&root, "out", &ids(), &ReadOptions::new()),
        "{id:2}\n{id:4}\n{id:10}\nNot read, as the name shows no format or another one: /out/README.md."
    );
}

#[test]
fn a_folder_that_could_be_misread_is_refused() {
    let refusal = |files: &[_]| load(&folder(files), "", &ids(), &ReadOptions::new());
    let part = ("1.csv", "id\n1\n");
    assert!(refusal(&[part, ("_delta_log/0.json", "{}")]).contains("Delta Lake"));
    assert!(refusal(&[part, ("metadata/v1.metadata.json", "{}")]).contains("Iceberg"));
    assert!(refusal(&[("_SUCCESS", "")]).contains("holds no file"));
    assert!(refusal(&[part, ("2.csv", "id\nx\n")]).starts_with("/2.csv: field \"id\", line 2"));
    let mixed = [part, ("about.json", "{}")];
    assert!(refusal(&mixed).contains("--input-format"));
    let as_csv = ReadOptions::new().format(InputFormat::Csv);
    assert!(load(&folder(&mixed), "", &ids(), &as_csv).starts_with("{id:1}\nNot read"));
}

#[test]
fn a_folder_gives_its_value_to_rows_that_have_none() {
    let root = folder(&[
        ("a/n=5/1.jsonl", "{\"id\":1}\n{\"id\":2,\"n\":6}\n{\"id\":3,\"n\":null}"),
        ("a/n=__HIVE_DEFAULT_PARTITION__/1.jsonl", "{\"id\":4}"),
        ("b/n=7/1.csv", "id\n1\n"),
    ]);
    let (schema, plain) = (with_fields(&[("n", T::Int8)]).build().unwrap(), ReadOptions::new());
    let note = "\"n\" comes from the name of a folder.";
    assert_eq!(
        load(&root, "a", &schema, &plain),
        format!("{{id:1,n:5}}\n{{id:2,n:6}}\n{{id:3,n:null}}\n{{id:4,n:null}}\n{note}")
    );
    assert_eq!(load(&root, "b/n=7/1.csv", &schema, &plain), format!("{{id:1,n:7}}\n{note}"));
    assert!(load(&root, "b", &ids(), &plain).contains("--ignore-column"));
    assert_eq!(load(&root, "b", &ids(), &ReadOptions::new().ignore_column("n")), "{id:1}\n");
}

#[test]
fn a_folder_above_the_one_asked_for_never_gets_in_the_way() {
    let root = folder(&[("run=5/1.csv", "id\n1\n"), ("id=5/1.csv", "n\n1\n2\n")]);
    let plain = ReadOptions::new();
    assert_eq!(load(&root, "run=5/1.csv", &ids(), &plain), "{id:1}\n");
    let generated = with_fields(&[("n", T::Int8)]).auto_id().build().unwrap();
    assert_eq!(load(&root, "id=5", &generated, &plain), "{n:1}\n{n:2}\n");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn compressed_files_are_unpacked_and_their_damage_is_found() {
    let plain = ReadOptions::new();
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let expected = read(&ids(), "-", "id\n1\n2\n", &plain).unwrap();
    let parquet = write(&expected, OutputFormat::Parquet, &[]);
    for pack in [gzip, zstd] {
        let joined = [pack(b"id\n1\n"), pack(b"2\n")].concat();
        assert_eq!(read(&ids(), "-", &joined, &plain).unwrap(), expected);
        assert_eq!(read(&ids(), "-", pack(&parquet), &plain).unwrap(), expected);
        let long = pack(format!("id\n{}", "1\n".repeat(5000)).as_bytes());
        for cut in [&joined[..joined.len() - 1], &long[..long.len() - 1]] {
            assert_eq!(read(&ids(), "-", cut, &plain).unwrap_err().kind(), ErrorKind::Corrupt);
        }
        assert!(outcome(&ids(), "-", pack(&joined), &plain).contains("compressed twice"));
    }
}
