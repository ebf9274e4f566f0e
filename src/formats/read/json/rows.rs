//! Dealing the members of JSON rows out to a schema's columns.

use std::borrow::Cow;
use std::sync::mpsc;

use arrow::array::StringBuilder;

use super::shapes::{Lacking, split};
use super::values::JsonValues;
use crate::error::Result;
use crate::formats::read::Treatment;
use crate::formats::read::adapt::match_file_columns;
use crate::formats::read::ahead::read_ahead;
use crate::formats::read::blocks::{self, RowReader};
use crate::formats::read::chunk::Chunks;
use crate::formats::read::files::{FolderValue, folder_columns};
use crate::formats::read::reading::{Reading, column_advice};
use crate::formats::read::text::{Text, at_line};
use crate::formats::read::text_columns::TextColumns;
use crate::schema::conform::json_text::{self, Member};
use crate::schema::conform::names::position_of;
use crate::schema::conform::{Fault, encode, excerpt};
use crate::schema::{DataType, Field, Schema, Value};
use crate::time;

pub fn chunks(
    values: JsonValues,
    schema: &Schema,
    reading: &Reading,
    folder_values: Vec<FolderValue>,
) -> Chunks {
    // An undeclared member that is given a type gets a column, in which it is converted.
    let mut typed: Vec<Field> = Vec::new();
    for (name, treatment) in reading.options.columns.iter().rev() {
        let is_new = position_of(typed.iter().map(Field::name), name).is_none();
        if let Treatment::ReadAs(data_type) = treatment
            && (is_new && schema.dynamic_field().is_some() && !reading.expects(name))
        {
            typed.insert(0, Field::new(name, data_type.clone()).nullable());
        }
    }
    let names = schema.fields().iter().chain(&typed).map(|field| field.name.clone());
    let columns = TextColumns::new(schema, names.collect());
    let (schema, reading) = (schema.clone(), reading.clone());
    let dealer = Dealer { schema, reading, folder_values, typed, last: None, has_keys: None };
    let (is_for_changes, whole) = (dealer.reading.is_for_changes, dealer.schema.clone());
    let mut rows = JsonRows { values, dealer };
    if !is_for_changes {
        return blocks::chunks(columns, rows);
    }
    let (sender, shapes) = mpsc::channel();
    let chunks = columns.chunks(move |columns| {
        let line = rows.read_row(columns)?;
        if let Some(shape) = line.and(rows.dealer.last.as_ref()) {
            // The receiver lives as long as the chunks do.
            _ = sender.send(shape.lacking.clone());
        }
        Ok(line)
    });
    read_ahead(Box::new(chunks.flat_map(move |chunk| {
        match chunk.and_then(|chunk| split(&chunk, &Vec::from_iter(shapes.try_iter()), &whole)) {
            Ok(parts) => parts.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }
    })))
}

struct JsonRows {
    values: JsonValues,
    dealer: Dealer,
}

impl RowReader for JsonRows {
    fn read_row(&mut self, columns: &mut [StringBuilder]) -> Result<Option<u64>> {
        let Some(row) = self.values.advance()? else { return Ok(None) };
        let place = |_| format!("line {}", row.line);
        let members = row.members()?;
        self.dealer.learn_names(&members).map_err(|error| at_line(row.line, error))?;
        self.dealer.deal(&members, columns).map_err(|fault| fault.located(place))?;
        Ok(Some(row.line))
    }

    fn text(&mut self) -> &mut Text {
        &mut self.values.text
    }

    fn fork(&self, text: Text) -> Option<Self> {
        let Dealer { schema, reading, folder_values, typed, has_keys, .. } = &self.dealer;
        let dealer = Dealer {
            schema: schema.clone(),
            reading: reading.fork(),
            folder_values: folder_values.clone(),
            typed: typed.clone(),
            last: None,
            has_keys: *has_keys,
        };
        Some(Self { values: self.values.fork(text)?, dealer })
    }

    fn join(&mut self, fork: Self) {
        self.dealer.reading.join(&fork.dealer.reading);
    }
}

struct Dealer {
    schema: Schema,
    reading: Reading,
    folder_values: Vec<FolderValue>,
    /// The columns that follow those of the schema.
    typed: Vec<Field>,
    /// That of the last row. Most rows repeat its names.
    last: Option<RowShape>,
    /// Whether the first row had a key.
    has_keys: Option<bool>,
}

/// Where the members of rows with these names go. Positions run on into `from_folders`.
struct RowShape {
    names: Vec<String>,
    /// Names, and values as JSON.
    from_folders: Vec<(String, String)>,
    /// For each column, its member, and whether that was asked for as text.
    sources: Vec<Option<(usize, bool)>>,
    undeclared: Vec<usize>,
    lacking: Lacking,
}

