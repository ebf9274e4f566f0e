//! The memory that a write takes, in a process that does nothing else.

use ebbstore::Options;

use super::{Child, child_folder, say};
use crate::support::*;

const BUDGET: u64 = 4 << 20;

fn peak_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

#[test]
#[ignore = "runs as a child of another test"]
fn child_that_deletes_many_keys() {
    let Some(folder) = child_folder() else { return };
    let options = Options::default().memory_budget(BUDGET).cache_bytes(BUDGET);
    let collection = options.create(&folder, &fields().build().unwrap()).unwrap();
    collection.insert(&rows([-1, 1], "")).and_then(|_| collection.flush()).unwrap();
    let many = keys(0..1_500_000);

    let before = peak_bytes();
    collection.delete(&many).unwrap();
    say(peak_bytes() - before);
    say(format!("{:?}", ids(collection.snapshot().unwrap().query())));
}

#[test]
fn a_delete_of_many_keys_keeps_near_the_budget() {
    let folder = tempfile::tempdir().unwrap();
    let mut child = Child::spawn("processes::memory::child_that_deletes_many_keys", folder.path());
    // The code that is paged in counts too, and so do the allocator's arenas.
    let grown: u64 = child.hear().unwrap().parse().unwrap();
    assert!(grown < 3 * BUDGET, "{grown}");
    assert_eq!(child.hear().unwrap(), "[-1]");
}
