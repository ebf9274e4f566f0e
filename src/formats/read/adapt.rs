//! The steps between a file's columns and a schema's that only a file needs.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType as Arrow, Field as ArrowField};

use super::Treatment;
use super::chunk::{assemble, column_names};
use super::files::{FolderValue, folder_columns};
use super::reading::{Reading, column_advice, type_option};
use super::spelling::{digits, unix_time, wkt};
use crate::error::Result;
use crate::schema::conform::names::{Matching, is_index, match_columns};
use crate::schema::conform::{Fault, plain, to_text};
use crate::schema::{DataType, Field, Schema};

pub const INDEX_NOTE: &str = "The index that pandas wrote without a name is left out.";

/// Conforms the chunks of one table.
pub struct Adapter {
    schema: Schema,
    reading: Reading,
    folder_values: Vec<FolderValue>,
    /// The fields whose rounding has been noted.
    rounded: Vec<String>,
}

impl Adapter {
    pub fn new(schema: &Schema, reading: &Reading, folder_values: Vec<FolderValue>) -> Self {
        let (schema, reading) = (schema.clone(), reading.clone());
        Self { schema, reading, folder_values, rounded: Vec::new() }
    }

    pub fn conform(&mut self, batch: &RecordBatch) -> Result<RecordBatch, Fault> {
        let (sources, rows) = (batch.schema_ref().fields(), batch.num_rows());
        let mut columns: Vec<_> =
            sources.iter().map(|f| f.as_ref().clone()).zip(batch.columns().to_vec()).collect();
        for value in folder_columns(&self.folder_values, &column_names(batch), &self.reading) {
            columns.push(value.column(rows, &self.reading));
        }
        let names: Vec<_> = columns.iter().map(|(source, _)| source.name().as_str()).collect();
        let schema = self.schema.clone();
        let targets = targets(&schema, &names)?;
        let treatments = self.reading.treatments(&names);
        let adapted = columns.into_iter().zip(targets).zip(treatments).map(
            |(((source, column), target), treatment)| {
                let name = target.map_or(source.name().as_str(), Field::name).to_owned();
                self.adapt(source, column, target, treatment).map_err(|fault| fault.in_field(&name))
            },
        );
        let batch = assemble(adapted.collect::<Result<_, _>>()?, rows)?;
        let is_omitted = |field: &&Field| batch.column_by_name(field.name()).is_none();
        let conformed = if !self.reading.is_for_changes {
            self.reading.note_omitted(schema.fields().iter().filter(is_omitted));
            schema.conform_rows(&batch, schema.has_auto_id())
        } else if is_omitted(&schema.key()) {
            Err(Fault::new("the column is missing").in_field(schema.key().name()))
        } else {
            schema.conform_changes(&batch)
        };
        conformed.map_err(|fault| {
            let is_given =
                |name: &&str| *name != schema.key().name() && batch.column_by_name(name).is_some();
            match fault.field().filter(is_given).map(column_advice) {
                Some(advice) => fault.with_advice(&advice),
                None => fault,
            }
        })
    }

    fn adapt(
        &mut self,
        mut source: ArrowField,
        mut column: ArrayRef,
        target: Option<&Field>,
        treatment: Treatment,
    ) -> Result<(ArrowField, ArrayRef), Fault> {
        if let Treatment::ReadAs(data_type) = treatment {
            let is_bits = matches!(data_type, DataType::BFloat16Vector(_));
            if is_bits && target.map(Field::data_type) != Some(&data_type) {
                return Err(Fault::new(format!("only a field of that type takes {data_type}")));
            }
            column = self.prepare(source.name(), column, &data_type)?;
            column = match data_type {
                DataType::VarChar | DataType::Text => to_text(&source, &column)?,
                _ => self.schema.convert(&column, &data_type)?,
            };
            source = Field::new(source.name(), data_type).to_arrow();
        }
        match target {
            Some(field) => column = self.prepare(field.name(), column, field.data_type())?,
            None if is_index(source.name()) && column.null_count() < column.len() => {
                self.reading.note(INDEX_NOTE.to_owned());
            }
            None => {}
        }
        let name = target.map_or(source.name().as_str(), Field::name).to_owned();
        let source = source.with_data_type(column.data_type().clone()).with_nullable(true);
        Ok((source.with_name(name), column))
    }

    /// Reads the spellings that a batch given to the library cannot have.
    fn prepare(&mut self, name: &str, column: ArrayRef, to: &DataType) -> Result<ArrayRef, Fault> {
        if *column.data_type() == to.to_arrow() || column.logical_null_count() == column.len() {
            return Ok(column);
        }
        match to {
            DataType::Timestamptz => unix_time::read(name, plain(&column)?, &self.reading),
            DataType::Geometry => wkt::read(plain(&column)?),
            DataType::Double => self.note_rounding(name, &plain(&column)?).map(|()| column),
            _ => Ok(column),
        }
    }

    /// Decimals and long integers are exact by nature, so the loss of a digit is worth a word.
    fn note_rounding(&mut self, name: &str, column: &ArrayRef) -> Result<(), Fault> {
        let is_decimal = column.data_type().is_decimal();
        let is_noted = self.rounded.iter().any(|field| field == name);
        if is_noted || !(is_decimal || *column.data_type() == Arrow::Utf8) {
            return Ok(());
        }
        let texts = cast(column, &Arrow::Utf8)?;
        let mut numbers = texts.as_string::<i32>().iter().flatten();
        let is_rounded =
            |text: &&str| (is_decimal || !text.contains('.')) && digits::are_lost_in_a_double(text);
        if let Some(number) = numbers.find(is_rounded) {
            self.rounded.push(name.to_owned());
            self.reading.note(format!(
                "{name:?} is DOUBLE, so numbers such as {number} are rounded. To keep every digit, \
                 create the collection with {}",
                type_option(name, DataType::VarChar)
            ));
        }
        Ok(())
    }
}

/// As [`match_columns`], with the way past a column that has no field.
pub fn match_file_columns(schema: &Schema, names: &[&str]) -> Result<Matching> {
    match_columns(schema, names)
        .map_err(|error| error.with_advice("to leave a column out, give --ignore-column NAME"))
}

/// The field that each column feeds.
pub fn targets<'a>(schema: &'a Schema, names: &[&str]) -> Result<Vec<Option<&'a Field>>> {
    let mut targets = vec![None; names.len()];
    for (field, source) in schema.fields().iter().zip(match_file_columns(schema, names)?.sources) {
        source.into_iter().for_each(|column| targets[column] = Some(field));
    }
    Ok(targets)
}
