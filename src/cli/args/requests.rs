//! How long requests to an object store go on.

use std::path::Path;
use std::time::Duration;

use ebbstore::Location;

use super::parse_span;
use crate::cli::failure::Result;

#[derive(Clone, Copy, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Object storage")]
pub struct RequestArgs {
    /// Repeat a request that fails or times out this often [default: 5]
    #[arg(long, global = true, value_name = "COUNT", hide = IS_HIDDEN)]
    retries: Option<usize>,

    /// Go on for this long while the service asks to slow down [default: 2m, or 0s with --retries]
    #[arg(long, global = true, value_name = "SPAN", value_parser = parse_span, hide = IS_HIDDEN)]
    back_off_for: Option<Duration>,

    /// Give each attempt at a request this long [default: 1m]
    #[arg(long, global = true, value_name = "SPAN", value_parser = parse_timeout, hide = IS_HIDDEN)]
    request_timeout: Option<Duration>,
}

const IS_HIDDEN: bool = !cfg!(feature = "object-store");

impl RequestArgs {
    pub fn are_given(&self) -> bool {
        *self != Self::default()
    }

    /// A folder, or a URL with these settings over those of the environment.
    pub fn location(&self, name: &Path) -> Result<Location> {
        #[cfg(feature = "object-store")]
        if let Some(url) = name.to_str().filter(|name| self.are_given() && name.contains("://")) {
            use ebbstore::storage::ObjectOptions;
            let mut options = ObjectOptions::from_env()?;
            options = self.retries.into_iter().fold(options, ObjectOptions::retries);
            options = self.back_off_for.into_iter().fold(options, ObjectOptions::back_off_for);
            options = self.request_timeout.into_iter().fold(options, ObjectOptions::timeout);
            return Ok(Location::storage(options.open(url)?));
        }
        Ok(name.into())
    }
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    Some(parse_span(text)?).filter(|span| !span.is_zero()).ok_or("it must be above zero".into())
}
