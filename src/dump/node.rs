//! The facts of a dump as a tree, from which both the text and the JSON are written.

use crate::error::Error;
use crate::schema::Value;
use crate::time::Timestamp;

/// Named facts, in the order in which they are shown.
pub(super) type Record = Vec<(&'static str, Node)>;

pub(super) enum Node {
    Null,
    Flag(bool),
    Number(i128),
    Text(String),
    Time(Timestamp),
    /// The text of a JSON value, which is valid.
    Json(String),
    List(Vec<Node>),
    Record(Record),
}

/// A [`Record`] of `name: value` pairs.
macro_rules! record {
    ($($name:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($name), $crate::dump::node::Node::from($value))),*]
    };
}
pub(super) use record;

impl Node {
    pub fn list(items: impl IntoIterator<Item: Into<Self>>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    /// Text that should be JSON, and is shown as a string if it is not.
    pub fn json(text: &str) -> Self {
        match serde_json::from_str::<serde_json::Value>(text) {
            Ok(json) => Self::Json(json.to_string()),
            Err(_) => text.into(),
        }
    }

    pub fn errors(errors: &[Error]) -> Self {
        let describe = |error: &Error| {
            record! { file: error.file(), offset: error.offset(), message: error.message() }
        };
        Self::list(errors.iter().map(describe))
    }
}

macro_rules! node_from {
    ($($source:ty: |$value:ident| $node:expr;)+) => {$(
        impl From<$source> for Node {
            fn from($value: $source) -> Self {
                $node
            }
        }
    )+};
}

node_from! {
    bool: |flag| Self::Flag(flag);
    i32: |number| Self::Number(number.into());
    i64: |number| Self::Number(number.into());
    u32: |number| Self::Number(number.into());
    u64: |number| Self::Number(number.into());
    usize: |number| Self::Number(number as i128);
    &str: |text| Self::Text(text.into());
    &String: |text| Self::Text(text.clone());
    String: |text| Self::Text(text);
    Timestamp: |time| Self::Time(time);
    Record: |record| Self::Record(record);
    &Value: |key| match key {
        Value::Int(key) => (*key).into(),
        Value::String(key) => key.into(),
        other => other.to_string().into(),
    };
}

impl<T: Into<Self>> From<Option<T>> for Node {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
