//! Running measurements by name, and timing them.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::time::Instant;

use serde_json::{Value, json};

pub type Measurement = (&'static str, fn() -> Value);

/// Runs those that the command line names, or all, and prints a line of JSON for each.
pub fn run_named(all: &[Measurement]) {
    // `cargo test --all-targets` runs benchmarks too, without `--bench`.
    if std::env::args().len() == 1 {
        return;
    }
    let known: Vec<_> = all.iter().map(|(name, _)| name.to_string()).collect();
    let asked: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    for name in if asked.is_empty() { &known } else { &asked } {
        let position = known.iter().position(|known| known == name);
        let position = position.unwrap_or_else(|| panic!("choose from {known:?}"));
        println!("{}", json!({ name: all[position].1() }));
    }
}

/// The bytes that this process has written so far. Linux only.
pub fn bytes_written() -> u64 {
    let counters = std::fs::read_to_string("/proc/self/io").unwrap();
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
}

/// The seconds that a job keeps the processors busy outside the kernel, to a hundredth. Linux only.
pub fn user_seconds<T>(job: impl FnOnce() -> T) -> f64 {
    let ticks = || -> f64 {
        let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
        stat.rsplit(')').next().unwrap().split_whitespace().nth(11).unwrap().parse().unwrap()
    };
    let before = ticks();
    std::hint::black_box(job());
    (ticks() - before) / 100.0
}

/// The seconds that a job takes.
pub fn timed<T>(job: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    std::hint::black_box(job());
    start.elapsed().as_secs_f64()
}

pub fn quantile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    round(samples[((samples.len() - 1) as f64 * share).round() as usize])
}

pub fn median_of(runs: usize, run: impl FnMut() -> f64) -> f64 {
    quantile(std::iter::repeat_with(run).take(runs).collect(), 0.5)
}

/// To three significant digits.
pub fn round(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap()
}
