//! The `ebbstore` command.

use std::process::ExitCode;

/// It takes huge pages where the system offers them, and is slow to give freed ones back. Page
/// faults are otherwise a tenth of a compaction's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    ebbstore::cli::main(std::env::args_os()).into()
}
