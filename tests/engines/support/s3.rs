//! An S3 server of the test's own. Every client gets its endpoint and static credentials.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;

use ebbstore::Location;
use ebbstore::storage::{ObjectOptions, Storage};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Process, ebbstore};

pub const URL: &str = "s3://bucket/data/events";
pub const KEY_ID: &str = "first-key-id";
pub const SECRET: &str = "not-a-real-secret";
pub const TOKEN: &str = "not-a-real-token";

pub struct S3 {
    process: Mutex<Process>,
    pub endpoint: String,
}

/// What the server does to some requests. An empty pattern matches all.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Fault {
    pub action: &'static str,
    pub method: &'static str,
    pub path: &'static str,
    pub key_id: &'static str,
    pub skip: u32,
    pub times: u32,
}

pub fn once(action: &'static str, method: &'static str, path: &'static str) -> Fault {
    Fault { action, method, path, key_id: "", skip: 0, times: 1 }
}

pub fn always(action: &'static str, method: &'static str, path: &'static str) -> Fault {
    Fault { times: u32::MAX, ..once(action, method, path) }
}

/// The server writes one line for each command, so no buffered byte is lost.
fn next_line(process: &mut Process) -> Value {
    let mut line = String::new();
    BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    serde_json::from_str(&line).expect("the S3 server needs moto: run .ci/engines")
}

impl S3 {
    pub fn start() -> Self {
        let python = std::env::var_os("EBBSTORE_TEST_PYTHON").unwrap_or("python3".into());
        let mut command = Command::new(python);
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/engines/support/s3_server.py"));
        let mut process =
            Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let endpoint = format!("http://127.0.0.1:{}", next_line(&mut process));
        Self { process: Mutex::new(process), endpoint }
    }

    fn ask<T: serde::de::DeserializeOwned>(&self, name: &str, argument: Value) -> T {
        let mut process = self.process.lock();
        writeln!(process.0.stdin.as_mut().unwrap(), "{}", json!([name, argument])).unwrap();
        serde_json::from_value(next_line(&mut process)).unwrap()
    }

    pub fn inject(&self, fault: Fault) {
        self.ask("fault", json!(fault))
    }

    /// Waits until a request has met the latest fault.
    pub fn await_fault(&self) {
        assert!(self.has_met_fault(1), "no request met the fault");
    }

    /// Waits until so many requests have met the latest fault. False if that takes minutes.
    pub fn has_met_fault(&self, requests: u32) -> bool {
        self.ask("await_fault", json!(requests))
    }

    /// Ends all faults, lets held requests go and listens again. Returns how many requests met one.
    pub fn heal(&self) -> u32 {
        self.ask("heal", Value::Null)
    }

    /// `METHOD path status` for each request since the last call.
    pub fn requests(&self) -> Vec<String> {
        self.ask("requests", Value::Null)
    }

    pub fn keys(&self, containing: &str) -> Vec<String> {
        let keys: Vec<String> = self.ask("keys", Value::Null);
        keys.into_iter().filter(|key| key.contains(containing)).collect()
    }

    /// Makes every object this much older.
    pub fn age(&self, seconds: u32) {
        self.ask("age", json!(seconds))
    }

    fn settings<'a>(&'a self, key_id: &'a str) -> [(&'static str, &'a str); 5] {
        [
            ("AWS_ENDPOINT", &self.endpoint),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", key_id),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("AWS_SESSION_TOKEN", TOKEN),
        ]
    }

    pub fn options(&self, key_id: &str) -> ObjectOptions {
        let options = ObjectOptions::default().retries(1);
        self.settings(key_id)
            .into_iter()
            .fold(options, |options, (name, value)| options.set(name, value))
    }

    /// A new client, as another machine would have.
    pub fn storage(&self) -> Arc<dyn Storage> {
        self.options(KEY_ID).open(URL).unwrap()
    }

    pub fn location(&self) -> Location {
        Location::storage(self.storage())
    }

    pub fn ebbstore(&self, key_id: &str) -> Command {
        let mut command = ebbstore();
        command.envs(self.settings(key_id));
        command
    }
}
