//! The columns that a query returns.

use std::borrow::Cow;
use std::collections::BTreeMap;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{Schema as ArrowSchema, SchemaRef};
use serde_json::value::RawValue;

use super::picked::Gathering;
use crate::error::{Error, Result};

use crate::schema::{Field, Schema, TIMESTAMP_FIELD, WRITTEN_FIELD_NAME, write_times};
use crate::segment::{Pick, Reader};
use crate::visibility::Rows;

#[derive(Clone)]
pub(crate) struct Projection {
    schema: Schema,
    /// `None` for all of the schema's.
    chosen: Option<Vec<Field>>,
    /// The members to keep of `$meta`, unless it was asked for whole.
    dynamic_names: Vec<String>,
    pub arrow: SchemaRef,
}

impl Projection {
    /// An undeclared name stands for that member of the dynamic field, if there is one.
    pub fn new(schema: &Schema, names: Option<&[String]>) -> Result<Self> {
        let (chosen, mut dynamic_names) = (None, Vec::new());
        let all = Self {
            schema: schema.clone(),
            chosen,
            dynamic_names: vec![],
            arrow: schema.to_arrow(),
        };
        let Some(names) = names else { return Ok(all) };
        let (mut fields, timestamp) = (Vec::<Field>::new(), Field::timestamp());
        for name in names {
            let field = match (schema.field(name), schema.dynamic_field()) {
                _ if name == WRITTEN_FIELD_NAME => &timestamp,
                (None, Some(dynamic)) => {
                    dynamic_names.push(name.clone());
                    dynamic
                }
                _ => schema.require_field(name)?,
            };
            if !fields.contains(field) {
                fields.push(field.clone());
            }
        }
        if names.iter().any(|name| schema.field(name).is_some_and(Field::is_dynamic)) {
            dynamic_names.clear();
        }
        let shown = |field: &Field| match field.id() {
            TIMESTAMP_FIELD => Field::written().to_arrow(),
            _ => field.to_arrow(),
        };
        let arrow = Arc::new(ArrowSchema::new(fields.iter().map(shown).collect::<Vec<_>>()));
        Ok(Self { chosen: Some(fields), dynamic_names, arrow, ..all })
    }

    pub fn fields(&self) -> &[Field] {
        self.chosen.as_deref().unwrap_or(self.schema.fields())
    }

    /// A batch of columns that match [`fields`](Self::fields).
    pub fn batch(&self, mut columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        if !self.dynamic_names.is_empty()
            && let Some(position) = self.fields().iter().position(Field::is_dynamic)
        {
            columns[position] = Arc::new(self.narrow(columns[position].as_string())?);
        }
        if let Some(at) = self.chosen.iter().flatten().position(|own| own.id() == TIMESTAMP_FIELD) {
            columns[at] = write_times(self.schema.timeline(), &columns[at]);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.arrow.clone(), columns, &options)?)
    }

    /// One row of a chunk.
    pub fn row(&self, reader: &Reader, row: u32) -> Result<RecordBatch> {
        if reader.chunk.is_remote() {
            reader.chunk.fetch_ahead(&Vec::from_iter(self.fields()), &[row])?;
        }
        let columns =
            self.fields().iter().map(|field| reader.span(field, row as usize..row as usize + 1));
        self.batch(columns.collect::<Result<_>>()?, 1)
    }

    /// Some rows of some chunks. The caller may have their keys already.
    pub fn take(
        &self,
        readers: &[Reader],
        picks: &[Pick],
        keys: Option<ArrayRef>,
    ) -> Result<RecordBatch> {
        if picks.is_empty() {
            return Ok(RecordBatch::new_empty(self.arrow.clone()));
        }
        let (gathering, fields) = (Gathering::of(readers, picks), self.fields());
        let key_position = || fields.iter().position(|field| field.id() == self.schema.key().id());
        let columns = match keys.and_then(|keys| Some((key_position()?, keys))) {
            Some((at, keys)) => {
                let mut others = gathering.columns(&[&fields[..at], &fields[at + 1..]].concat())?;
                others.insert(at, keys);
                others
            }
            None => gathering.columns(fields)?,
        };
        self.batch(columns, picks.len())
    }

    fn narrow(&self, objects: &StringArray) -> Result<StringArray> {
        let narrow = |text: &str| {
            let mut members: BTreeMap<Cow<'_, str>, &RawValue> = serde_json::from_str(text)?;
            members.retain(|name, _| self.dynamic_names.iter().any(|wanted| wanted == name));
            serde_json::to_string(&members)
        };
        let narrowed = objects.iter().map(|text| text.map(narrow).transpose());
        narrowed
            .collect::<Result<_, _>>()
            .map_err(|cause| Error::corrupt(format!("$meta: {cause}")))
    }
}
