//! Dealing the members of JSON rows out to a schema's columns.

use std::borrow::Cow;

use arrow::array::StringBuilder;

use super::chunk::{Chunks, TextColumns};
use super::json_values::JsonValues;
use super::spelling::Spelling;
use super::text::at_line;
use crate::error::Result;
use crate::schema::conform::json_text::{self, Member};
use crate::schema::conform::names::{Matching, match_columns};
use crate::schema::conform::{Fault, encode, excerpt};
use crate::schema::{DataType, Field, Schema, Value};
use crate::time;

pub(super) fn chunks(mut values: JsonValues, schema: &Schema, spelling: Spelling) -> Chunks {
    let target = |field: &Field| (field.name.clone(), field.data_type.clone());
    let columns = TextColumns::new(schema, schema.fields().iter().map(target).collect(), spelling);
    let mut dealer = Dealer { schema: schema.clone(), last: None, has_keys: None };
    columns.chunks(move |columns| {
        let Some(row) = values.advance()? else { return Ok(None) };
        let place = |_| format!("line {}", row.line);
        let members = row.members()?;
        dealer.learn_names(&members).map_err(|error| at_line(row.line, error))?;
        dealer.deal(&members, columns).map_err(|fault| fault.located(place))?;
        Ok(Some(row.line))
    })
}

struct Dealer {
    schema: Schema,
    /// The names of the last row and how they matched. Most rows repeat them.
    last: Option<(Vec<String>, Matching)>,
    /// Whether the first row had a key.
    has_keys: Option<bool>,
}

impl Dealer {
    fn learn_names(&mut self, members: &[Member]) -> Result<()> {
        let names = members.iter().map(|(name, _)| name.as_ref());
        if !self.last.as_ref().is_some_and(|(last, _)| names.clone().eq(last)) {
            let matching = match_columns(&self.schema, &names.clone().collect::<Vec<_>>())?;
            self.last = Some((names.map(str::to_owned).collect(), matching));
        }
        Ok(())
    }

    fn deal(&mut self, members: &[Member], columns: &mut [StringBuilder]) -> Result<(), Fault> {
        let Some((_, matching)) = &self.last else { return Ok(()) };
        for ((field, source), column) in
            self.schema.fields().iter().zip(&matching.sources).zip(columns)
        {
            let refuse = |cause: &str| Fault::at(0, cause).in_field(&field.name);
            let given = source.map(|at| members[at].1);
            if self.schema.has_auto_id() && field.id == self.schema.key().id {
                if *self.has_keys.get_or_insert(given.is_some()) != given.is_some() {
                    return Err(refuse(
                        "give the key in every row, or in none to have it generated",
                    ));
                } else if given.is_none() {
                    continue;
                }
            }
            let cell = match given {
                _ if field.is_dynamic() => {
                    let undeclared = matching.undeclared.iter().map(|at| &members[*at]);
                    dynamic_cell(given, undeclared.collect())
                }
                Some(value) => cell(field, value),
                None if self.schema.may_omit(field) => Ok(field.default_value().map(default_text)),
                None => return Err(refuse("the row lacks it")),
            };
            column.append_option(cell.map_err(|cause| refuse(&cause))?);
        }
        Ok(())
    }
}

/// A JSON value as the text that the field's type is parsed from.
pub(super) fn cell<'a>(field: &Field, value: &'a str) -> Result<Option<Cow<'a, str>>, String> {
    let is_number = || value.trim_start_matches('-').starts_with(|c: char| c.is_ascii_digit());
    match field.data_type {
        DataType::Json if value != "null" || !field.nullable => Ok(Some(value.into())),
        _ if value == "null" => Ok(None),
        _ if value.starts_with('"') => {
            json_text::unquote(value).map(Some).map_err(|e| json_text::cause(&e))
        }
        DataType::VarChar | DataType::Text if !is_number() => {
            Err(format!("{} is not a string", excerpt(value)))
        }
        _ => Ok(Some(value.into())),
    }
}

fn default_text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        Value::Timestamptz(micros) => time::format_micros(*micros).into(),
        other => other.to_string().into(),
    }
}

/// The row's own `$meta`, if any, with its undeclared members added.
fn dynamic_cell<'a>(
    given: Option<&'a str>,
    undeclared: Vec<&Member>,
) -> Result<Option<Cow<'a, str>>, String> {
    let given = given.filter(|text| *text != "null");
    if undeclared.is_empty() {
        return Ok(given.map(Cow::from));
    }
    let nested = given.map_or(Ok(Vec::new()), |text| {
        json_text::members(text).map_err(|_| format!("{} is not a JSON object", excerpt(text)))
    })?;
    if let Some((name, _)) =
        nested.iter().find(|(name, _)| undeclared.iter().any(|(n, _)| n == name))
    {
        return Err(format!("{} is given both by itself and within it", excerpt(name)));
    }
    let mut object = String::new();
    for (name, value) in nested.iter().chain(undeclared) {
        object.push(if object.is_empty() { '{' } else { ',' });
        encode::push_string(name, &mut object);
        object.extend([":", value]);
    }
    Ok(Some((object + "}").into()))
}
