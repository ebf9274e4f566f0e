//! Avro values, whose members are picked by name, since their records change between releases.

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value;
use apache_avro::{Reader, Schema};

use super::limits::{MAX_AVRO_BYTES, require_within};
use crate::error::{Error, Result, contain_panic};

const MAGIC: &[u8] = b"Obj\x01";

/// Whether a file is an object container, which carries its own schema.
pub(crate) fn has_magic(file: &[u8]) -> bool {
    file.starts_with(MAGIC)
}

/// The one value of an object container.
pub(super) fn read_container(file: &[u8]) -> Result<Value> {
    require_within("the Avro file", file.len(), MAX_AVRO_BYTES)?;
    contain_panic(|| {
        let first = Reader::new(file).map_err(malformed)?.next();
        first.ok_or_else(|| Error::corrupt("the Avro file is empty"))?.map_err(malformed)
    })
}

/// The value at the start of a file that has no schema of its own.
pub(super) fn read_bare(mut file: &[u8], schema: &serde_json::Value) -> Result<Value> {
    require_within("the Avro file", file.len(), MAX_AVRO_BYTES)?;
    contain_panic(|| {
        let schema = Schema::parse(schema.clone()).map_err(malformed)?;
        let reader = GenericDatumReader::builder(&schema).build().map_err(malformed)?;
        reader.read_value(&mut file).map_err(malformed)
    })
}

fn malformed(cause: apache_avro::Error) -> Error {
    Error::corrupt(format!("the Avro is malformed: {cause}"))
}

/// A record or a map.
#[derive(Clone, Copy)]
pub(super) struct Members<'a>(pub &'a Value);

impl<'a> Members<'a> {
    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    fn get(self, name: &str) -> Option<&'a Value> {
        let found = match self.0 {
            Value::Record(members) => members.iter().find(|m| m.0 == name).map(|m| &m.1),
            Value::Map(members) => members.get(name),
            _ => None,
        };
        match found? {
            Value::Union(_, chosen) => Some(&**chosen).filter(|value| **value != Value::Null),
            value => Some(value),
        }
    }

    fn read<T>(self, name: &str, read: impl FnOnce(&'a Value) -> Option<T>) -> Result<T> {
        let fault = || Error::corrupt(format!("the member {name:?} is missing or out of range"));
        self.get(name).and_then(read).ok_or_else(fault)
    }

    pub fn number<T: TryFrom<i64>>(self, name: &str) -> Result<T> {
        self.read(name, |value| match value {
            Value::Int(number) => i64::from(*number).try_into().ok(),
            Value::Long(number) => (*number).try_into().ok(),
            _ => None,
        })
    }

    pub fn text(self, name: &str) -> Result<&'a str> {
        self.read(name, |value| Members(value).as_text())
    }

    pub fn as_text(self) -> Option<&'a str> {
        if let Value::String(text) = self.0 { Some(text) } else { None }
    }

    pub fn nested(self, name: &str) -> Option<Self> {
        self.get(name).map(Members)
    }

    pub fn list(self, name: &str) -> Result<impl Iterator<Item = Self> + use<'a>> {
        self.read(name, |value| match value {
            Value::Array(items) => Some(items.iter().map(Members)),
            _ => None,
        })
    }

    /// The keys, if this is a map.
    pub fn keys(self) -> impl Iterator<Item = &'a str> {
        let map = if let Value::Map(map) = self.0 { Some(map) } else { None };
        map.into_iter().flat_map(|map| map.keys().map(String::as_str))
    }
}
