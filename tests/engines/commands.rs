//! The command line, on a URL and with SQL.

use std::fs;
use std::path::Path;

use ebbstore::Collection;
use ebbstore::storage::{LocalStorage, Storage};
use tempfile::tempdir;

use crate::support::rows::{plain, plain_schema};
use crate::support::s3::{Fault, KEY_ID, S3, SECRET, TOKEN, URL, always};
use crate::support::{ebbstore, failure_of, stdout_of};

#[test]
fn every_command_works_on_a_url() {
    let (s3, folder) = (S3::start(), tempdir().unwrap());
    fs::write(folder.path().join("rows.csv"), "id,text\n1,a\n2,b\n3,c\n").unwrap();
    let run = |line: &str| {
        let arguments = line.split(' ').map(|word| word.replace("URL", URL));
        stdout_of(s3.ebbstore(KEY_ID).current_dir(&folder).args(arguments))
    };
    run("create URL --like rows.csv --key id");
    run("insert URL rows.csv");
    run("delete URL --filter id==2");
    run("flush URL");
    run("alter URL --ttl 30d");
    run("compact URL --force");
    assert_eq!(run("query URL --format csv"), "id,text\n1,a\n3,c\n");
    let status: serde_json::Value = serde_json::from_str(&run("status URL --json")).unwrap();
    assert_eq!((&status["live_rows"], &status["stored_rows"]), (&2.into(), &2.into()));
    assert_eq!(run("sql URL SELECT(sum(id))n\tFROM\tt --format csv"), "n\n4\n");
    run("verify URL");
    run("backup URL s3://bucket/copy");
    run("erase s3://bucket/copy --filter id==1");
    assert_eq!(run("query s3://bucket/copy --format csv"), "id,text\n3,c\n");
    assert!(run("status URL").contains("soft delete"));
    let storage = s3.storage();
    storage.list("manifest").unwrap().iter().for_each(|file| storage.remove(&file.0).unwrap());
    failure_of(s3.ebbstore(KEY_ID).args(["verify", URL]));
    run("repair URL");
    run("flush URL");
    assert_eq!(run("query URL --format csv"), "id,text\n1,a\n3,c\n");
    assert!(run("schema URL").contains("text"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "a URL was taken for a path");
    assert_eq!(s3.keys("lease/manifest"), [""; 0]);
}

#[test]
fn an_insert_whose_answer_is_lost_does_not_say_that_nothing_was_written() {
    let (s3, folder) = (S3::start(), tempdir().unwrap());
    fs::write(folder.path().join("rows.csv"), "id,text\n1,a\n").unwrap();
    drop(Collection::create(s3.location(), &plain_schema()).unwrap());
    // The first PUT there marks the start of the log, on opening.
    s3.inject(Fault { skip: 1, ..always("fail_after", "PUT", "events/wal/") });
    s3.inject(always("deny", "HEAD", "events/wal/"));
    let said = failure_of(s3.ebbstore(KEY_ID).current_dir(&folder).args([
        "insert",
        URL,
        "rows.csv",
        "--retries",
        "0",
    ]));
    assert!(said.contains("Perhaps written: rows.csv") && !said.contains("Nothing"), "{said}");
    s3.heal();

    // The row is there. This reader may not write a lease, and says so.
    s3.inject(always("deny", "PUT", "lease/"));
    let read = s3.ebbstore(KEY_ID).args(["query", URL, "--count"]).output().unwrap();
    assert_eq!(read.stdout, b"1\n");
    assert!(String::from_utf8_lossy(&read.stderr).contains("warning: no lease can be written"));
}

#[test]
fn a_milvus_bucket_is_dumped_and_imported_in_place() {
    let (s3, folder) = (S3::start(), tempdir().unwrap());
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/milvus/2.3.5/all_types");
    let (files, bucket) = (LocalStorage::new(&source), "s3://bucket/files");
    let mut paths: Vec<_> = files.list("").unwrap().into_iter().map(|file| file.0).collect();
    paths.sort();
    let upload = s3.options(KEY_ID).open(bucket).unwrap();
    paths.iter().for_each(|path| upload.publish(path, files.read(path).unwrap()).unwrap());
    // The commands may only read it.
    for method in ["PUT", "DELETE"] {
        s3.inject(always("deny", method, "/bucket/files"));
    }
    let run =
        |arguments: &[&str]| stdout_of(s3.ebbstore(KEY_ID).current_dir(&folder).args(arguments));
    let source = source.to_str().unwrap();

    let binlog = paths.iter().find(|path| path.starts_with("insert_log")).unwrap();
    for part in [String::new(), "/insert_log".to_owned(), format!("/{binlog}")] {
        let local = run(&["dump", &format!("{source}{part}"), "--json"]);
        let remote = run(&["dump", &format!("{bucket}{part}"), "--json"]);
        assert_eq!(remote.replace(bucket, source), local);
    }
    run(&["import-milvus", source, "local"]);
    let expected = run(&["query", "local", "--format", "jsonl"]);
    assert!(expected.lines().count() > 1);
    run(&["import-milvus", bucket, URL]);
    assert_eq!(run(&["query", URL, "--format", "jsonl"]), expected);
    run(&["export-milvus", URL, "s3://bucket/out"]);
    run(&["import-milvus", "s3://bucket/out", "again"]);
    assert_eq!(run(&["query", "again", "--format", "jsonl"]), expected);
    assert_eq!(s3.heal(), 0);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2, "a URL was taken for a path");
}

