//! A file for each command, with its `Args` and their `run`.

mod compact;
mod completions;
mod create;
mod delete;
mod flush;
mod insert;
mod query;

use crate::context::Context;
use crate::failure::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    Create(create::Args),
    Insert(insert::Args),
    Delete(delete::Args),
    Flush(flush::Args),
    Query(query::Args),
    Compact(compact::Args),
    Completions(completions::Args),
}

impl Command {
    pub fn run(self, context: &Context) -> Result {
        match self {
            Self::Create(args) => args.run(context),
            Self::Insert(args) => args.run(context),
            Self::Delete(args) => args.run(context),
            Self::Flush(args) => args.run(context),
            Self::Query(args) => args.run(context),
            Self::Compact(args) => args.run(context),
            Self::Completions(args) => args.run(),
        }
    }
}
