//! Measurements that do not fit criterion: heap, write amplification, latency and scale. Each
//! prints one line of JSON.
//!
//! `cargo bench --bench measure -- NAME...` runs some of them, and without a name, all.

mod compaction;
#[path = "../workload/harness.rs"]
mod harness;
#[path = "../workload/mod.rs"]
mod workload;
mod writes;

use std::path::Path;

use harness::{Measurement, median_of, quantile, round, timed};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const MEASUREMENTS: [Measurement; 6] = [
    ("write-amplification", writes::amplification),
    ("small-writes", writes::small_writes),
    ("read-latency", compaction::read_latency),
    ("shapes", compaction::shapes),
    ("scale-vectors", || compaction::scale(workload::VECTORS)),
    ("scale-events", || compaction::scale(workload::EVENTS)),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|a| a != "--bench").collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["get", folder, key] => compaction::open_and_get(Path::new(folder), key.parse().unwrap()),
        ["scan", folder] => compaction::open_and_scan(Path::new(folder)),
        _ => harness::run_named(&MEASUREMENTS),
    }
}
