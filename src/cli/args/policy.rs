//! The thresholds at which segments fall due.

use std::time::Duration;

use ebbstore::compaction::Policy;

use super::{parse_size, parse_span};
use crate::cli::context::Context;

#[derive(clap::Args)]
#[command(next_help_heading = "Policy, for this run only")]
pub struct PolicyArgs {
    /// The share of expired rows that makes a segment due, in steps of 0.2 [default: 0.2]
    #[arg(long, value_name = "RATIO", value_parser = parse_ratio)]
    expired_ratio: Option<f64>,

    /// The share of deleted rows that makes a segment due [default: 0.2]
    #[arg(long, value_name = "RATIO", value_parser = parse_ratio)]
    deleted_ratio: Option<f64>,

    /// The most that a segment's rows may take in memory [default: 512MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_segment_size: Option<u64>,

    /// How many segments under half that size a partition and shard may have [default: 10]
    #[arg(long, value_name = "N")]
    max_small_segments: Option<usize>,

    /// How long flushed deletes wait before they move to their segments [default: 10m]
    #[arg(long, value_name = "SPAN", value_parser = parse_span)]
    l0_idle: Option<Duration>,
}

impl PolicyArgs {
    pub fn policy(&self, context: &Context) -> Policy {
        let mut policy = context.policy();
        policy = self.expired_ratio.into_iter().fold(policy, Policy::expired_ratio);
        policy = self.deleted_ratio.into_iter().fold(policy, Policy::deleted_ratio);
        policy = self.max_segment_size.into_iter().fold(policy, Policy::max_segment_bytes);
        policy = self.max_small_segments.into_iter().fold(policy, Policy::max_small_segments);
        self.l0_idle.into_iter().fold(policy, Policy::level_zero_idle)
    }
}

fn parse_ratio(text: &str) -> Result<f64, &'static str> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or("a ratio is a number from 0 to 1")
}
