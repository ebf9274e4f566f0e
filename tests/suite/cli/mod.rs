//! The `ebbstore` binary, run as a user runs it.

mod altering;
mod expiry;
mod reading;
pub mod shell;
mod usage;
mod writing;
