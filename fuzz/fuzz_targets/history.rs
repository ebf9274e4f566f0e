//! Any bytes as a history of writes, compactions, faults and crashes, checked against a model.
#![no_main]

use ebbstore_fuzz::simulation::{self, Crashes, History};
use ebbstore_fuzz::{MIB, run, start};

libfuzzer_sys::fuzz_target!(init: start("history", 256 * MIB, seeds), |input: &[u8]| {
    run(|| simulation::run(&History::from_bytes(input), Crashes::InHistory))
});

fn seeds() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    (2..12).map(|tens| (0..10 * tens).map(|_| random.u8(..)).collect()).collect()
}
