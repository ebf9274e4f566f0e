//! Small arguments, in the plain forms that the Python half gives them.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, Int64Array, StringArray};
use ebbstore::storage::ObjectOptions;
use ebbstore::{Error, ErrorKind, Filter, Location, Options, Result, Value};
use pyo3::prelude::*;

pub fn invalid(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

#[derive(Clone, FromPyObject)]
pub enum Scalar {
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    /// Microseconds, in a tuple to set them apart.
    Time((i64,)),
}

impl From<Scalar> for Value {
    fn from(scalar: Scalar) -> Self {
        match scalar {
            Scalar::Bool(value) => value.into(),
            Scalar::Int(value) => value.into(),
            Scalar::Float(value) => value.into(),
            Scalar::Text(value) => value.into(),
            Scalar::Time((micros,)) => Self::Timestamptz(micros),
        }
    }
}

/// A filter's text, and the values and lists for its placeholders.
#[derive(FromPyObject)]
pub struct FilterText(String, HashMap<String, Scalar>, HashMap<String, Vec<Scalar>>);

impl FilterText {
    pub fn parse(self) -> Result<Filter> {
        let Self(text, values, lists) = self;
        let filter = Filter::parse(&text)?;
        let filter = values.into_iter().try_fold(filter, |f, (name, v)| f.with_value(&name, v))?;
        lists.into_iter().try_fold(filter, |filter, (name, list)| filter.with_list(&name, list))
    }
}

#[derive(FromPyObject)]
pub enum Keys {
    Ints(Vec<i64>),
    Texts(Vec<String>),
}

impl Keys {
    pub fn into_array(self) -> ArrayRef {
        match self {
            Self::Ints(keys) => Arc::new(Int64Array::from(keys)),
            Self::Texts(keys) => Arc::new(StringArray::from(keys)),
        }
    }
}

/// The rows that a write is for.
#[derive(FromPyObject)]
pub enum Target {
    Matching(FilterText),
    Keys(Keys),
}

/// A folder, or a URL with settings that come before those of the environment.
#[derive(FromPyObject)]
pub struct Place(PathBuf, HashMap<String, String>);

impl Place {
    pub fn locate(self) -> Result<Location> {
        let Self(name, settings) = self;
        let Some(url) = name.to_str().filter(|_| !settings.is_empty()) else {
            return Ok(name.into());
        };
        let set = |options: ObjectOptions, (name, value): (String, _)| options.set(&name, value);
        Ok(Location::storage(settings.into_iter().fold(ObjectOptions::from_env()?, set).open(url)?))
    }
}

#[derive(FromPyObject)]
pub struct HandleOptions {
    durable: bool,
    memory_budget: Option<u64>,
    cache_bytes: Option<u64>,
}

impl From<HandleOptions> for Options {
    fn from(given: HandleOptions) -> Self {
        let mut options = Self::default();
        if !given.durable {
            options = options.durability(ebbstore::Durability::Buffered);
        }
        options = given.memory_budget.into_iter().fold(options, Self::memory_budget);
        given.cache_bytes.into_iter().fold(options, Self::cache_bytes)
    }
}
