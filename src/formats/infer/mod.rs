//! Guessing a schema from the first rows of a file.

mod columnar;
mod kind;

use std::collections::HashMap;

use self::kind::Kind;
use super::read::delimited::Records;
use super::read::header::{Header, Wanted};
use super::read::json_values::JsonValues;
use super::read::spelling::Spelling;
use super::read::{Content, Input};
use crate::error::{Error, Result};
use crate::schema::conform::names::fold;
use crate::schema::limits::MAX_FIELDS;
use crate::schema::{DYNAMIC_FIELD_NAME, DataType, Field, Schema, SchemaBuilder};

/// Text must be sampled for every type; a columnar file only for the lengths of its lists.
const TEXT_ROWS: usize = 100_000;
const COLUMNAR_ROWS: usize = 10_000;

pub(super) fn schema(input: Input, key: &str, ttl_field: Option<&str>) -> Result<SchemaBuilder> {
    let options = input.text_options();
    let mut columns = match input.content(COLUMNAR_ROWS, None)? {
        Content::Columns(chunks) => columnar::fields(chunks.map(|chunk| Ok(chunk?.batch)))?,
        Content::Json(values) => json_fields(values, &Spelling::of_json(&options))?,
        Content::Lines(mut text) => {
            let header = Header::find(&mut text, &Wanted::key(key), &options)??;
            csv_fields(Records::new(text, header, &options))?
        }
    };
    let key_position = claim(&mut columns, key)?;
    if let Some(name) = ttl_field {
        let position = claim(&mut columns, name)?;
        columns[position] = Field::new(&columns[position].name, DataType::Timestamptz).nullable();
    }

    let mut builder = Schema::builder();
    let mut has_undeclared = false;
    for (position, mut field) in columns.into_iter().enumerate() {
        if !is_field_name(&field.name) {
            field.name = fold(&field.name);
        }
        if ttl_field.is_some_and(|name| {
            field.name == name || !is_field_name(name) && field.name == fold(name)
        }) {
            builder = builder.ttl_field(&field.name);
        }
        if position == key_position {
            builder = builder.key(as_key(field)?);
        } else if is_field_name(&field.name) && position < MAX_FIELDS - 2 {
            builder = builder.field(field);
        } else {
            has_undeclared = true;
        }
    }
    Ok(if has_undeclared { builder.dynamic_field() } else { builder })
}

/// Finds the column that `name` means, and spells it as the caller does.
fn claim(columns: &mut [Field], name: &str) -> Result<usize> {
    let exact = columns.iter().position(|field| field.name == name);
    let Some(position) = exact.or_else(|| columns.iter().position(|f| fold(&f.name) == fold(name)))
    else {
        let names: Vec<_> = columns.iter().map(Field::name).collect();
        return Err(Error::invalid(format!("there is no column {name:?} among {names:?}")));
    };
    name.clone_into(&mut columns[position].name);
    Ok(position)
}

fn is_field_name(name: &str) -> bool {
    let field = Field::new(name, DataType::Bool).with_id(i64::MAX);
    name != DYNAMIC_FIELD_NAME && field.validate().is_ok()
}

fn as_key(field: Field) -> Result<Field> {
    use DataType::{Double, Int8, Int16, Int32, Int64, Timestamptz, VarChar};
    match field.data_type {
        // Data frames turn integers into doubles; a key that has a fraction is refused on insert.
        Int8 | Int16 | Int32 | Int64 | Double => Ok(Field::new(field.name, Int64)),
        VarChar | Timestamptz => Ok(Field::new(field.name, VarChar)),
        other => Err(Error::invalid(format!(
            "the key {:?} holds {other}, not integers or text",
            field.name
        ))),
    }
}

/// What has been seen of a text file's column.
#[derive(Default)]
struct Tally {
    kind: Kind,
    values: usize,
}

impl Tally {
    fn add(&mut self, kind: Kind, mixed: &Kind) {
        self.values += usize::from(kind != Kind::Null);
        self.kind = std::mem::take(&mut self.kind).join(kind).unwrap_or_else(|| mixed.clone());
    }

    fn into_field(self, name: &str, rows: usize) -> Field {
        let data_type = self.kind.data_type();
        let nullable = !data_type.is_vector() || self.values < rows;
        Field { nullable, ..Field::new(name, data_type) }
    }
}

fn csv_fields(mut records: Records) -> Result<Vec<Field>> {
    let mut tallies: Vec<_> = records.names().iter().map(|_| Tally::default()).collect();
    let mut rows = 0;
    while rows < TEXT_ROWS && records.advance()?.is_some() {
        rows += 1;
        for (tally, cell) in tallies.iter_mut().zip(records.cells()) {
            let kind = cell.map_or(Kind::Null, |cell| Kind::of_cell(cell.text, &records.spelling));
            tally.add(kind, &Kind::Text);
        }
    }
    let named = tallies.into_iter().zip(records.names());
    Ok(named.map(|(tally, name)| tally.into_field(name, rows)).collect())
}

fn json_fields(mut values: JsonValues, spelling: &Spelling) -> Result<Vec<Field>> {
    let (mut positions, mut tallies) = (HashMap::new(), Vec::new());
    let mut rows = 0;
    while rows < TEXT_ROWS
        && let Some(row) = values.advance()?
    {
        rows += 1;
        for (name, value) in row.members()? {
            let position = *positions.entry(name.to_string()).or_insert_with(|| {
                tallies.push((name.to_string(), Tally::default()));
                tallies.len() - 1
            });
            tallies[position].1.add(Kind::of_json(value, spelling), &Kind::Json);
        }
    }
    Ok(tallies.into_iter().map(|(name, tally)| tally.into_field(&name, rows)).collect())
}
