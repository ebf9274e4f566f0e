//! `create`, `insert`, `delete` and `flush`.

use serde_json::json;

use super::shell::{Shell, ids, three_rows};

#[test]
fn rows_go_in_and_come_out_in_key_order() {
    let shell = three_rows();
    assert_eq!(ids(&shell, "query c --storage-order"), [3, 1, 2]);
    assert_eq!(ids(&shell, "query c"), [1, 2, 3]);
    shell.run("flush c").exits(0).says("Flushed 3 rows into 1 segment");
    shell.run("flush c").exits(0).says("Nothing to flush");
    shell.pipe("2\n", "delete c --keys -").exits(0).says("Deleted 1 row");
    shell.run("compact c --force --memory 64MiB").exits(0).says("Freed");
    assert_eq!(shell.ok("query c --format csv"), "id,label\n1,a\n3,c\n");
}

#[test]
fn a_printed_schema_makes_the_same_collection_even_in_utf16() {
    let shell = Shell::new();
    shell.write("milvus.json", include_str!("../../data/milvus/2.3.5/all_types/collection.json"));
    shell.ok("create a --schema milvus.json --ttl 1h30m --retention 1d --shards 3 --dynamic");
    let schema = shell.json("schema a --json");
    assert_eq!(schema["partitions"], json!(["_default", "cold"]));
    assert_eq!(schema["properties"]["collection.ttl.seconds"], "5400");
    assert_eq!(schema["shards"], 3);

    let text = format!("\u{feff}{schema}");
    shell.write("a.json", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    shell.ok("create b --schema a.json");
    assert_eq!(shell.json("schema b --json"), schema);
}

#[test]
fn a_bad_schema_makes_no_folder() {
    let shell = three_rows();
    shell.run("create d --schema rows.csv").exits(1).says("rows.csv: the schema is not valid JSON");
    shell.write("c.json", shell.ok("schema c --json"));
    shell.run("create d --schema c.json --ttl-field label").exits(1).says("must be TIMESTAMPTZ");
    assert!(!shell.path("d").exists());
}

#[test]
fn a_bad_row_stops_at_its_file_and_names_those_written() {
    let shell = three_rows();
    shell.write("good.csv", "id,label\n4,d\n");
    shell.write("bad.csv", "id,label\n5,e\nsix,f\n");
    shell.write("later.csv", "id,label\n7,g\n");
    shell.run("insert c good.csv missing.csv").exits(1).says("missing.csv");
    assert_eq!(ids(&shell, "query c"), [1, 2, 3]);

    let ran = shell.run("insert c good.csv bad.csv later.csv").exits(1).says("line 3");
    ran.says("Written: good.csv\nNot written: bad.csv, later.csv");
    assert_eq!(ids(&shell, "query c"), [1, 2, 3, 4]);
}

#[test]
fn a_missing_partition_is_created_only_by_a_good_write() {
    let shell = three_rows();
    shell.pipe("id\nx\n", "insert c --partition new").exits(1).says("Nothing was written");
    assert_eq!(shell.json("status c --json")["partitions"], json!(["_default"]));
    shell.pipe("id\n9\n", "insert c --partition new").exits(0).says("Created the partition new");
    assert_eq!(ids(&shell, "query c --partition new"), [9]);

    shell.run("delete c --filter 'id > 2' --partition new").exits(0).says("Deleted 1 row");
    assert_eq!(ids(&shell, "query c"), [1, 2, 3]);
}

#[test]
fn input_options_settle_what_a_file_leaves_open() {
    let shell = Shell::new();
    shell.write("odd.json", b"id~name~price~day\n1~caf\xe9~1.234,5~01/02/2025\n2~NA~NA~NA\n");
    let options = "--input-format csv --encoding windows-1252 --delimiter ~ --decimal-mark , \
                   --date-order dmy --null NA";
    shell.ok(&format!("create c --like odd.json --key id {options}"));
    shell.ok(&format!("insert c odd.json {options}"));
    let expected = "id,name,price,day\n1,café,1234.5,2025-02-01T00:00:00Z\n2,,,\n";
    assert_eq!(shell.ok("query c --format csv"), expected);
}

#[test]
fn generated_keys_are_reported() {
    let shell = three_rows();
    shell.ok("create auto --like rows.csv --key id --auto-id");
    let ran = shell.pipe("label\nx\ny\n", "insert auto").exits(0);
    let keys = ids(&shell, "query auto");
    ran.says(&format!("with keys from {} to {}", keys[0], keys[1]));
}

#[test]
fn an_empty_filter_or_key_file_deletes_nothing() {
    let shell = three_rows();
    shell.run("delete c --filter ''").exits(2).says("--filter true");
    shell.pipe("", "delete c --keys -").exits(0).says("no keys");
    shell.pipe("1\nx\n", "delete c --keys -").exits(1).says("line 2");
    assert_eq!(shell.ok("query c --count"), "3\n");
    shell.run("delete c --filter true").exits(0).says("Deleted 3 rows");
}
