//! Opening, planning and committing with the metadata of 10,000 and of 100,000 segments.
//!
//! One real segment of 100,000 rows is written, and its entry in the manifest is repeated under new
//! ids. The copies have no files, and nothing here reads one.

use std::error::Error;
use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ebbstore::arrow::array::{
    ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use ebbstore::compaction::Policy;
use ebbstore::segment::SegmentInfo;
use ebbstore::{Collection, DataType, Field, Filter, ManualClock, Options, Schema};
use peak_alloc::PeakAlloc;
use prost::encoding::{bytes, int64};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const ROWS: i64 = 100_000;
const START: i64 = 1_767_139_200_000_000;
const DAY: i64 = 86_400_000_000;
const RUNS: usize = 3;

// From the format's specification.
const ENVELOPE_BYTES: usize = 12;
const MANIFEST_CATALOG: u32 = 1;
const MANIFEST_SEGMENTS: u32 = 2;
const CATALOG_NEXT_ID: u32 = 9;
const SEGMENT_ID: u32 = 1;

fn main() -> Result {
    // `cargo test` runs it too, without this argument.
    let is_timed = std::env::args().any(|argument| argument == "--bench");
    let sizes: &[i64] = if is_timed { &[10_000, 100_000] } else { &[100] };
    sizes.iter().try_for_each(|&segments| measure(segments))
}

fn at(micros: i64) -> Options {
    Options::default().clock(Arc::new(ManualClock::new(micros)))
}

fn measure(segments: i64) -> Result {
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let template = write_one_segment(folder)?;
    let manifest_bytes = repeat_in_manifest(folder, &template, segments)?;
    println!("\n{segments} segments, {} binlogs each", template.logs().len());
    println!("{:<44}{:>9.1} MB", "manifest", manifest_bytes as f64 / 1e6);

    let heap_before = HEAP.current_usage();
    let reader = at(START).open_read_only(folder)?;
    println!(
        "{:<44}{:>9.1} MB",
        "heap of a handle",
        (HEAP.current_usage() - heap_before) as f64 / 1e6
    );
    time("open read-only", || at(START).open_read_only(folder))?;
    time("open for writing", || at(START).open(folder))?;
    let snapshot = reader.snapshot()?;
    time("snapshot", || reader.snapshot())?;
    time("get, of a key outside every range", || snapshot.get(-1))?;
    time("count, settled by bounds", || {
        snapshot.query().filter(Filter::field("id").lt(0)).count()
    })?;
    time("a count for each segment, likewise", || {
        let query = snapshot.query().filter(Filter::field("id").lt(0));
        let count = |id| query.clone().segments([id]).count();
        snapshot.segments().iter().map(|segment| count(segment.id())).sum::<ebbstore::Result<u64>>()
    })?;
    drop((reader, snapshot));

    let full = Policy::default().max_segment_bytes(template.memory_bytes());
    for (case, options) in [
        ("nothing due", at(START).policy(full.clone())),
        ("all too small", at(START)),
        ("each half expired", at(START + DAY).policy(full.clone())),
    ] {
        let writer = options.open(folder)?;
        let plans = time(&format!("plan, {case}"), || writer.compaction().plan())?;
        println!("{:<44}{:>9}", "  plans", plans.len());
    }

    let writer = at(START).policy(full.level_zero_idle(Duration::ZERO)).open(folder)?;
    let mut names = (0..).map(|number| format!("p{number}"));
    time("commit", || writer.create_partition(&names.next().unwrap_or_default()))?;
    writer.delete(&Int64Array::from(vec![1]))?;
    writer.flush()?;
    let plans = time("plan, a delete that may hit all", || writer.compaction().plan())?;
    println!("{:<44}{:>9}", "  inputs", plans.iter().flat_map(|plan| plan.inputs()).count());
    Ok(())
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

/// Of all threads. It holds steady on a busy machine. Zero except on Linux.
fn cpu_time() -> Duration {
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    let nanoseconds = threads.filter_map(|thread| {
        let counters = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        counters.split(' ').next()?.parse::<u64>().ok()
    });
    Duration::from_nanos(nanoseconds.sum())
}

/// The rows expire evenly over two days.
fn write_one_segment(folder: &Path) -> Result<SegmentInfo> {
    let schema = Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("user", DataType::Int64))
        .field(Field::new("kind", DataType::VarChar))
        .field(Field::new("amount", DataType::Double))
        .field(Field::new("expires", DataType::Timestamptz))
        .ttl_field("expires");
    let expires = (1..=ROWS).map(|row| START + row * (2 * DAY / ROWS));
    let columns: [(_, ArrayRef); 5] = [
        ("id", Arc::new(Int64Array::from_iter_values((0..ROWS).map(|row| row * 100_003)))),
        (
            "user",
            Arc::new(Int64Array::from_iter_values((0..ROWS).map(|row| row * 7919 % 1_000_003))),
        ),
        (
            "kind",
            Arc::new(StringArray::from_iter_values(
                (0..ROWS).map(|row| format!("kind-{}", row % 50)),
            )),
        ),
        ("amount", Arc::new(Float64Array::from_iter_values((0..ROWS).map(|row| row as f64 / 7.0)))),
        (
            "expires",
            Arc::new(TimestampMicrosecondArray::from_iter_values(expires).with_timezone("UTC")),
        ),
    ];
    let collection: Collection = at(START).create(folder, &schema.build()?)?;
    collection.insert(&RecordBatch::try_from_iter(columns)?)?;
    collection.flush()?;
    Ok(collection.segments().pop().ok_or("nothing was flushed")?)
}

/// In protobuf a later field overrides an earlier one, so it is enough to append.
fn repeat_in_manifest(folder: &Path, template: &SegmentInfo, segments: i64) -> Result<usize> {
    let names = fs::read_dir(folder.join("manifest"))?.map(|entry| Ok(entry?.path()));
    let newest = names.collect::<Result<Vec<_>>>()?.into_iter().max().ok_or("no manifest")?;
    let (mut manifest, entry) = (fs::read(&newest)?, template.to_bytes().split_off(ENVELOPE_BYTES));
    let next_id = template.id() + segments;
    for id in template.id() + 1..next_id {
        let mut copy = entry.clone();
        int64::encode(SEGMENT_ID, &id, &mut copy);
        bytes::encode(MANIFEST_SEGMENTS, &copy, &mut manifest);
    }
    let mut catalog = Vec::new();
    int64::encode(CATALOG_NEXT_ID, &next_id, &mut catalog);
    bytes::encode(MANIFEST_CATALOG, &catalog, &mut manifest);
    let checksum = crc32fast::hash(&manifest[ENVELOPE_BYTES..]).to_le_bytes();
    manifest[ENVELOPE_BYTES - checksum.len()..ENVELOPE_BYTES].copy_from_slice(&checksum);
    fs::write(newest, &manifest)?;
    Ok(manifest.len())
}
