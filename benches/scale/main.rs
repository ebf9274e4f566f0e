//! Opening, planning and committing with the metadata of up to 10 billion rows.
//!
//! One real segment is written, and its entry in the manifest and its description are repeated
//! under new ids. The copies have no binlogs, and nothing here reads one.

mod copies;
mod template;

use std::error::Error;
use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebbstore::arrow::array::Int64Array;
use ebbstore::compaction::Policy;
use ebbstore::segment::SegmentInfo;
use ebbstore::{Collection, Filter, ManualClock, Options};
use peak_alloc::PeakAlloc;
use tempfile::TempDir;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const START: i64 = 1_767_139_200_000_000;
const DAY: i64 = 86_400_000_000;
const RUNS: usize = 3;

fn main() -> Result {
    // `cargo test` runs it too, without this argument.
    if !std::env::args().any(|argument| argument == "--bench") {
        commits(&[10], 10)?;
        return operations(10, template::SCALARS);
    }
    // A checkpoint comes at least every 1,000 commits, so this many include three or more.
    commits(&[100, 10_000, 100_000], 3000)?;
    operations(100_000, template::SCALARS)?;
    operations(10_000_000_000 / template::VECTORS.rows + 1, template::VECTORS)
}

fn at(micros: i64) -> Options {
    Options::default().clock(Arc::new(ManualClock::new(micros)))
}

fn collection_of(segments: i64, shape: template::Shape) -> Result<(TempDir, SegmentInfo)> {
    let folder = tempfile::tempdir()?;
    let template = template::write(folder.path(), shape)?;
    copies::repeat(folder.path(), &template, segments)?;
    // Or the kernel would still be writing all those files while the commits sync theirs.
    std::process::Command::new("sync").status()?;
    Ok((folder, template))
}

/// The mean time of a commit. The sizes take turns, since the disk's speed drifts.
fn commits(sizes: &[i64], count: u32) -> Result {
    const TURNS: u32 = 10;
    let open = |&segments: &i64| {
        let (folder, _) = collection_of(segments, template::SCALARS)?;
        Ok((at(START).open(&folder)?, folder, Duration::ZERO, Duration::ZERO))
    };
    let mut all: Vec<(Collection, _, _, _)> = sizes.iter().map(open).collect::<Result<_>>()?;
    for _ in 0..TURNS {
        for (writer, _, total, slowest) in &mut all {
            for _ in 0..count / TURNS {
                // A change of a property, since it leaves the collection as large as it was.
                let start = Instant::now();
                writer.alter(|schema| schema.property("note", format!("{total:?}")))?;
                let elapsed = start.elapsed();
                (*total, *slowest) = (*total + elapsed, elapsed.max(*slowest));
            }
        }
    }
    println!("{count} commits, checkpoints included");
    for (segments, (.., total, slowest)) in sizes.iter().zip(&all) {
        let [mean, slowest] = [*total / count, *slowest].map(|time| time.as_secs_f64() * 1e3);
        println!(
            "{:<44}{mean:>9.3} ms{slowest:>9.1} ms at most",
            format!("commit, {segments} segments")
        );
    }
    Ok(())
}

fn operations(segments: i64, shape: template::Shape) -> Result {
    let (folder, template) = collection_of(segments, shape)?;
    let folder = folder.path();
    let (rows, logs) = (template.num_of_rows(), template.logs().len());
    println!(
        "\n{segments} segments of {rows} rows, {logs} binlogs each, {} floats a row",
        shape.floats
    );
    megabytes("checkpoint", bytes_in(&folder.join("manifest"))?);

    let heap_before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    let writer = at(START).open(folder)?;
    megabytes("heap of a handle", HEAP.current_usage() - heap_before);
    megabytes("peak heap while opening", HEAP.peak_usage() - heap_before);
    drop(writer);
    let reader = time("open read-only", || at(START).open_read_only(folder))?;
    time("open for writing", || at(START).open(folder))?;
    let snapshot = time("snapshot", || reader.snapshot())?;
    time("get, of a key outside every range", || snapshot.get(-1))?;
    time("count of all rows", || snapshot.count())?;
    time("count, settled by bounds", || {
        snapshot.query().filter(Filter::field("id").lt(0)).count()
    })?;
    drop((reader, snapshot));

    let full = Policy::default()
        .max_segment_bytes(template.memory_bytes())
        .level_zero_idle(Duration::ZERO);
    let writer = at(START).policy(full.clone()).open(folder)?;
    time("plan, nothing due", || writer.compaction().plan())?;
    writer.delete(&Int64Array::from(vec![-1]))?;
    let start = Instant::now();
    writer.flush()?;
    println!("{:<44}{:>9.1} ms", "flush of one delete", start.elapsed().as_secs_f64() * 1e3);
    drop(writer);

    // These plans are handed out with their inputs' lists of binlogs, so this loads every list.
    let writer = at(START + DAY).policy(full).open(folder)?;
    let (start, heap_before) = (Instant::now(), HEAP.current_usage());
    let plans = writer.compaction().plan()?;
    println!(
        "{:<44}{:>9.1} ms",
        format!("{} plans, each half expired", plans.len()),
        start.elapsed().as_secs_f64() * 1e3
    );
    megabytes("heap of those, with every list of binlogs", HEAP.current_usage() - heap_before);
    Ok(())
}

fn megabytes(name: &str, bytes: usize) {
    println!("{name:<44}{:>9.1} MB", bytes as f64 / 1e6);
}

fn bytes_in(folder: &Path) -> Result<usize> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.metadata()?.len() as usize)).sum()
}

/// Prints the median times, and returns the last result.
fn time<T>(name: &str, mut work: impl FnMut() -> ebbstore::Result<T>) -> Result<T> {
    let (mut elapsed, mut computed, mut last) = (Vec::new(), Vec::new(), None);
    for _ in 0..RUNS {
        drop(last.take());
        let (start, cpu_before) = (Instant::now(), cpu_time());
        last = Some(black_box(work()?));
        elapsed.push(start.elapsed());
        computed.push(cpu_time().saturating_sub(cpu_before));
    }
    let [elapsed, computed] = [elapsed, computed].map(|mut times| {
        times.sort();
        times[RUNS / 2].as_secs_f64() * 1e3
    });
    println!("{name:<44}{elapsed:>9.1} ms{computed:>9.1} ms of CPU");
    Ok(last.ok_or("no run was made")?)
}

/// Of all threads, those that have ended too, to the hundredth of a second. Zero except on Linux.
fn cpu_time() -> Duration {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let after_name = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let user_and_system = after_name.skip(11).take(2).filter_map(|ticks| ticks.parse::<u64>().ok());
    Duration::from_millis(10 * user_and_system.sum::<u64>())
}
