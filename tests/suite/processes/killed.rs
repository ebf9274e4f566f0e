//! A writer that is killed at random moments.

use std::time::Duration;

use ebbstore::{Collection, Options};

use super::{Child, child_folder, say};
use crate::history::History;
use crate::support::{contents, fields};

const HISTORY: History = History { writer: 0 };

#[test]
#[ignore = "runs as a child of another test"]
fn child_that_writes_until_killed() {
    let Some(folder) = child_folder() else { return };
    let first: u64 = std::io::stdin().lines().next().unwrap().unwrap().parse().unwrap();
    say(first);
    let collection = Options::default().memory_budget(1 << 16).open(folder).unwrap();
    let _maintenance = collection.start_maintenance(Duration::from_millis(5)).unwrap();
    for number in first.. {
        HISTORY.apply(number, &collection);
        say(number + 1);
        if number % 7 == 0 {
            collection.flush().unwrap();
        }
    }
}

#[test]
fn every_acknowledged_write_survives_a_hundred_kills_and_none_in_part() {
    let folder = tempfile::tempdir().unwrap();
    drop(Collection::create(&folder, &fields().build().unwrap()).unwrap());
    let mut made = 0;
    for kill in 0..100 {
        let mut child =
            Child::spawn("processes::killed::child_that_writes_until_killed", folder.path());
        child.tell(&made.to_string());
        // With no write awaited, the kill can fall in the middle of recovery.
        let mut acknowledged = (0..=kill % 4).map(|_| child.hear().unwrap()).last().unwrap();
        std::thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
        assert!(child.process.try_wait().unwrap().is_none(), "the writer failed by itself");
        child.kill();
        acknowledged = std::iter::from_fn(|| child.hear()).last().unwrap_or(acknowledged);

        // Mostly read-only, so that the next child has the recovery to do.
        let reopen = if kill % 5 == 0 { Collection::open } else { Collection::open_read_only };
        made = HISTORY.explain(&contents(&reopen(folder.path()).unwrap().snapshot().unwrap()));
        let acknowledged: u64 = acknowledged.parse().unwrap();
        assert!(
            acknowledged <= made,
            "{acknowledged} writes were acknowledged, but {made} are there"
        );
    }
    assert!(made >= 150);
}
