//! What random histories, with their faults and crashes, leave for `verify` and `repair`.

use ebbstore::repair::Repair;
use ebbstore::{Collection, ErrorKind};

use super::interrupted::in_memory;
use super::sample::options;
use super::{files_of, problems};
use crate::simulation::harness::disk::Disk;
use crate::simulation::harness::history::Step;
use crate::simulation::harness::{Crashes, History, run_on};

#[test]
fn every_history_ends_sound_and_outlives_its_manifest() {
    let mut compared = [0, 0];
    for seed in 0..30 {
        let mut history = History::from_seed(seed, 50);
        // Only a receipt is sure to remember a dropped partition, or a clock that was put back.
        history
            .steps
            .retain(|step| !matches!(step, Step::TogglePartition(_) | Step::MoveClock(..0)));
        let disk = Disk::new(history.setup.medium, seed);
        run_on(disk.clone(), &history, Crashes::InHistory);
        disk.heal();
        let memory = in_memory(&disk);
        let before = match options().open_read_only(memory.location()) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            opened => opened.unwrap(),
        };
        assert_eq!(files_of(&problems(&memory)), [""; 0], "seed {seed}");
        let time = before.snapshot().unwrap().oldest_readable().max(before.service_timestamp());
        let rows = |collection: &Collection| {
            let then = collection.snapshot().unwrap().as_of(time).unwrap();
            then.query().in_key_order().collect().unwrap()
        };
        let expected = rows(&before);
        for (at, lost) in [&["manifest/"][..], &["manifest/", "receipt/"]].into_iter().enumerate() {
            let memory = memory.copy();
            lost.iter().for_each(|folder| memory.remove_all(folder));
            let Ok(repair) = Repair::plan(memory.location()) else {
                assert_eq!(memory.paths("meta_log/"), [""; 0], "seed {seed}");
                continue;
            };
            let (is_exact, plan) = (repair.losses().is_empty(), repair.to_string());
            repair.apply().unwrap();
            assert_eq!(files_of(&problems(&memory)), [""; 0], "seed {seed}");
            let after = options().open_read_only(memory.location()).unwrap();
            if is_exact || after.schema() == before.schema() {
                assert_eq!(rows(&after), expected, "seed {seed} without {lost:?}:\n{plan}");
                compared[at] += 1;
            }
        }
    }
    assert!(compared[0] >= 20 && compared[1] >= 5, "{compared:?}");
}
