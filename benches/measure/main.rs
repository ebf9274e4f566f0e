//! Measurements that do not fit criterion: heap, write amplification, latency and scale, and our
//! side of the comparison in `benches/compare`. Each prints one line of JSON.
//!
//! `cargo bench --bench measure -- NAME...` runs some of them, and without a name, all.

mod compaction;
mod peers;
#[path = "../workload/mod.rs"]
mod workload;
mod writes;

use std::path::Path;
use std::time::Instant;

use peak_alloc::PeakAlloc;
use serde_json::{Value, json};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

type Measurement = (&'static str, fn() -> Value);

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
        ["ingest", input, folder] => {
            println!("{}", peers::ingest(Path::new(input), Path::new(folder)))
        }
        ["reads", folder] => println!("{}", peers::reads(Path::new(folder))),
        ["get", folder, key] => compaction::open_and_get(Path::new(folder), key.parse().unwrap()),
        ["scan", folder] => compaction::open_and_scan(Path::new(folder)),
        // `cargo test --all-targets` runs this too, without `--bench`.
        [] if std::env::args().len() == 1 => {}
        ref names => {
            let all = MEASUREMENTS.map(|(name, _)| name);
            for name in if names.is_empty() { &all[..] } else { names } {
                let position = all.iter().position(|known| known == name);
                let position = position.unwrap_or_else(|| panic!("choose from {all:?}"));
                println!("{}", json!({ *name: MEASUREMENTS[position].1() }));
            }
        }
    }
}

/// The seconds that a job takes.
fn timed<T>(job: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    std::hint::black_box(job());
    start.elapsed().as_secs_f64()
}

fn quantile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    round(samples[((samples.len() - 1) as f64 * share).round() as usize])
}

fn median_of(runs: usize, run: impl FnMut() -> f64) -> f64 {
    quantile(std::iter::repeat_with(run).take(runs).collect(), 0.5)
}

/// To three significant digits.
fn round(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap()
}
