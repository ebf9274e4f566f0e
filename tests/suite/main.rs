//! Tests through the public API and the command line, in one binary so that they link once.

mod binlog;
#[cfg(feature = "cli")]
mod cli;
mod expiry;
mod model;
mod simulation;
mod support;
