//! The three commands, through the binary.

use super::*;
use crate::cli::shell::Shell;

#[test]
fn each_collection_imports_compacts_and_exports() {
    for name in COLLECTIONS {
        let (shell, expected) = (Shell::new(), answers(name, "expected.jsonl"));
        let check = |dir: &str| {
            let mut rows = json_lines(shell.ok(&format!("query {dir} --format jsonl")).as_bytes());
            rows.sort_by_key(|row| (row["id"].as_i64(), row["id"].as_str().map(str::to_owned)));
            assert_same_rows(&rows, &expected);
        };
        let source = test_data(name).display().to_string();
        let line = format!("import-milvus '{source}' db --schema '{source}/collection.json'");
        assert_eq!(shell.run(&line).exits(0).says("RowIDs").says("shadowed").stdout, "");
        check("db");
        shell.run(&line).exits(1).says("already");
        shell.ok("compact db --force");
        check("db");
        shell
            .run("export-milvus db out")
            .exits(0)
            .says(&format!("Exported {} rows", expected.len()));
        shell.run("export-milvus db out").exits(1).says("not empty");
        shell.run("import-milvus out again").exits(0).says("found the schema file");
        check("again");
    }
}

#[test]
fn rows_deleted_by_mistake_are_exported_as_of_before() {
    let (shell, name) = (Shell::new(), "2.2.16/time_travel");
    shell.ok(&format!("import-milvus '{}' db", test_data(name).display()));
    let first = answers(name, "as_of.jsonl").remove(1);
    shell.ok(&format!("export-milvus db out --as-of {}", first["as_of"]));
    shell.ok("import-milvus out again");
    let rows = json_lines(shell.ok("query again --fields id,n --format jsonl").as_bytes());
    assert_eq!(rows.len(), first["rows"].as_array().unwrap().len());
    assert!(rows.iter().all(|row| first["rows"].as_array().unwrap().contains(row)));
}

#[test]
fn dump_fails_on_damage_after_printing_and_ends_quietly_on_a_closed_pipe() {
    let (shell, source) = (Shell::new(), test_data("2.3.5/all_types"));
    let log = files_in(&source).into_iter().find(|path| path.contains("/112/")).unwrap();
    let log = fs::read(source.join(log)).unwrap();
    shell.write("whole", &log);
    shell.write("cut", &log[..500]);
    assert!(shell.ok("dump whole --rows").contains("{\"field_112\":["));
    assert_eq!(shell.json("dump whole --json")["type"], "FLOAT_VECTOR(8)");
    let cut = shell.run("dump cut").exits(1).says("cut, offset ").says("cut short");
    assert!(cut.stdout.contains("field id: 112"), "{}", cut.stdout);
    assert_eq!(shell.run("dump nothing").exits(1).says("nothing").stdout, "");

    let mut child = shell.command(&format!("dump '{}' --rows", source.display())).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn an_installation_is_listed_and_rescued_by_name() {
    let (shell, source) = (Shell::new(), test_data(INSTALLATION).display().to_string());
    let listed = shell.ok(&format!("dump '{source}'"));
    let table = listed.split("\n\n").next().unwrap();
    shell.run(&format!("import-milvus '{source}' db")).exits(1).says(table);
    (shell.run(&format!("import-milvus '{source}' db --collection shop.books")).exits(0))
        .says("of collection \"books\"")
        .says("message queue");
    assert_eq!(shell.ok("query db --count"), "13\n");

    let apart = format!("'{source}/data' --etcd '{source}/etcd/member/snap/db'");
    assert!(shell.ok(&format!("dump {apart}")).starts_with(table));
    shell
        .run(&format!("import-milvus {apart} other --collection mistake"))
        .exits(0)
        .says("dropped");
    assert_eq!(shell.ok("query other --count"), "14\n");
}
