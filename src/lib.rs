//! An embeddable storage engine for keyed, columnar rows that expire.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod error;
mod schema;
mod time;

pub use arrow;

pub use error::{Error, ErrorKind, Result};
pub use schema::{DataType, Field, FieldId, Schema, SchemaBuilder, Value};
pub use time::{Clock, ManualClock, SystemClock, Timestamp};
