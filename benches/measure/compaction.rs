//! Compaction at other sizes and shapes, and reads beside it.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread;

use ebbstore::Collection;
use serde_json::{Map, Value, json};
use tempfile::TempDir;

use crate::workload::{
    EVENTS, VECTORS, Workload, copy_folder, options, scratch, settle, warm_memory,
};
use crate::{HEAP, median_of, quantile, round, timed};

const MIB: f64 = (1 << 20) as f64;
const RUNS: usize = 3;

/// Forced compactions of copies of one workload.
struct Trial {
    loaded: TempDir,
    segments: usize,
    stored_bytes: u64,
    compacted: Option<TempDir>,
    seconds: Vec<f64>,
    peak_heap: usize,
    bytes_out: u64,
}

impl Trial {
    fn new(workload: Workload) -> Self {
        let loaded = scratch();
        let all = workload.load(loaded.path()).segments();
        let stored_bytes = all.iter().map(|info| info.stored_bytes()).sum();
        let segments = all.iter().filter(|info| info.num_of_rows() > 0).count();
        Self {
            loaded,
            segments,
            stored_bytes,
            compacted: None,
            seconds: vec![],
            peak_heap: 0,
            bytes_out: 0,
        }
    }

    fn run(&mut self) {
        drop(self.compacted.take());
        let folder = self.compacted.insert(scratch()).path();
        copy_folder(self.loaded.path(), folder);
        warm_memory(self.stored_bytes as usize + (1 << 29));
        let idle = HEAP.current_usage();
        HEAP.reset_peak_usage();
        self.seconds.push(timed(|| {
            let collection = options().open(folder).unwrap();
            self.bytes_out = collection.compaction().force().run().unwrap().report.bytes_out;
        }));
        self.peak_heap = self.peak_heap.max(HEAP.peak_usage() - idle);
    }

    fn figures(&self) -> Value {
        json!({
            "seconds": quantile(self.seconds.clone(), 0.5),
            "seconds to write as many bytes": median_of(RUNS, || write_and_sync(self.bytes_out)),
            "peak heap MiB": round(self.peak_heap as f64 / MIB),
            "segments": self.segments,
        })
    }
}

fn write_and_sync(bytes: u64) -> f64 {
    let (folder, block) = (scratch(), vec![1; 8 << 20]);
    settle();
    warm_memory(bytes as usize);
    timed(|| {
        let mut file = File::create(folder.path().join("bytes")).unwrap();
        for at in (0..bytes as usize).step_by(block.len()) {
            file.write_all(&block[..block.len().min(bytes as usize - at)]).unwrap();
        }
        file.sync_data().unwrap();
    })
}

/// The shapes that break merge code.
pub fn shapes() -> Value {
    let shapes = [
        ("vectors", VECTORS),
        ("1536 dimensions", Workload { rows: 83_333, dimension: Some(1536), ..VECTORS }),
        ("disjoint keys", Workload { is_disjoint: true, ..VECTORS }),
        ("events", EVENTS),
        ("varchar keys", Workload { has_text_keys: true, ..EVENTS }),
        ("varchar keys, grouped", Workload { has_text_keys: true, is_grouped: true, ..EVENTS }),
        ("1000 tiny segments", Workload { rows: 100_000, segments: 1000, ..VECTORS }),
    ];
    let measure = |(name, workload): (&str, _)| {
        let mut trial = Trial::new(workload);
        (0..RUNS).for_each(|_| trial.run());
        (name.into(), trial.figures())
    };
    Map::from_iter(shapes.map(measure)).into()
}

/// Compaction at once and ten times the size, and a new process's first read after it.
pub fn scale(workload: Workload) -> Value {
    let mut trials = [1, 10].map(|factor| (factor, Trial::new(workload.times(factor))));
    // The sizes take turns, so that a slow spell of the machine falls on both.
    (0..RUNS).for_each(|_| trials.iter_mut().for_each(|(_, trial)| trial.run()));
    let at = |(factor, trial): (i64, Trial)| {
        let (mut figures, folder) = (trial.figures(), trial.compacted.unwrap());
        let snapshot = options().open_read_only(&folder).unwrap().snapshot().unwrap();
        let middle = workload.rows * factor / 2;
        let key = (middle..).find(|&key| snapshot.get(key).unwrap().is_some()).unwrap().to_string();
        let process = |job: &str, rest: &[&str]| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.arg(job).arg(folder.path()).args(rest);
            median_of(3, || timed(|| assert!(command.status().unwrap().success())))
        };
        figures["open and get, seconds"] = json!(process("get", &[&key]));
        figures["open and scan, seconds"] = json!(process("scan", &[]));
        (format!("{factor}x"), figures)
    };
    Map::from_iter(trials.map(at)).into()
}

pub fn open_and_get(folder: &Path, key: i64) {
    let snapshot = options().open_read_only(folder).unwrap().snapshot().unwrap();
    assert!(snapshot.get(key).unwrap().is_some());
}

pub fn open_and_scan(folder: &Path) {
    let snapshot = options().open_read_only(folder).unwrap().snapshot().unwrap();
    let rows: usize = snapshot.query().scan().unwrap().map(|batch| batch.unwrap().num_rows()).sum();
    assert!(rows > 0);
}

/// Gets of random keys from one thread, at rest and during a forced compaction of `vectors`.
pub fn read_latency() -> Value {
    let folder = scratch();
    let collection = VECTORS.load(folder.path());
    let mut rng = fastrand::Rng::with_seed(1);
    let mut get = |collection: &Collection| {
        let key = rng.i64(0..VECTORS.rows);
        1e6 * timed(|| collection.snapshot().unwrap().get(key).unwrap())
    };
    let mut sample = |count| (0..count).map(|_| get(&collection)).collect::<Vec<_>>();
    sample(10_000);
    let at_rest = sample(100_000);
    let mut beside = Vec::new();
    thread::scope(|scope| {
        let compaction = scope.spawn(|| collection.compaction().force().run().unwrap());
        while !compaction.is_finished() {
            beside.extend(sample(100));
        }
    });
    let summary = |micros: Vec<f64>| {
        let at = |share| quantile(micros.clone(), share);
        json!({ "median": at(0.5), "99th": at(0.99), "worst": at(1.0), "gets": micros.len() })
    };
    json!({ "microseconds at rest": summary(at_rest), "during compaction": summary(beside) })
}
