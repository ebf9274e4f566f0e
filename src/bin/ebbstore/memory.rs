//! The allocator, and keeping it within `--memory`.

use ebbstore::Options;

/// It takes huge pages where the system offers them, and is slow to give freed ones back. Page
/// faults are otherwise a tenth of a compaction's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Without these, the process holds up to three times its heap.
const FRUGAL: [(&str, &str); 2] = [("MIMALLOC_ALLOW_THP", "0"), ("MIMALLOC_PURGE_DELAY", "0")];

/// The options of a command that was given `--memory`, or not.
pub fn bounded(options: Options, memory: Option<u64>) -> Options {
    let Some(bytes) = memory else { return options };
    // The last eighth is for reading the input.
    options.memory_budget(bytes / 4 * 3).cache_bytes(bytes / 8)
}

/// Starts the same command again in this process, with a frugal allocator, unless it has one.
///
/// The allocator reads its settings from the environment before `main`, and has no safe way to
/// change them later. If the restart fails, the command goes on as it is.
pub fn restart_frugally() {
    #[cfg(unix)]
    if FRUGAL.iter().any(|(name, _)| std::env::var_os(name).is_none())
        && let Ok(program) = std::env::current_exe()
    {
        use std::os::unix::process::CommandExt;
        let mut command = std::process::Command::new(program);
        let error = command.args(std::env::args_os().skip(1)).envs(FRUGAL).exec();
        tracing::warn!(%error, "the process may take more memory than was asked");
    }
}
