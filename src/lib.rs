//! An embeddable storage engine for keyed, columnar rows that expire.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod binlog;
mod distance;
mod error;
mod filter;
#[cfg(feature = "cli")]
pub mod formats;
mod schema;
mod time;

pub use arrow;

pub use distance::{Metric, QueryVector};
pub use error::{Error, ErrorKind, Result};
pub use filter::{FieldPath, Filter};
pub use schema::{DataType, Field, FieldId, Schema, SchemaBuilder, Value};
pub use time::{Clock, ManualClock, SystemClock, Timestamp};
