//! Tests through the public API and the command line, in one binary so that they link once.

mod alter;
mod binlog;
#[cfg(feature = "cli")]
mod cli;
mod expiry;
#[cfg(feature = "cli")]
mod milvus;
mod model;
mod simulation;
mod compaction;
mod concurrency;
mod history;
mod log;
mod maintenance;
mod processes;
mod queries;
mod support;
mod writes;
mod spec;