#[test]
fn no_command_prints_a_credential() {
    let s3 = S3::start();
    s3.inject(always("deny", "", ""));
    let with_password = format!("s3://{KEY_ID}:{SECRET}@bucket/a");
    for url in [URL, &with_password] {
        for command in ["query", "flush", "status", "compact", "dump", "verify", "repair"] {
            let printed = failure_of(s3.ebbstore(KEY_ID).args([command, url]));
            assert!(
                [KEY_ID, SECRET, TOKEN].iter().all(|secret| !printed.contains(secret)),
                "{printed}"
            );
        }
    }
}

#[test]
fn sql_reads_beside_a_writer_and_locks_only_to_write() {
    let folder = tempdir().unwrap();
    let sql = |statement: &str| {
        let mut command = ebbstore();
        command.arg("sql").arg(folder.path()).args([statement, "--format", "csv"]);
        command
    };
    let writer = Collection::create(&folder, &plain_schema()).unwrap();
    let first = writer.insert(&plain([1, 2], "a")).unwrap().raw().to_string();
    writer.insert(&plain([2, 3], "b")).unwrap();
    let by_text = "SELECT text, count(*) AS n FROM t GROUP BY text ORDER BY text";
    assert_eq!(stdout_of(&mut sql(by_text)), "text,n\na,1\nb,2\n");
    assert_eq!(stdout_of(sql(by_text).args(["--as-of", &first])), "text,n\na,2\n");
    let explain = ["EXPLAIN SELECT text FROM t WHERE id > 1"];
    let plans = stdout_of(ebbstore().arg("sql").arg(folder.path()).args(explain));
    assert!(plans.contains("fields=[text], filter=id > 1\n"), "{plans}");
    let insert = "INSERT INTO t VALUES (4, 'c')";
    assert!(failure_of(&mut sql(insert)).contains("another writer"));
    drop(writer);
    assert_eq!(stdout_of(&mut sql(insert)), "count\n1\n");
    assert_eq!(stdout_of(&mut sql(by_text)), "text,n\na,1\nb,2\nc,1\n");
    assert_eq!(stdout_of(&mut sql("DELETE FROM t WHERE 1 = 0")), "count\n0\n");
    assert_eq!(stdout_of(&mut sql("DELETE FROM t WHERE id = 4")), "count\n1\n");
    assert_eq!(stdout_of(&mut sql("UPDATE t SET text = 'b'")), "count\n3\n");
    assert_eq!(stdout_of(&mut sql(by_text)), "text,n\nb,3\n");

    for (statement, complaint) in [
        ("SELEC 1", "SELEC"),
        ("SELECT txt FROM t", "txt"),
        ("SELECT 1; SELECT 2", "one statement"),
        ("DROP TABLE t", "not supported"),
    ] {
        let printed = failure_of(&mut sql(statement));
        assert!(printed.contains(complaint), "{printed}");
    }
}

#[test]
fn sql_prints_types_that_no_field_has() {
    let folder = tempdir().unwrap();
    drop(Collection::create(&folder, &plain_schema()).unwrap());
    let statement = "SELECT 1.5::decimal(4, 2) AS a, DATE '2026-01-31' AS b, 7::varchar AS c, NULL AS d, \
                     INTERVAL '1 day' AS e, TIME '08:00' AS f, named_struct('x', [1]) AS g, \
                     TIMESTAMP '2026-01-31' - TIMESTAMP '2026-01-30' AS h";
    for format in ["table", "csv", "jsonl"] {
        let printed = stdout_of(
            ebbstore().arg("sql").arg(folder.path()).args([statement, "--format", format]),
        );
        assert!(
            ["1.5", "2026-01-31", "7", "08:00"].iter().all(|value| printed.contains(value)),
            "{printed}"
        );
    }
}
