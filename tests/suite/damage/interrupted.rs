//! A repair that fails or loses power part-way.

use ebbstore::Location;
use ebbstore::repair::{Repair, verify};
use ebbstore::storage::Storage;

use super::memory::Memory;
use super::{flip, live, sample};
use crate::simulation::harness::disk::{Disk, Fault, Medium};

fn on_disk(memory: &Memory, seed: u64) -> Disk {
    Disk::holding(Medium::Local, seed, memory)
}

pub fn in_memory(disk: &Disk) -> Memory {
    let storage = disk.process();
    let files = storage.list("").unwrap().into_iter();
    Memory::holding(files.map(|(path, _)| (path.clone(), storage.read(&path).unwrap())).collect())
}

fn location(disk: &Disk) -> Location {
    Location::storage(disk.process().storage())
}

/// A collection that needs every kind of write that a repair makes.
fn wrecked() -> Memory {
    let memory = sample::stored();
    flip(&memory, &memory.paths("manifest/")[0]);
    flip(&memory, &memory.paths("stats_log/")[0]);
    memory.paths("delta_log/1/1/1/").iter().for_each(|path| flip(&memory, path));
    memory.edit(&memory.paths("wal/")[0], |file| *file.iter_mut().nth_back(60).unwrap() ^= 1);
    memory
}

#[test]
fn a_repair_that_loses_power_at_any_step_can_be_run_again() {
    let wrecked = wrecked();
    let disk = on_disk(&wrecked, 0);
    let planned = Repair::plan(location(&disk)).unwrap();
    let (applied, images) = disk.imaged(|| planned.apply());
    applied.unwrap();
    assert!(images.len() > 20);
    for (image, seed) in images.into_iter().zip(0..) {
        let disk = Disk::from_image(image, seed);
        disk.cut_power();
        Repair::plan(location(&disk)).unwrap().apply().unwrap();
        let memory = in_memory(&disk);
        assert!(verify(memory.location()).unwrap().is_sound(), "step {seed}");
        assert_eq!(live(&memory), "2 third, 3 logged, 4 second, 5 second, 7 third, 8 logged");
        for (path, content) in wrecked.files().iter() {
            assert!(memory.files().values().any(|kept| kept == content), "step {seed} lost {path}");
        }
    }
}

#[test]
fn nothing_is_given_up_over_a_read_that_fails() {
    for keeps_receipt in [true, false] {
        let memory = sample::stored();
        memory.remove_all(if keeps_receipt { "manifest/" } else { "receipt/" });
        memory.remove_all("manifest/");
        let disk = on_disk(&memory, 0);
        let expected = Repair::plan(location(&disk)).unwrap().to_string();
        for step in 0.. {
            let faults = disk.faults();
            disk.arm(Fault::Error, step);
            let planned = Repair::plan(location(&disk));
            disk.heal();
            planned.into_iter().for_each(|plan| assert_eq!(plan.to_string(), expected, "{step}"));
            if disk.faults() == faults {
                assert!(step > 30);
                break;
            }
        }
    }
}
