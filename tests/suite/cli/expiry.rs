//! Time on the command line: `--now`, `--as-of`, `compact` and `status`.

use serde_json::json;

use super::shell::{Shell, ids};
use crate::support::{HOUR, SECOND, START};

const EVE: &str = "--now 2025-12-30T12:00:00Z";
const ONE: &str = "--now 2025-12-31T01:00:00Z";
const NEVER: i64 = i64::MAX;

/// Three rows that never expire, and six that do in the course of 2025-12-31.
fn nine_rows(settings: &str) -> Shell {
    let shell = Shell::new();
    let times = ["00:00:00", "01:00:00", "02:00:00", "03:00:00", "04:00:00", "23:59:59"];
    let rows = times.iter().zip(3..).map(|(time, id)| format!("{id},2025-12-31T{time}Z\n"));
    shell.write("rows.csv", format!("id,expires\n0,\n1,\n2,\n{}", rows.collect::<String>()));
    shell.ok(&format!("{EVE} create c --like rows.csv --key id --ttl-field expires {settings}"));
    shell.ok(&format!("insert c rows.csv {EVE}"));
    shell.ok(&format!("flush c {EVE}"));
    shell
}

#[test]
fn nine_rows_expire_and_are_compacted_away() {
    let shell = nine_rows("");
    let before = &shell.json(&format!("status c --json {EVE}"))["segments"][0];
    let percentiles = [START + HOUR, START + 3 * HOUR, START + 24 * HOUR - SECOND, NEVER, NEVER];
    assert_eq!(before["expirationTimeByPercentile"], json!(percentiles));
    let due = json!({"reason": "expired_share", "is_now": false, "at": "2025-12-31T01:00:00Z"});
    assert_eq!(before["due"], due);
    assert_eq!(ids(&shell, &format!("query c {ONE}")), [0, 1, 2, 5, 6, 7, 8]);

    shell.run("compact c --now 2025-12-31T00:59:59.999Z").exits(0).says("Nothing is due");
    let ran = shell.run(&format!("compact c {ONE}")).exits(0);
    let rows =
        |label| ran.stderr.lines().find_map(|l| l.strip_prefix(label)?.split_whitespace().next());
    assert_eq!(["in", "deleted", "expired", "out"].map(rows), ["9", "0", "2", "7"].map(Some));

    let status = shell.json(&format!("status c --json {ONE}"));
    assert_eq!((&status["live_rows"], &status["stored_rows"]), (&json!(7), &json!(7)));
    let after = &status["segments"][0];
    let percentiles = [START + 3 * HOUR, START + 4 * HOUR, NEVER, NEVER, NEVER];
    assert_eq!(after["expirationTimeByPercentile"], json!(percentiles));
    assert_eq!(after["compactionFrom"], json!([before["id"]]));
    let facts = ["level", "state", "num_of_rows", "is_sorted"].map(|name| after[name].clone());
    assert_eq!(facts, [json!("L1"), json!("Flushed"), json!(7), json!(true)]);
}

#[test]
fn a_dry_run_shows_the_plans_and_changes_nothing() {
    let shell = nine_rows("");
    shell.pipe("id\n9\n", &format!("insert c {EVE}")).exits(0);
    let before = shell.json(&format!("status c --json {ONE}"));
    let ran = shell.run(&format!("compact c --dry-run {ONE}")).exits(0).says("unflushed writes");
    assert!(ran.stdout.contains("expired share reached"), "{}", ran.stdout);
    assert_eq!(shell.ok(&format!("compact c --dry-run --expired-ratio 0.4 {ONE}")), "");
    assert_eq!(shell.json(&format!("status c --json {ONE}")), before);
}

#[test]
fn only_reads_may_look_ahead() {
    let shell = nine_rows("");
    for write in
        ["compact c", "flush c", "insert c rows.csv", "delete c --filter true", "alter c --no-ttl"]
    {
        shell.run(&format!("{write} --now +1h")).exits(2).says("in the future");
    }
    shell.run("create d --like rows.csv --key id --now +1h").exits(2);
    shell.ok("compact c --dry-run --now +1h");
    let status = shell.json("--now +1h status c --json");
    assert_eq!((&status["live_rows"], &status["stored_rows"]), (&json!(3), &json!(9)));
}

