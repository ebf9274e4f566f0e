//! The columns that a query returns.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{Schema as ArrowSchema, SchemaRef};
use serde_json::value::RawValue;

use crate::error::{Error, Result};
use crate::parallel;
use crate::schema::{Field, Schema};
use crate::segment::{Chunk, Pick, Purpose, gather};

/// Fewer rows than this are not worth handing to other threads.
const PARALLEL_ROWS: usize = 32;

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
        let mut fields: Vec<Field> = Vec::new();
        for name in names {
            let field = match (schema.field(name), schema.dynamic_field()) {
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
        let arrow =
            Arc::new(ArrowSchema::new(fields.iter().map(Field::to_arrow).collect::<Vec<_>>()));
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
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.arrow.clone(), columns, &options)?)
    }

    /// The given rows of the given chunks, in the order given.
    pub fn take(&self, rows: &[(&Chunk, usize)]) -> Result<RecordBatch> {
        self.take_knowing(rows, None)
    }

    /// As [`take`](Self::take), for a caller who has one field's values for those rows already.
    pub fn take_knowing(
        &self,
        rows: &[(&Chunk, usize)],
        known: Option<(&Field, ArrayRef)>,
    ) -> Result<RecordBatch> {
        match *rows {
            [] => return Ok(RecordBatch::new_empty(self.arrow.clone())),
            [(chunk, row)] => {
                if parallel::is_on_network() {
                    chunk.fetch_ahead(&Vec::from_iter(self.fields()), &[row as u32])?;
                }
                let columns =
                    self.fields().iter().map(|field| chunk.column_span(field, row..row + 1));
                return self.batch(columns.collect::<Result<_>>()?, 1);
            }
            _ => {}
        }
        // Chunk by chunk, so that only the rows taken are held, however many chunks they are in.
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by_key(|&at| std::ptr::from_ref(rows[at].0));
        let mut groups: Vec<_> =
            order.chunk_by(|&a, &b| std::ptr::eq(rows[a].0, rows[b].0)).collect();
        // Addresses differ from run to run, and the order of I/O must not.
        groups.sort_unstable_by_key(|members| members[0]);
        let mut picks = vec![Pick::default(); rows.len()];
        for (group, members) in groups.iter().enumerate() {
            members.iter().enumerate().for_each(|(row, &at)| picks[at] = Pick::new(group, row));
        }
        let rows_of = |members: &&[usize]| members.iter().map(|&at| rows[at].1 as u32).collect();
        let rows_by_group: Vec<Vec<u32>> = groups.iter().map(rows_of).collect();
        let is_parallel = rows.len() >= PARALLEL_ROWS || parallel::is_on_network();
        let column = |field: &Field| {
            if let Some((_, values)) = known.as_ref().filter(|(known, _)| known.id() == field.id())
            {
                return Ok(values.clone());
            }
            let part = |(members, taken): (&&[usize], &Vec<u32>)| {
                rows[members[0]].0.take_rows(field, taken, Purpose::Lookup)
            };
            let parts: Vec<_> = match is_parallel {
                true => parallel::try_map(groups.iter().zip(&rows_by_group), part)?,
                false => groups.iter().zip(&rows_by_group).map(part).collect::<Result<_>>()?,
            };
            match &parts[..] {
                [only] => Ok(only.clone()),
                _ => gather(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>(), &picks),
            }
        };
        let columns = match is_parallel {
            true => parallel::try_map(self.fields(), column)?,
            false => self.fields().iter().map(column).collect::<Result<_>>()?,
        };
        self.batch(columns, rows.len())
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
