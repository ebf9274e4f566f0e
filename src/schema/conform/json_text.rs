//! Checking JSON text and taking it apart, while numbers keep their spelling.

use std::borrow::Cow;
use std::fmt;

use arrow::array::StringBuilder;
use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::excerpt;
use crate::kernels::json;

/// Leaves room below serde_json's limit of 128 for a document to be wrapped in a row.
pub(crate) const MAX_DEPTH: usize = 100;

/// A name, and its value as JSON text.
pub(crate) type Member<'a> = (Cow<'a, str>, &'a str);

/// Checks that `text` is one JSON value that can be parsed in full later.
pub(crate) fn validate(text: &str) -> Result<(), String> {
    if json::is_plain_value(text) {
        return Ok(());
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    (Depth(0).deserialize(&mut parser).and_then(|()| parser.end()))
        .map_err(|error| format!("{} is not valid JSON: {}", excerpt(text), cause(&error)))
}

/// What is wrong, without a position that could be mistaken for one in a file.
pub(crate) fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

/// The members of an object in their order, repeated names included.
pub(crate) fn members(text: &str) -> serde_json::Result<Vec<Member<'_>>> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let members = parser.deserialize_map(Members)?;
    parser.end().map(|()| members)
}

/// The content of a JSON string, such as the value of a [`Member`], that has been scanned before.
#[cfg(feature = "cli")]
pub(crate) fn unquote(text: &str) -> serde_json::Result<Cow<'_, str>> {
    match unescaped(text) {
        Some(content) => Ok(content.into()),
        None => serde_json::from_str(text).map(|Text(content)| content),
    }
}

/// As [`unquote`], for a string without escapes.
#[cfg(feature = "cli")]
#[inline]
pub(crate) fn unescaped(text: &str) -> Option<&str> {
    let inside = text.strip_prefix('"')?.strip_suffix('"')?;
    memchr::memchr(b'\\', inside.as_bytes()).is_none().then_some(inside)
}

/// Appends the elements of a list of strings.
pub(super) fn split_strings(text: &str, elements: &mut StringBuilder) -> Result<(), String> {
    let strings: Vec<Option<Text>> = serde_json::from_str(text).map_err(|_| {
        format!("{} is not a JSON list of strings like [\"a\", \"b\"]", excerpt(text))
    })?;
    elements.extend(strings.into_iter().map(|string| string.map(|Text(content)| content)));
    Ok(())
}

/// Appends the elements of a list of numbers or booleans. They may be quoted, as NaN must be in
/// JSON, or be parted by spaces alone, as NumPy prints them.
pub(crate) fn split_scalars(text: &str, elements: &mut StringBuilder) -> Result<(), String> {
    let inside = text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let inside = inside.ok_or_else(|| format!("{} is not a list like [1, 2]", excerpt(text)))?;
    let append = |element: &str| match element.trim_ascii() {
        "null" => elements.append_null(),
        element => elements.append_value(element.trim_matches('"')),
    };
    match inside.contains(',') {
        true => inside.split(',').for_each(append),
        false => inside.split_ascii_whitespace().for_each(append),
    }
    Ok(())
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<Member<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((Text(name), value)) = object.next_entry::<_, &RawValue>()? {
            members.push((name, value.get()));
        }
        Ok(members)
    }
}

/// Parses a value and keeps nothing. Unlike `IgnoredAny`, it checks depth, escapes and ranges.
#[derive(Clone, Copy)]
struct Depth(usize);

impl Depth {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        if self.0 == MAX_DEPTH {
            return Err(E::custom(format!("it is nested more than {MAX_DEPTH} deep")));
        }
        Ok(Self(self.0 + 1))
    }
}

impl<'a> DeserializeSeed<'a> for Depth {
    type Value = ();

    fn deserialize<D: Deserializer<'a>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($value:ty)?)),+) => {$(
        fn $method<E>(self $(, _: $value)?) -> Result<(), E> {
            Ok(())
        }
    )+};
}

impl<'a> Visitor<'a> for Depth {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    accept!(visit_unit(), visit_bool(bool), visit_str(&str));
    accept!(visit_i64(i64), visit_u64(u64), visit_f64(f64));

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<(), A::Error> {
        let deeper = self.deeper()?;
        while list.next_element_seed(deeper)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<(), A::Error> {
        let deeper = self.deeper()?;
        while object.next_entry_seed(deeper, deeper)?.is_some() {}
        Ok(())
    }
}
