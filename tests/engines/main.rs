//! Tests of the optional back ends, against real servers on 127.0.0.1. `.ci/engines` runs them.

mod changes;
mod cluster;
mod commands;
mod object;
mod sql;
mod support;
