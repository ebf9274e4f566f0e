//! Picks the values at a filter's paths out of JSON documents, skipping over the rest.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use arrow::array::{Array, StringArray};
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::filter::datum::Datum;
use crate::filter::plan::{Input, PathTree};
use crate::kernels::json;

/// For each of the input's paths, its value in each row. Text that is not JSON has no paths.
pub(super) fn extract<'a>(
    documents: &'a StringArray,
    rows: Range<usize>,
    input: &Input,
) -> Vec<Vec<Datum<'a>>> {
    let mut columns = vec![vec![Datum::Missing; rows.len()]; input.path_count];
    let mut pending = Vec::new();
    for (position, row) in rows.enumerate().filter(|(_, row)| documents.is_valid(*row)) {
        pending.push((&input.paths, documents.value(row)));
        while let Some((tree, text)) = pending.pop() {
            if let Some(path) = tree.path {
                columns[path][position] = value(text);
            }
            if tree.is_leaf() {
                continue;
            }
            let others = pending.len();
            let mut children = Children { tree, found: &mut pending, others };
            let scanned = json::each_member(text, |name, value| {
                if let Some(child) = tree.member(&text[name]) {
                    children.add_member(child, &text[value]);
                }
            });
            if scanned.is_some() {
                continue;
            }
            children.found.truncate(others);
            let mut parser = serde_json::Deserializer::from_str(text);
            let parsed = match text.trim_start().as_bytes().first() {
                Some(b'{') => parser.deserialize_map(children),
                Some(b'[') => parser.deserialize_seq(children),
                _ => continue,
            };
            if parsed.is_err() {
                pending.truncate(others);
            }
        }
    }
    columns
}

fn value(text: &str) -> Datum<'_> {
    if let Some(content) = json::plain_string(text) {
        return Datum::Text(content.into());
    }
    // Rust, unlike JSON, would take a plus sign or a zero in front.
    if let (Some(b'1'..=b'9'), Ok(number)) = (text.as_bytes().first(), text.parse()) {
        return Datum::Int(number);
    }
    // A value that is sound but cannot be held, such as 1e999, is still there.
    let is_json = || serde_json::from_str::<IgnoredAny>(text).is_ok();
    serde_json::from_str(text)
        .unwrap_or_else(|_| if is_json() { Datum::Opaque } else { Datum::Missing })
}

/// Finds the text of each member or element that the tree leads into.
struct Children<'a, 'tree, 'text> {
    tree: &'tree PathTree,
    found: &'a mut Vec<(&'tree PathTree, &'text str)>,
    /// How many of those were found elsewhere.
    others: usize,
}

impl<'tree, 'text> Children<'_, 'tree, 'text> {
    /// The last of a repeated key wins.
    #[inline]
    fn add_member(&mut self, child: &'tree PathTree, text: &'text str) {
        match self.found[self.others..].iter_mut().find(|(seen, _)| std::ptr::eq(*seen, child)) {
            Some((_, earlier)) => *earlier = text,
            None => self.found.push((child, text)),
        }
    }
}

impl<'text> Visitor<'text> for Children<'_, '_, 'text> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'text>>(mut self, mut members: A) -> Result<(), A::Error> {
        while let Some(key) = members.next_key::<Datum<'text>>()? {
            let Some(child) = key.as_text().and_then(|key| self.tree.member(key)) else {
                members.next_value::<IgnoredAny>()?;
                continue;
            };
            self.add_member(child, members.next_value::<&RawValue>()?.get());
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'text>>(self, mut elements: A) -> Result<(), A::Error> {
        for index in 0..=u32::MAX {
            let Some(element) = elements.next_element::<&RawValue>()? else { break };
            self.found.extend(self.tree.indices.get(&index).map(|child| (child, element.get())));
        }
        Ok(())
    }
}

impl<'text> Deserialize<'text> for Datum<'text> {
    fn deserialize<D: Deserializer<'text>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'text> Visitor<'text> for AnyValue {
    type Value = Datum<'text>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Datum::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Datum::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(Datum::Int(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(i64::try_from(value).map_or(Datum::Float(value as f64), Datum::Int))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Datum::Float(value))
    }

    fn visit_borrowed_str<E>(self, text: &'text str) -> Result<Self::Value, E> {
        Ok(Datum::Text(Cow::Borrowed(text)))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Datum::Text(Cow::Owned(text.into())))
    }

    fn visit_seq<A: SeqAccess<'text>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        let items = std::iter::from_fn(|| elements.next_element().transpose());
        items.collect::<Result<_, _>>().map(Datum::List)
    }

    fn visit_map<A: MapAccess<'text>>(self, members: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_map(members).map(|_| Datum::Opaque)
    }
}
