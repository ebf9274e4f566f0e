//! What the options of `update` ask for, once they have been read.

use ebbstore::arrow::array::{ArrayRef, AsArray, RecordBatch};
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::{Filter, Schema, Update, Value, WriteBatch};

use crate::cli::failure::{Failure, Result};

pub struct Change {
    pub filter: Option<Filter>,
    /// One row.
    pub values: Option<RecordBatch>,
    pub amounts: Vec<(String, Value)>,
}

impl Change {
    pub fn condition(&self) -> Filter {
        self.filter.clone().unwrap_or_else(Filter::all)
    }

    /// Gives an update the values and the amounts.
    pub fn added_to(&self, update: Update) -> Update {
        let update = self.values.iter().fold(update, Update::set);
        self.amounts.iter().fold(update, |update, (name, amount)| update.add(name, amount.clone()))
    }

    /// The change of some keys, which fails whole unless each has a row that meets the condition.
    pub fn guarded(&self, keys: &ArrayRef) -> WriteBatch {
        let (mut batch, condition) = (WriteBatch::new(), self.condition());
        let numbers = keys.as_primitive_opt::<Int64Type>().into_iter().flatten().flatten();
        let texts = keys.as_string_opt::<i32>().into_iter().flatten().flatten();
        for key in numbers.map(Value::from).chain(texts.map(Value::from)) {
            batch.require(key, &condition);
        }
        batch.update_with(&self.added_to(Update::keys(keys)));
        batch
    }

    /// For a dry run, which makes no write that could refuse them.
    pub fn check_amounts(&self, schema: &Schema) -> Result {
        self.amounts.iter().try_for_each(|(name, amount)| {
            let field = schema.field(name).filter(|field| *field != schema.key());
            let fits = field.map(|field| field.data_type().to_arrow()).is_some_and(|kind| {
                kind.is_floating() || (kind.is_integer() && matches!(amount, Value::Int(_)))
            });
            let refusal = || format!("cannot add {amount} to {name:?}, which is no field for it");
            if fits { Ok(()) } else { Err(Failure::new(refusal())) }
        })
    }
}
