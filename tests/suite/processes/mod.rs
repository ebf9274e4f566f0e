//! Tests with more than one process. A child is this test binary, running one ignored test.

mod follower;
#[cfg(unix)]
mod forked;
mod killed;
#[cfg(target_os = "linux")]
mod memory;
mod soak;
mod stopped;

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

const FOLDER: &str = "EBBSTORE_CHILD_FOLDER";
/// Sets a child's own lines apart from the test harness's.
const PREFIX: &str = "child: ";

struct Child {
    process: std::process::Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Child {
    fn spawn(test: &str, folder: &Path) -> Self {
        let (process, lines) = Self::start(test, folder);
        Self { process, lines }
    }

    fn start(test: &str, folder: &Path) -> (std::process::Child, Lines<BufReader<ChildStdout>>) {
        let mut process = Command::new(std::env::current_exe().unwrap())
            .args(["--ignored", "--exact", "--nocapture", test])
            .env(FOLDER, folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        (process, lines)
    }

    fn tell(&mut self, line: &str) {
        writeln!(self.process.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    /// The next thing that it said, or `None` once it has ended.
    fn hear(&mut self) -> Option<String> {
        self.lines.find_map(|line| Some(line.unwrap().split_once(PREFIX)?.1.to_owned()))
    }

    /// Sends SIGKILL, and waits.
    fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The folder to work in, if this process is a child.
fn child_folder() -> Option<PathBuf> {
    std::env::var_os(FOLDER).map(PathBuf::from)
}

/// One write, so that a kill cannot cut the line.
fn say(line: impl std::fmt::Display) {
    std::io::stdout().write_all(format!("{PREFIX}{line}\n").as_bytes()).unwrap();
}
