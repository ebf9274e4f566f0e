//! `alter` and `schema`.

use serde_json::json;

use super::shell::{Shell, ids, three_rows};

#[test]
fn stored_rows_read_the_defaults_of_added_fields() {
    let shell = three_rows();
    shell.ok("alter c --property timezone=Asia/Shanghai --add-field score:double=0.5 \
              --add-field code:VARCHAR(8)=007 --add-field 'seen:timestamptz=2025-01-01 08:00' \
              --add-field tags:array<int64> --add-field vector:float_vector(2)");
    let expected = json!({
        "id": 1, "label": "a", "score": 0.5, "code": "007", "seen": "2025-01-01T00:00:00Z",
        "tags": null, "vector": null,
    });
    assert_eq!(shell.json("query c --limit 1 --format jsonl"), expected);
    assert!(shell.ok("alter c").contains("FLOAT_VECTOR(2)"));
}

#[test]
fn a_refused_change_changes_nothing() {
    let shell = three_rows();
    let before = shell.ok("schema c --json");
    for (change, cause) in [
        ("--add-field n:int8=300", "300"),
        ("--add-field n:number", "NUMBER"),
        ("--add-field label:int64", "label"),
        ("--ttl-field label", "TIMESTAMPTZ"),
        ("--drop-partition typo", "no partition"),
        ("--create-partition _default", "exists"),
    ] {
        shell.run(&format!("alter c --retention 1h {change}")).exits(1).says(cause);
    }
    assert_eq!(shell.ok("schema c --json"), before);
}

#[test]
fn a_collection_ttl_becomes_a_ttl_field_with_fresh_percentiles() {
    let shell = Shell::new();
    shell.write("rows.csv", "id\n1\n2\n");
    shell.ok("create c --like rows.csv --key id --ttl 30d");
    shell.ok("insert c rows.csv");
    let change = "--add-field expires:timestamptz=2200-01-01 --ttl-field expires";
    shell.run(&format!("alter c {change}")).exits(1).says("--no-ttl");
    shell.run(&format!("alter c --no-ttl {change}")).exits(0).says("percentiles of 1 segment");

    let segment = &shell.json("status c --json")["segments"][0];
    assert_eq!(segment["expirationTimeByPercentile"], json!(vec![7_258_118_400_000_000_i64; 5]));
    assert_eq!(segment["compactionFrom"], json!([]));
    assert_eq!(ids(&shell, "query c --as-of +31d"), [1, 2]);
}

#[test]
fn settings_are_set_and_unset() {
    let shell = three_rows();
    shell.ok("alter c --ttl 1w --retention 1h --purge-within 1d --property owner=ada");
    let status = shell.json("status c --json");
    let seconds =
        ["ttl", "retention", "purge_within"].map(|s| status[format!("{s}_seconds")].as_u64());
    assert_eq!(seconds, [604_800, 3600, 86_400].map(Some));
    shell.ok("alter c --no-ttl --no-purge-deadline --unset owner");
    let properties = json!({"ebbstore.retention.seconds": "3600"});
    assert_eq!(shell.json("schema c --json")["properties"], properties);
    shell.run("alter c --unset owner").exits(0).says("already");
}

#[test]
fn a_dropped_partition_takes_its_rows() {
    let shell = three_rows();
    shell.ok("alter c --create-partition trial");
    shell.pipe("id\n9\n", "insert c --partition trial").exits(0);
    assert_eq!(ids(&shell, "query c"), [1, 2, 3, 9]);
    shell.ok("alter c --drop-partition trial");
    assert_eq!(ids(&shell, "query c"), [1, 2, 3]);
}
