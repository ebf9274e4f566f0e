//! The `ebbstore` binary, run as a user runs it.

pub mod shell;
mod writing;
