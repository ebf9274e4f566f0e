//! What counts as a finding: a panic that escapes, an abort, or passing a limit on the heap.

use std::alloc::System;
use std::backtrace::Backtrace;
use std::panic::{AssertUnwindSafe, catch_unwind, set_hook};
use std::path::Path;
use std::sync::Mutex;
use std::{fs, process};

use cap::Cap;

pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

/// libFuzzer's own limit on allocations works only under a sanitizer.
#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

static LAST_PANIC: Mutex<String> = Mutex::new(String::new());

/// Readies the process, and puts the starting inputs where `cargo fuzz run` looks for a corpus.
pub fn start(target: &str, heap_limit: usize, seeds: impl FnOnce() -> Vec<Vec<u8>>) {
    // One thread makes the coverage of an input the same each time.
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for seed in seeds() {
        fs::write(corpus.join(format!("seed-{:08x}", crc32fast::hash(&seed))), seed).unwrap();
    }
    HEAP.set_limit(heap_limit).unwrap();
    // libFuzzer's hook aborts at once, even on a panic of Arrow's that the crate makes an error of.
    set_hook(Box::new(|panic| {
        *LAST_PANIC.lock().unwrap() = format!("{panic}\n{}", Backtrace::capture());
    }));
}

/// Runs one input.
pub fn run<T>(input: impl FnOnce() -> T) {
    if catch_unwind(AssertUnwindSafe(input)).is_err() {
        eprintln!("{}", LAST_PANIC.lock().unwrap());
        process::abort();
    }
}
