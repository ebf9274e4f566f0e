//! Runs the real binary in a scratch folder.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value as Json;
use tempfile::TempDir;

pub struct Shell(TempDir);

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Shell {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// `line` is split at spaces, except within single quotes.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ebbstore"));
        for (position, part) in line.split('\'').enumerate() {
            match position % 2 {
                0 => command.args(part.split(' ').filter(|word| !word.is_empty())),
                _ => command.arg(part),
            };
        }
        command.current_dir(&self.0).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        self.pipe("", line)
    }

    pub fn pipe(&self, stdin: impl AsRef<[u8]>, line: &str) -> Ran {
        let mut child = self.command(line).stdin(Stdio::piped()).spawn().unwrap();
        // A command that fails early closes the pipe.
        let _ = child.stdin.take().unwrap().write_all(stdin.as_ref());
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// The stdout of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.run(line).exits(0).stdout
    }

    /// The stdout of a command that must print one JSON value.
    #[track_caller]
    pub fn json(&self, line: &str) -> Json {
        serde_json::from_str(&self.ok(line)).unwrap()
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }

    /// Asserts that stderr has these words.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "{words:?} is not in: {}", self.stderr);
        self
    }
}

/// The ids that a `query` or `search` prints.
#[track_caller]
pub fn ids(shell: &Shell, line: &str) -> Vec<i64> {
    let csv = shell.ok(&format!("{line} --fields id --format csv"));
    csv.lines().skip(1).map(|row| row.split(',').next().unwrap().parse().unwrap()).collect()
}

/// A shell with the collection `c`, which has the unflushed rows of `rows.csv`: ids 1 to 3.
pub fn three_rows() -> Shell {
    let shell = Shell::new();
    shell.write("rows.csv", "id,label\n3,c\n1,a\n2,b\n");
    shell.ok("create c --like rows.csv --key id");
    shell.ok("insert c rows.csv");
    shell
}
