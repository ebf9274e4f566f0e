//! `query` and `search`, and where their output goes.

use std::fs;

use ebbstore::Collection;
use serde_json::json;

use super::shell::{Shell, ids, three_rows};
use crate::support::keys;

#[test]
fn csv_jsonl_and_parquet_load_back_unchanged() {
    let shell = Shell::new();
    shell.write("schema.json", include_str!("../../data/milvus/2.3.5/all_types/collection.json"));
    let rows = include_str!("../../data/milvus/2.3.5/all_types/expected.jsonl");
    shell.ok("create c --schema schema.json");
    shell.pipe(rows, "insert c").exits(0);
    let expected = shell.ok("query c --format jsonl");
    assert_eq!(expected.lines().count(), rows.lines().count());
    for format in ["csv", "jsonl", "parquet"] {
        assert_eq!(shell.ok(&format!("query c -o rows.{format}")), "");
        shell.ok(&format!("create {format} --schema schema.json"));
        shell.ok(&format!("insert {format} rows.{format}"));
        assert_eq!(shell.ok(&format!("query {format} --format jsonl")), expected, "{format}");

        let piped = shell.command(&format!("query c --format {format}")).output().unwrap().stdout;
        assert_eq!(piped, fs::read(shell.path(&format!("rows.{format}"))).unwrap(), "{format}");
    }
}

#[test]
fn a_query_filters_and_pages() {
    let shell = three_rows();
    assert_eq!(ids(&shell, "query c --offset 1 --limit 1"), [2]);
    assert_eq!(ids(&shell, "query c --filter '-id < -1'"), [2, 3]);
    assert_eq!(shell.ok("query c --filter 'label == \"a\"' --count"), "1\n");
    assert_eq!(
        shell.ok("query c --fields label,id --limit 1"),
        "label  id\n-----  --\na       1\n"
    );
    shell.run("query c --filter 'lable == \"a\"'").exits(1).says("label").says("^");
}

#[test]
fn formulas_are_escaped_on_request() {
    let shell = three_rows();
    shell.pipe("id,label\n0,=1+1\n", "insert c").exits(0);
    let csv = |flag| shell.ok(&format!("query c --limit 1 --format csv {flag}"));
    assert_eq!(
        [csv(""), csv("--escape-formulas")],
        ["id,label\n0,=1+1\n", "id,label\n0,\"'=1+1\"\n"]
    );
}

#[test]
fn a_failed_query_leaves_the_output_file_as_it_was() {
    let shell = three_rows();
    shell.ok("flush c");
    let logs = Collection::open_read_only(shell.path("c")).unwrap().segments()[0].logs();
    let labels = logs.iter().find(|log| log.path.contains("/101/")).unwrap();
    fs::remove_file(shell.path("c").join(&labels.path)).unwrap();
    fs::create_dir(shell.path("out")).unwrap();
    shell.write("out/old.csv", "precious");

    shell.run("query c --storage-order -o out/old.csv").exits(1).says("101");
    shell.run("query c --storage-order -o out/new.csv").exits(1);
    assert_eq!(fs::read_dir(shell.path("out")).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(shell.path("out/old.csv")).unwrap(), "precious");
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_an_error_that_names_the_file() {
    three_rows().run("query c --format csv -o /dev/full").exits(1).says("/dev/full: ");
}

#[cfg(unix)]
#[test]
fn a_replaced_file_keeps_its_links_and_permissions() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let shell = three_rows();
    shell.write("private.csv", "old");
    fs::set_permissions(shell.path("private.csv"), fs::Permissions::from_mode(0o600)).unwrap();
    symlink("private.csv", shell.path("link.csv")).unwrap();
    shell.ok("query c --limit 1 -o link.csv");
    assert_eq!(fs::read_to_string(shell.path("private.csv")).unwrap(), "id,label\n1,a\n");
    assert_eq!(shell.path("private.csv").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn reads_work_beside_a_writer_and_a_second_writer_is_refused() {
    let shell = three_rows();
    let writer = Collection::open(shell.path("c")).unwrap();
    writer.delete(&keys([2])).unwrap();
    assert_eq!(ids(&shell, "query c"), [1, 3]);
    let status = shell.json("status c --json");
    assert_eq!((&status["live_rows"], &status["unflushed_deletes"]), (&json!(2), &json!(1)));
    assert_eq!(status["segments"][0]["state"], "Growing");
    for read in ["compact c --dry-run", "schema c", "alter c"] {
        shell.ok(read);
    }
    shell.run("insert c rows.csv").exits(1).says("writer");
    drop(writer);
    shell.ok("insert c rows.csv");
}

fn vectors() -> Shell {
    let shell = Shell::new();
    let fields = json!({"fields": [
        {"name": "id", "data_type": "INT64", "is_primary_key": true},
        {"name": "dense", "data_type": "FLOAT_VECTOR", "dim": 2},
        {"name": "bits", "data_type": "BINARY_VECTOR", "dim": 8},
        {"name": "words", "data_type": "SPARSE_FLOAT_VECTOR"},
    ]});
    let rows = json!([
        {"id": 1, "dense": [0, 1], "bits": [0], "words": {"7": 1}},
        {"id": 2, "dense": [3, 4], "bits": [15], "words": {"7": 3}},
        {"id": 3, "dense": [1, 0], "bits": [255], "words": {"7": 2, "9": 4}},
    ]);
    shell.write("schema.json", fields.to_string());
    shell.ok("create c --schema schema.json");
    shell.pipe(rows.to_string(), "insert c").exits(0);
    shell
}

#[test]
fn search_takes_dense_binary_and_sparse_vectors() {
    let shell = vectors();
    for (arguments, id, distance) in [
        ("dense --vector [3,2]", 2, 4.0),
        ("dense --vector [3,2] --filter 'id != 2'", 3, 8.0),
        ("dense --vector [2,0] --metric cosine", 3, 1.0),
        ("bits --vector [254]", 3, 1.0),
        (r#"words --vector {"7":2}"#, 2, 6.0),
        (r#"words --vector {"indices":[9,7],"values":[1,1]}"#, 3, 6.0),
    ] {
        let best =
            shell.json(&format!("search c --top 1 --fields id --format jsonl --field {arguments}"));
        assert_eq!(
            (best["id"].as_i64(), best["distance"].as_f64()),
            (Some(id), Some(distance)),
            "{arguments}"
        );
    }
}

#[test]
fn several_vectors_are_numbered() {
    let shell = vectors();
    for vectors in ["[[0,1],[3,4]]", "[0,1] --vector [3,4]"] {
        let line =
            format!("search c --field dense --top 1 --fields id --format csv --vector {vectors}");
        assert_eq!(shell.ok(&line), "query,id,distance\n0,1,0.0\n1,2,0.0\n");
    }
    let one = "search c --field dense --top 1 --fields id --format csv --vector [[0,1]]";
    assert_eq!(shell.ok(one), "query,id,distance\n0,1,0.0\n");
}

#[test]
fn a_vector_that_does_not_fit_is_refused() {
    let shell = vectors();
    shell.run("search c --vector [1,2]").exits(1).says("dense or bits or words");
    shell.run("search c --field dense --vector [1,2,3]").exits(1).says("dimension");
    shell.run("search c --field bits --vector [256]").exits(2).says("0 to 255");
    shell.run("search c --field dense --vector 1,2").exits(2).says("JSON");
}

#[test]
fn a_count_is_not_written_under_the_name_of_parquet() {
    let shell = three_rows();
    shell.run("query c --count -o count.parquet").exits(2).says("one number");
    assert!(!shell.path("count.parquet").exists());
}
