//! `ebbstore executor`

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::cli::failure::Result;

const EXAMPLES: &str = "\
Examples:
  ebbstore executor
  ebbstore executor --scheduler scheduler.example.com:50050 --bind 0.0.0.0 --advertise a.example.com";

/// Serve as a Ballista executor, which runs a scheduler's tasks
///
/// Needs the feature `ballista`. It opens collections with the credentials in its own environment.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The scheduler to work for
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050")]
    scheduler: String,

    /// The address to listen on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,

    /// The port that serves results; 0 takes any free one
    #[arg(long, default_value_t = 0)]
    port: u16,

    /// The port that takes tasks; 0 takes any free one
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    task_port: u16,

    /// The name by which others reach it, if not the address it listens on
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,

    /// How many partitions to work on at once [default: the number of cores]
    #[arg(long, value_name = "N")]
    slots: Option<NonZeroUsize>,

    /// Where the results of tasks are kept [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    work_dir: Option<PathBuf>,
}

impl Args {
    #[cfg(feature = "ballista")]
    pub fn run(self) -> Result {
        use ebbstore::ballista::{Cluster, Executor};

        let mut executor = Executor::new(Cluster::new(&self.scheduler)?);
        executor = executor.bind(self.bind).ports(self.port, self.task_port);
        executor = self.advertise.into_iter().fold(executor, Executor::advertise);
        executor = self.slots.into_iter().fold(executor, Executor::slots);
        executor = self.work_dir.into_iter().fold(executor, Executor::work_folder);
        let on_ready =
            |address| crate::cli::terminal::note(format!("The executor is ready at {address}"));
        Ok(tokio::runtime::Runtime::new()?.block_on(executor.serve(on_ready))?)
    }

    #[cfg(not(feature = "ballista"))]
    pub fn run(self) -> Result {
        Err(crate::cli::failure::Failure::lacks_feature("ballista"))
    }
}
