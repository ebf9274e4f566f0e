//! `ebbstore completions`

use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;
use crate::cli::failure::Result;
use crate::cli::terminal::print;

const EXAMPLES: &str = "\
Examples:
  ebbstore completions bash > ~/.local/share/bash-completion/completions/ebbstore
  ebbstore completions fish > ~/.config/fish/completions/ebbstore.fish";

/// Print the script that completes this command in a shell
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    pub fn run(self) -> Result {
        // The generator panics if a write fails, so it gets a buffer.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "ebbstore", &mut script);
        print(String::from_utf8_lossy(&script).trim_end())
    }
}
