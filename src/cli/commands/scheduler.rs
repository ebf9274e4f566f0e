//! `ebbstore scheduler`

use std::net::IpAddr;
use std::time::Duration;

use crate::cli::args::parse_span;
use crate::cli::failure::Result;

const EXAMPLES: &str = "\
Examples:
  ebbstore scheduler
  ebbstore scheduler --bind 0.0.0.0 --advertise scheduler.example.com";

/// Serve as a Ballista scheduler, for sql and compact with --cluster
///
/// Needs the feature `ballista`. Nothing is authenticated or encrypted: whoever can connect can
/// make the executors read and write whatever they have access to.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The address to listen on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,

    /// The port to listen on; 0 takes any free one
    #[arg(long, default_value_t = 50050)]
    port: u16,

    /// The name by which executors reach it, if not the address it listens on
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,

    /// Give the tasks of an executor to others once it has been silent this long [default: 30s]
    #[arg(long, value_name = "SPAN", value_parser = parse_span)]
    executor_timeout: Option<Duration>,
}

impl Args {
    #[cfg(feature = "ballista")]
    pub fn run(self) -> Result {
        use ebbstore::ballista::Scheduler;

        let mut scheduler = Scheduler::bind((self.bind, self.port).into())?;
        scheduler = self.advertise.into_iter().fold(scheduler, Scheduler::advertise);
        scheduler = self.executor_timeout.into_iter().fold(scheduler, Scheduler::executor_timeout);
        let on_ready =
            |address| crate::cli::terminal::note(format!("The scheduler is ready at {address}"));
        Ok(tokio::runtime::Runtime::new()?.block_on(scheduler.serve(on_ready))?)
    }

    #[cfg(not(feature = "ballista"))]
    pub fn run(self) -> Result {
        Err(crate::cli::failure::Failure::lacks_feature("ballista"))
    }
}