impl Dealer {
    fn learn_names(&mut self, members: &[Member]) -> Result<()> {
        let own = members.iter().map(|(name, _)| name.as_ref());
        if self.last.as_ref().is_some_and(|last| own.clone().eq(&last.names)) {
            return Ok(());
        }
        let mut names: Vec<_> = own.clone().collect();
        let folders = folder_columns(&self.folder_values, &names, &self.reading);
        names.extend(folders.iter().map(|value| value.name.as_str()));
        let (treatments, kept) = (self.reading.treatments(&names), self.reading.kept(&names));
        let kept_names: Vec<_> = kept.iter().map(|at| names[*at]).collect();
        let matching = match_file_columns(&self.schema, &kept_names)?;
        let mut sources: Vec<_> = matching.sources.iter().map(|at| Some(kept[(*at)?])).collect();
        let mut undeclared: Vec<_> = matching.undeclared.iter().map(|at| kept[*at]).collect();
        for field in &self.typed {
            let found = position_of(undeclared.iter().map(|at| names[*at]), &field.name);
            sources.push(found.map(|at| undeclared.remove(at)));
        }
        let as_text = |at: usize| {
            (at, matches!(treatments[at], Treatment::ReadAs(DataType::VarChar | DataType::Text)))
        };
        let as_member = |value: &&FolderValue| {
            (value.name.clone(), serde_json::Value::from(value.text(&self.reading)).to_string())
        };
        let fields = self.schema.fields().iter().chain(&self.typed).zip(&sources);
        let lacking = fields.filter(|(field, source)| {
            source.is_none() && (!field.is_dynamic() || undeclared.is_empty())
        });
        let lacking = lacking.map(|(field, _)| field);
        self.reading.note_omitted(lacking.clone());
        self.last = Some(RowShape {
            lacking: lacking.map(|field| field.name.clone()).collect(),
            names: own.map(str::to_owned).collect(),
            from_folders: folders.iter().map(as_member).collect(),
            sources: sources.into_iter().map(|at| at.map(as_text)).collect(),
            undeclared,
        });
        Ok(())
    }

    fn deal(&mut self, members: &[Member], columns: &mut [StringBuilder]) -> Result<(), Fault> {
        let Some(shape) = &self.last else { return Ok(()) };
        let member = |at: usize| match members.get(at) {
            Some((name, value)) => (name.as_ref(), *value),
            None => {
                let (name, value) = &shape.from_folders[at - members.len()];
                (name.as_str(), value.as_str())
            }
        };
        let fields = self.schema.fields().iter().chain(&self.typed);
        for ((field, source), column) in fields.zip(&shape.sources).zip(columns) {
            let refuse = |cause: &str| Fault::at(0, cause).in_field(&field.name);
            let given = source.map(|(at, _)| member(at).1);
            let is_key = field.id == self.schema.key().id;
            if self.reading.is_key_optional && is_key {
                if *self.has_keys.get_or_insert(given.is_some()) != given.is_some() {
                    return Err(refuse(
                        "give the key in every row, or in none to have it generated",
                    ));
                } else if given.is_none() {
                    continue;
                }
            }
            let as_text = source.is_some_and(|(_, as_text)| as_text);
            if let Some(text) =
                given.filter(|_| !as_text).and_then(|value| plain_cell(field, value))
            {
                column.append_value(text);
                continue;
            }
            let cell = match given {
                _ if field.is_dynamic() => {
                    dynamic_cell(given, shape.undeclared.iter().map(|at| member(*at)).collect())
                }
                Some(value) if as_text && value != "null" && !value.starts_with('"') => {
                    Ok(Some(value.into()))
                }
                Some(value) if is_key => cell(field, value),
                Some(value) => cell(field, value)
                    .map_err(|cause| format!("{cause}; {}", column_advice(&field.name))),
                None if self.reading.may_omit(field) => Ok(field.default_value().map(default_text)),
                None => return Err(refuse("the row lacks it")),
            };
            column.append_option(cell.map_err(|cause| refuse(&cause))?);
        }
        Ok(())
    }
}

/// As [`cell`], for nearly every value, which needs no copy and has no fault. It is much quicker to hand back.
#[inline]
fn plain_cell<'a>(field: &Field, value: &'a str) -> Option<&'a str> {
    match (&field.data_type, value.as_bytes().first()?) {
        (DataType::Json, _) => (value != "null" && !field.is_dynamic()).then_some(value),
        (_, b'"') => json_text::unescaped(value),
        (_, b'0'..=b'9') => Some(value),
        (DataType::VarChar | DataType::Text, _) => None,
        (_, b'-') => Some(value),
        _ => None,
    }
}

/// A JSON value as the text that the field's type is parsed from.
pub fn cell<'a>(field: &Field, value: &'a str) -> Result<Option<Cow<'a, str>>, String> {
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
    undeclared: Vec<(&str, &str)>,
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
    for (name, value) in
        nested.iter().map(|(name, value)| (name.as_ref(), *value)).chain(undeclared)
    {
        object.push(if object.is_empty() { '{' } else { ',' });
        encode::push_string(name, &mut object);
        object.extend([":", value]);
    }
    Ok(Some((object + "}").into()))
}
