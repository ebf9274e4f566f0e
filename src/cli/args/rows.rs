//! Which rows and fields a read covers.

use ebbstore::{Collection, Query};

use super::{ParamArgs, Time};
use crate::cli::context::Context;
use crate::cli::failure::Result;

#[derive(clap::Args)]
pub struct RowArgs {
    /// Only the rows that match, such as 'size > 3 and label like "a%"'
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    filter: Option<String>,

    #[command(flatten)]
    params: ParamArgs,

    /// Only these fields, in this order
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    fields: Vec<String>,

    /// Only these partitions
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    partition: Vec<String>,

    /// The rows as they were at this time; a future one previews what will be left
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    as_of: Option<Time>,
}

impl RowArgs {
    pub fn query(&self, collection: &Collection, context: &Context) -> Result<Query> {
        let snapshot = match self.as_of {
            Some(time) => time.snapshot(collection, context)?,
            None => collection.snapshot()?,
        };
        let mut query = snapshot.query();
        if let Some(filter) = &self.filter {
            query = query.filter(self.params.filter(filter)?);
        }
        if !self.fields.is_empty() {
            query = query.fields(self.fields.iter().map(|name| name.trim()));
        }
        if !self.partition.is_empty() {
            query = query.partitions(self.partition.iter().map(|name| name.trim()));
        }
        Ok(query)
    }
}
