//! The values of a filter's placeholders.

use ebbstore::{Filter, Value};
use serde_json::Value as Json;

use crate::cli::failure::{Failure, Result};

#[derive(clap::Args)]
pub struct ParamArgs {
    /// Fill {NAME} in --filter with a JSON value or list, or any other text as a string; may be repeated
    #[arg(long, value_name = "NAME=VALUE", requires = "filter", value_parser = parse_pair)]
    param: Vec<(String, String)>,
}

impl ParamArgs {
    pub fn filter(&self, text: &str) -> Result<Filter> {
        self.param.iter().try_fold(Filter::parse(text)?, |filter, (name, text)| {
            let unfit =
                || Failure::usage(format!("--param {name}: a list holds only plain values"));
            Ok(match serde_json::from_str(text) {
                Ok(Json::Array(items)) => {
                    let values = items.iter().map(scalar).collect::<Option<Vec<_>>>();
                    filter.with_list(name, values.ok_or_else(unfit)?)?
                }
                json => {
                    let value = json.ok().as_ref().and_then(scalar);
                    filter.with_value(name, value.unwrap_or_else(|| text.as_str().into()))?
                }
            })
        })
    }
}

fn scalar(json: &Json) -> Option<Value> {
    match json {
        Json::Bool(value) => Some((*value).into()),
        Json::Number(number) => {
            number.as_i64().map(Value::Int).or(number.as_f64().map(Value::Float))
        }
        Json::String(text) => Some(text.as_str().into()),
        _ => None,
    }
}

pub fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.trim().is_empty());
    let pair = pair.ok_or("write a name, = and a value")?;
    Ok((pair.0.trim().to_owned(), pair.1.to_owned()))
}