#[test]
fn as_of_takes_relative_raw_and_wall_clock_times() {
    let shell = nine_rows("");
    let ran = shell.run(&format!("delete c --filter 'id == 0' {EVE}")).exits(0);
    let deleted_at = shell.json("status c --json")["last_write"].as_u64().unwrap();
    ran.says(&format!("at timestamp {deleted_at}"));
    let count = |time: &str| shell.ok(&format!("query c --count --as-of {time} {ONE}"));
    assert_eq!(count(&(deleted_at - 1).to_string()), "9\n");
    assert_eq!(count(&deleted_at.to_string()), "8\n");
    assert_eq!(count("2025-12-30T12:00:00Z"), "8\n", "every write of that millisecond");
    assert_eq!(
        [count("-14h"), count("-2h"), count("now"), count("+1d")],
        ["0\n", "8\n", "6\n", "2\n"]
    );

    shell.run("query c --as-of 1767142800").exits(2).says("Unix seconds");
    shell.ok(&format!("compact c {ONE}"));
    shell.run(&format!("query c --as-of -2h {ONE}")).exits(1).says("2025-12-31T01:00:00Z");
}

#[test]
fn status_explains_the_space() {
    let shell = nine_rows("--retention 30m --purge-within 1d");
    let text = shell.ok(&format!("status c {ONE}"));
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "live 7 ",
        "expired 1 ",
        "retained 1 ",
        "_default 7 - 1 1 9 due in 30m, 2025-12-31T01:30:00Z",
        "expired share reached",
        "within 1h █████························· 1 14%",
        "Purge deadline 1d",
    ] {
        assert!(words.contains(expected), "{expected:?} is not in:\n{text}");
    }
}

#[test]
fn status_shows_what_an_open_snapshot_holds_back() {
    let shell = nine_rows("");
    let reader = ebbstore::Collection::open_read_only(shell.path("c")).unwrap();
    let snapshot = reader.snapshot().unwrap();
    shell.ok("compact c");
    assert!(shell.ok("status c").contains("Open snapshots"));
    assert_ne!(shell.json("status c --json")["unreferenced_bytes"], 0);
    drop((snapshot, reader));
    shell.run("compact c").exits(0).says("Freed");
    assert_eq!(shell.json("status c --json")["unreferenced_bytes"], 0);
}

#[test]
fn the_manual_names_every_member_of_the_status() {
    let manual = include_str!("../../../docs/command-line.md");
    let status = nine_rows("").json("status c --json");
    let segment = &status["segments"][0];
    for object in [&status, segment, &segment["due"], &status["expiring"][0]] {
        for name in object.as_object().unwrap().keys() {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}

#[test]
fn status_shows_a_window_that_waits_to_be_dropped_unless_grouping_is_off() {
    let compacted = |flag: &str| {
        let shell = nine_rows("");
        shell.pipe("id,expires\n9,2026-03-01\n", &format!("insert c {EVE} {flag}")).exits(0);
        shell.ok(&format!("compact c --max-small-segments 1 {EVE} {flag}"));
        (shell.json(&format!("status c --json {EVE}")), shell)
    };
    let (plain, _) = compacted("--no-grouping");
    assert_eq!(plain["segments"][0]["num_of_rows"], 10);
    assert_eq!(plain["segments"][0]["is_grouped"], false);

    let (status, shell) = compacted("");
    let first = &status["segments"][0];
    let due = json!({"reason": "all_expired", "is_now": false, "at": "2025-12-31T01:00:00Z"});
    assert_eq!((&first["is_grouped"], &first["due"]), (&json!(true), &due));
    assert_eq!(status["rewritten_bytes"], status["stored_bytes"]);
    let text = shell.ok(&format!("status c {EVE}"));
    for phrase in
        ["dropped in 13h, 2025-12-31T01:00:00Z", "waiting to be dropped", " flushed, and "]
    {
        assert!(text.contains(phrase), "{text}");
    }
    assert!(!shell.ok(&format!("status c --no-grouping {EVE}")).contains("waiting"));
}
