//! The keys of a file, whatever else it holds.

use arrow::array::RecordBatch;

use super::cells::{Cells, Dialect};
use super::chunk::{Chunk, Chunks, TextColumns, most_rows};
use super::delimited::Records;
use super::header::{Header, Wanted};
use super::json_values::JsonValues;
use super::spelling::Spelling;
use super::text::{Text, at_line};
use super::{Content, Input, json_rows};
use crate::error::{Error, Result};
use crate::schema::conform::names::fold;
use crate::schema::{DataType, Field, Schema};

/// `schema` has only the key of `whole`.
pub(super) fn chunks(input: Input, schema: &Schema, whole: &Schema) -> Result<Chunks> {
    let whole = whole.clone();
    let key = schema.key().clone();
    let (options, is_csv) = (input.text_options(), input.format.is_some());
    let columns = |spelling| {
        TextColumns::new(schema, vec![(key.name.clone(), key.data_type.clone())], spelling)
    };
    match input.content(most_rows(schema), Some(&key.name))? {
        Content::Columns(chunks) => Ok(Box::new(chunks.map(move |chunk| project(chunk?, &whole)))),
        Content::Json(values) => {
            Ok(from_json(values, key.clone(), whole, columns(Spelling::of_json(&options))))
        }
        Content::Lines(mut text) => {
            match Header::find(&mut text, &Wanted::key(&key.name), &options)? {
                Ok(header) => {
                    let records = Records::new(text, header, &options);
                    let columns = columns(records.spelling.clone());
                    from_records(records, &key.name, columns)
                }
                Err(_) => {
                    if key.data_type == DataType::Int64 || is_csv {
                        let heading = text.peek_line()?.unwrap_or_default();
                        refuse_other_field(heading.trim().trim_matches('"'), &whole)?;
                    }
                    if key.data_type == DataType::Int64 {
                        skip_heading(&mut text)?;
                    }
                    Ok(from_lines(
                        text,
                        is_csv,
                        key.name.clone(),
                        columns(Spelling::of_csv(&options, None)),
                    ))
                }
            }
        }
    }
}

/// The column with the key's name, or else the only one.
pub(super) fn position(names: &[&str], key: &str) -> Result<usize> {
    if let Some(exact) = names.iter().position(|name| *name == key) {
        return Ok(exact);
    }
    let mut near = (0..names.len()).filter(|at| names.len() == 1 || fold(names[*at]) == fold(key));
    match (near.next(), near.next()) {
        (Some(only), None) => Ok(only),
        _ => Err(Error::invalid(format!("no single column among {names:?} is the key {key:?}"))),
    }
}

/// A lone column may have any name, but another field's values would pick the wrong rows.
fn refuse_other_field(column: &str, schema: &Schema) -> Result<()> {
    let key = schema.key().name();
    let names = |name: &str| fold(name) == fold(column);
    if column != key && !names(key) && schema.fields().iter().any(|field| names(field.name())) {
        return Err(Error::invalid(format!(
            "its column is the field {column:?}, not the key {key:?}"
        )));
    }
    Ok(())
}

fn project(Chunk { batch, places }: Chunk, schema: &Schema) -> Result<Chunk> {
    let key = schema.key().name();
    let names: Vec<_> = batch.schema_ref().fields().iter().map(|f| f.name().as_str()).collect();
    let at = position(&names, key)?;
    refuse_other_field(names[at], schema)?;
    let column = batch.column(at).clone();
    Ok(Chunk { batch: RecordBatch::try_from_iter([(key, column)])?, places })
}

fn from_json(mut values: JsonValues, key: Field, schema: Schema, columns: TextColumns) -> Chunks {
    columns.chunks(move |columns| {
        let Some(row) = values.advance()? else { return Ok(None) };
        let mut value = row.text;
        if value.starts_with('{') {
            let members = row.members()?;
            let names: Vec<_> = members.iter().map(|(name, _)| name.as_ref()).collect();
            let at = position(&names, &key.name).map_err(|e| at_line(row.line, e))?;
            refuse_other_field(names[at], &schema).map_err(|e| at_line(row.line, e))?;
            value = members[at].1;
        }
        columns[0].append_option(json_rows::cell(&key, value).map_err(|e| at_line(row.line, e))?);
        Ok(Some(row.line))
    })
}

fn from_records(mut records: Records, key: &str, columns: TextColumns) -> Result<Chunks> {
    let column = position(&records.names(), key)?;
    Ok(columns.chunks(move |columns| {
        let Some(line) = records.advance()? else { return Ok(None) };
        columns[0].append_option(records.cells().nth(column).flatten().map(|cell| cell.text));
        Ok(Some(line))
    }))
}

/// Above integers, a first line of words can only be a heading.
fn skip_heading(text: &mut Text) -> Result<()> {
    let line = text.peek_line()?.unwrap_or_default();
    let is_wordy = |c: char| c.is_alphabetic() || matches!(c, '_' | ' ' | '"');
    if line.trim().chars().all(is_wordy) {
        let length = line.len();
        text.consume(length);
    }
    Ok(())
}

/// One key on each line: as it stands, or as the only cell if the file is known to be CSV.
fn from_lines(mut text: Text, is_csv: bool, key: String, columns: TextColumns) -> Chunks {
    let mut cells = Cells::default();
    columns.chunks(move |columns| {
        text.skip_blank_lines()?;
        let number = text.line();
        let Some(length) = text.peek_line()?.map(str::len) else { return Ok(None) };
        let line = text.consume(length).trim_end_matches(['\r', '\n']);
        if !is_csv {
            columns[0].append_value(line);
            return Ok(Some(number));
        }
        let delimiter = line.bytes().find(|byte| b",;\t".contains(byte));
        let split = cells.split(line, true, Dialect { delimiter, is_spaced: false });
        if split.is_err() || cells.iter().skip(1).any(|cell| !cell.is_blank()) {
            let cause = format!("the line is not one cell, and no header names the key {key:?}");
            return Err(at_line(number, cause));
        }
        columns[0].append_option(cells.iter().next().map(|cell| cell.text));
        Ok(Some(number))
    })
}
