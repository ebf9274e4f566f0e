//! The peak anonymous memory of the command under `--memory`, with text keys in no order. It fails
//! if that is more than the budget plus a quarter, or plus 32 MiB if that is more. Linux only.

#[path = "workload/harness.rs"]
mod harness;

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};

fn main() {
    harness::run_named(&[("48", || measure(48, 1_200_000)), ("256", || measure(256, 4_000_000))]);
}

fn measure(budget_mib: u64, rows: u64) -> Value {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let files = ["a.csv", "b.csv", "c.csv", "d.csv"];
    for (seed, name) in (0..).zip(files) {
        write_rows(&folder.path().join(name), seed, rows / 4);
    }
    let run = |line: &str| peak_mib(folder.path(), line);
    let (files, memory) = (files.join(" "), format!("--memory {budget_mib}MiB"));
    run("create small --like a.csv --key id");
    let insert = run(&format!("insert small {files} {memory}"));
    // The worst input of a compaction has the chunks of a writer with more memory.
    run("create large --like a.csv --key id");
    run(&format!("insert large {files}"));
    let compact = run(&format!("compact large --force {memory}"));

    let limit = budget_mib + (budget_mib / 4).max(32);
    let found = json!({"limit_mib": limit, "insert_mib": insert, "compact_mib": compact});
    assert!(insert.max(compact) <= limit, "over the limit: {found}");
    found
}

fn write_rows(file: &Path, seed: u64, rows: u64) {
    let mut out = BufWriter::new(std::fs::File::create(file).unwrap());
    let mut rng = fastrand::Rng::with_seed(seed);
    writeln!(out, "id,text").unwrap();
    for _ in 0..rows {
        let (key, text) = (rng.u128(..), rng.u128(..));
        writeln!(out, "user-{key:032x},t{text:032x}{text:032x}").unwrap();
    }
}

/// Samples `RssAnon` every millisecond while the command runs.
fn peak_mib(folder: &Path, line: &str) -> u64 {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebbstore"));
    command.args(line.split(' ')).current_dir(folder).stdout(Stdio::null()).stderr(Stdio::null());
    let (mut child, mut peak_kib) = (command.spawn().unwrap(), 0);
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
        peak_kib = peak_kib.max(kib.map_or(0, |kib| kib.trim().parse::<u64>().unwrap()));
        std::thread::sleep(Duration::from_millis(1));
    }
    assert!(child.wait().unwrap().success(), "`{line}` failed");
    peak_kib.div_ceil(1024)
}
