//! How the process gets its memory, and keeping it within `--memory`.

use ebbstore::Options;

/// Without these, mimalloc holds up to three times its heap.
const FRUGAL: [(&str, &str); 2] = [("MIMALLOC_ALLOW_THP", "0"), ("MIMALLOC_PURGE_DELAY", "0")];

/// The options of a command that was given `--memory`, or not.
pub fn bounded(options: Options, memory: Option<u64>) -> Options {
    let Some(bytes) = memory else { return options };
    // The last eighth is for reading the input.
    options.memory_budget(bytes / 4 * 3).cache_bytes(bytes / 8)
}

/// For work that fills most of its memory only once. Huge pages save it about a tenth of its time at
/// best. But they are what a virtual machine hands back to its host, and getting them again can
/// double that time.
pub fn avoid_huge_pages() {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::thread::disable_transparent_huge_pages(true) {
        tracing::debug!(%error, "huge pages stay in use");
    }
}

/// Starts the same command again in this process, with a frugal allocator, unless it has one.
///
/// The allocator reads its settings from the environment before `main`, and has no safe way to
/// change them later. If the restart fails, the command goes on as it is.
pub fn restart_frugally() {
    #[cfg(unix)]
    if FRUGAL.iter().any(|(name, _)| std::env::var_os(name).is_none())
        && let Ok(program) = std::env::current_exe()
        && let Some(name) = std::env::args_os().next()
    {
        use std::os::unix::process::CommandExt;
        let mut command = std::process::Command::new(program);
        // Python finds its virtual environment by the name that it was started under.
        let error = command.arg0(name).args(std::env::args_os().skip(1)).envs(FRUGAL).exec();
        tracing::warn!(%error, "the process may take more memory than was asked");
    }
}
