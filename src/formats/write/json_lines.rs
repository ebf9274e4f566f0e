//! JSON Lines, with dynamic fields beside the declared ones.

use std::collections::HashSet;
use std::io::Write;

use arrow::array::{Array, AsArray, RecordBatch};

use super::{Sink, write_lines};
use crate::error::Result;
use crate::schema::DYNAMIC_FIELD_NAME;
use crate::schema::conform::encode::{Unfit, encoder, is_json, label, push_document, push_string};
use crate::schema::conform::json_text::{self, Member};
use crate::schema::conform::names::fold;
use crate::schema::conform::plain;

pub(super) struct JsonLines;

impl Sink for JsonLines {
    fn write(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        let fields = batch.schema_ref().fields();
        let taken: HashSet<_> = fields.iter().map(|field| fold(field.name())).collect();
        let columns = fields.iter().zip(batch.columns()).map(|(field, column)| {
            let is_dynamic = field.name() == DYNAMIC_FIELD_NAME && is_json(field);
            let objects =
                if is_dynamic { plain(column)?.as_string_opt::<i32>().cloned() } else { None };
            Ok((label(field.name()), encoder(field, column, Unfit::Quote)?, objects))
        });
        let columns = columns.collect::<Result<Vec<_>>>()?;
        write_lines(String::new(), batch.num_rows(), out, |row, line| {
            line.push('{');
            for (label, encode, objects) in &columns {
                let object =
                    objects.as_ref().map(|o| if o.is_null(row) { "{}" } else { o.value(row) });
                if let Some(Ok(members)) = object.map(json_text::members) {
                    push_dynamic(members, &taken, line);
                    continue;
                }
                line.extend([separator(line), label]);
                encode(row, line)?;
            }
            line.push('}');
            Ok(())
        })
    }
}

/// A member that would be read back as one of the columns stays within `$meta`.
fn push_dynamic(members: Vec<Member>, taken: &HashSet<String>, line: &mut String) {
    let (nested, free): (Vec<_>, _) =
        members.into_iter().partition(|(name, _)| taken.contains(&fold(name)));
    push_members(&free, line);
    if !nested.is_empty() {
        line.extend([separator(line), &label(DYNAMIC_FIELD_NAME), "{"]);
        push_members(&nested, line);
        line.push('}');
    }
}

fn push_members(members: &[Member], line: &mut String) {
    for (name, value) in members {
        line.push_str(separator(line));
        push_string(name, line);
        line.push(':');
        push_document(value, line);
    }
}

/// No value ends with `{`, so that marks an object without members yet.
fn separator(line: &str) -> &'static str {
    if line.ends_with('{') { "" } else { "," }
}
