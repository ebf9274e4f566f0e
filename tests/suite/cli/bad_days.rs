//! What the commands say about a wrong clock, backups, and rows that stay on disk.

use super::shell::{Shell, ids, three_rows};

#[test]
fn a_row_written_after_the_clock_was_put_right_lives_out_its_time() {
    let shell = Shell::new();
    shell.write("one.csv", "id,expires\n1,2025-06-01T00:00:00Z\n");
    shell.write("two.csv", "id,expires\n2,2025-06-01T00:00:00Z\n");
    let (first_day, second_day) = ("--now 2024-01-01T00:00:00Z", "--now 2024-01-02T00:00:00Z");
    shell.ok(&format!("create c --like one.csv --key id --ttl-field expires {first_day}"));
    shell.ok(&format!("insert c one.csv {first_day}"));
    shell.ok("compact c --force");

    shell.ok(&format!("insert c two.csv {second_day}"));
    shell.ok(&format!("compact c --force {second_day}"));
    assert_eq!(ids(&shell, &format!("query c {second_day}")), [2]);
    assert_eq!(ids(&shell, &format!("query c --as-of +1d {second_day}")), [2]);
    assert!(shell.ok(&format!("status c {second_day}")).contains("ahead of the clock"));
    shell.run(&format!("verify c {second_day}")).exits(0).says("ahead of the clock");
    for command in ["status", "verify"] {
        let lead = |now| {
            shell.json(&format!("{command} c --json {now}"))["ahead_of_clock_seconds"].as_u64()
        };
        assert!(lead(second_day) > Some(365 * 86_400) && lead("").is_none());
    }
}

#[test]
fn delete_and_compact_say_what_stays_and_erase_removes_it() {
    let shell = three_rows();
    shell.ok("alter c --retention 30d");
    shell
        .run("delete c --filter 'label == \"a\"'")
        .exits(0)
        .says("retention of 30d")
        .says("ebbstore erase c");
    shell.run("compact c").exits(0).says("Still on disk: 1 deleted").says("ebbstore erase c");
    shell
        .run("erase c --filter 'label == \"a\"' --dry-run")
        .exits(0)
        .says("Would erase 1 stored row");
    shell.run("erase c --filter 'label == \"a\"'").exits(0).says("They are in no file");
    assert_eq!(
        shell.pipe("2\n", "erase c --keys - --json").exits(0).stdout.matches("\"rows\": 1").count(),
        1
    );
    assert_eq!(shell.json("status c --json")["stored_rows"], 1);
    shell.run("erase c --filter ' '").exits(2);

    let _held = ebbstore::Collection::open_read_only(shell.path("c")).unwrap().snapshot().unwrap();
    shell.run("erase c --filter true").exits(1).says("an open snapshot").says("still on disk");
}

#[test]
fn a_backup_is_a_collection_and_shows_in_the_status() {
    let shell = three_rows();
    shell.run("backup c copy").exits(0).says("Backed up to copy");
    assert_eq!(ids(&shell, "query copy"), [1, 2, 3]);
    assert_eq!(shell.json("backup c copy --json")["files_copied"], 0);
    assert_eq!(shell.json("status c --json")["holders"][0]["kind"], "backup");
    shell.run("backup copy c").exits(1).says("not a backup");
}

#[test]
fn the_librarys_warnings_are_shown() {
    let shell = three_rows();
    // A file where the folder of notes should be.
    shell.write("c/backups", "");
    shell.run("backup c copy").exits(0).says("warning: the collection will not list this backup");
}
