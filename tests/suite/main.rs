//! Tests through the public API and the command line, in one binary so that they link once.

mod alter;
mod backlog;
mod bad_days;
mod batches;
mod binlog;
mod cancellation;
mod changes;
#[cfg(feature = "cli")]
mod cli;
mod compaction;
mod concurrency;
mod conditions;
mod conventions;
mod damage;
mod delete_where;
mod expiry;
mod field_changes;
mod format_v1;
mod format_v2;
mod format_v3;
mod grouping;
mod history;
mod hosted;
mod log;
mod maintenance;
mod merging;
mod metrics;
#[cfg(feature = "cli")]
mod milvus;
mod model;
mod orders;
mod pages;
mod patches;
mod processes;
mod queries;
mod sharing;
mod simulation;
mod spec;
mod support;
mod tenants;
mod updates;
mod versions;
mod watched;
mod writes;
