//! Guessing a schema from the first rows of an input.

mod columnar;
mod kind;
mod sample;
mod tally;

use self::sample::{Column, Sample};
use super::read::adapt::INDEX_NOTE;
use super::read::files::Table;
use super::read::reading::{Reading, column_advice, type_option};
use super::read::spelling::unix_time;
use super::read::{Input, Treatment};
use crate::error::{Error, Result};
use crate::schema::conform::names::{fold, is_index, position_of};
use crate::schema::limits::MAX_FIELDS;
use crate::schema::{DYNAMIC_FIELD_NAME, DataType, Field, Schema, SchemaBuilder};

/// Infers a schema from an [`Input`]. [`Input::infer`] starts one.
///
/// ```
/// use ebbstore::formats::{Input, ReadOptions};
///
/// let csv = "name,price\ntea,2.5\nrice,n/a\nsalt,1\n";
/// let input = Input::from_reader("prices.csv", csv.as_bytes(), &ReadOptions::new())?;
/// let inferred = input.infer("id").auto_id().run()?;
/// assert!(inferred.notes.iter().any(|note| note.contains("--null n/a")));
/// assert!(inferred.schema.build()?.has_auto_id());
/// # Ok::<(), ebbstore::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Inference {
    input: Input,
    key: String,
    ttl_field: Option<String>,
    auto_id: bool,
}

/// What an [`Inference`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inferred {
    /// A schema that takes the rows that were looked at.
    pub schema: SchemaBuilder,
    /// Sentences for a person on each doubtful choice, with the option that settles it.
    pub notes: Vec<String>,
}

/// A type for a column, and why it may not be the one that was meant.
struct Guess {
    data_type: DataType,
    notes: Vec<String>,
}

impl From<DataType> for Guess {
    fn from(data_type: DataType) -> Self {
        Self { data_type, notes: Vec::new() }
    }
}

impl Guess {
    /// The note is the column's name and type, and then `remark`.
    fn noted(column: &str, data_type: DataType, remark: &str) -> Self {
        Self { notes: vec![format!("{column:?} is {data_type}{remark}")], data_type }
    }

    /// A vector made of lists that may have finer numbers than it keeps.
    fn rounded_vector(column: &str, dimension: u32) -> Self {
        let fix = type_option(column, DataType::Array(Box::new(DataType::Double)));
        let remark =
            format!(", which keeps about 7 digits of a number. To keep doubles, give {fix}");
        Self::noted(column, DataType::FloatVector(dimension), &remark)
    }
}

impl Inference {
    pub(super) fn new(input: Input, key: String) -> Self {
        Self { input, key, ttl_field: None, auto_id: false }
    }

    /// Takes this column to hold times, and makes it the TTL field.
    pub fn ttl_field(mut self, column: impl Into<String>) -> Self {
        self.ttl_field = Some(column.into());
        self
    }

    /// Has the schema generate keys, so that the input need not have the key column.
    pub fn auto_id(mut self) -> Self {
        self.auto_id = true;
        self
    }

    /// Reads the first rows.
    pub fn run(mut self) -> Result<Inferred> {
        let reading = Reading::of_sample(&self.input, &self.key, self.auto_id);
        let tables = Table::group(std::mem::take(&mut self.input.files), &reading);
        let schema =
            Sample::take(tables, &reading).and_then(|sample| self.schema(sample, &reading));
        let schema = schema.map_err(|error| error.in_file(&self.input.name))?;
        Ok(Inferred { schema, notes: reading.notes() })
    }

    fn schema(&self, sample: Sample, reading: &Reading) -> Result<SchemaBuilder> {
        let names: Vec<_> = sample.columns.iter().map(|column| column.name.as_str()).collect();
        let treatments = reading.treatments(&names);
        if let Some(sentence) = reading.unmatched_options().next() {
            return Err(Error::invalid(format!("{sentence} The others are {names:?}")));
        }
        let ttl = self.ttl_field.as_deref().map(|name| require(&names, name)).transpose()?;
        let mut builder = Schema::builder();
        let key = match require(&names, &self.key) {
            Ok(position) => Some(position),
            Err(_) if self.auto_id => {
                reading.note(format!("There is no column {:?}, so keys are generated.", self.key));
                builder = builder.key(Field::new(field_name(&self.key), DataType::Int64));
                None
            }
            Err(error) => return Err(error.with_advice("to have keys generated, give --auto-id")),
        };

        let mut has_undeclared = false;
        for (position, (column, treatment)) in sample.columns.iter().zip(treatments).enumerate() {
            let (is_key, is_ttl) = (key == Some(position), ttl == Some(position));
            // The caller's spelling of a name wins over the file's.
            let spelled =
                self.ttl_field.as_ref().filter(|_| is_ttl).or(is_key.then_some(&self.key));
            let name = field_name(spelled.unwrap_or(&column.name));
            let is_taken = name != column.name && names.contains(&name.as_str());
            let has_room = builder.fields.len() < MAX_FIELDS - 2;
            if spelled.is_none() && is_index(&name) && treatment == Treatment::AsItIs {
                if column.has_values() {
                    reading.note(INDEX_NOTE.to_owned());
                }
                continue;
            }
            if spelled.is_none() && (!is_field_name(&name) || is_taken || !has_room) {
                has_undeclared = true;
                continue;
            }
            let data_type = match treatment {
                Treatment::ReadAs(data_type) if !is_ttl => data_type,
                _ => guess(column, is_key, is_ttl, reading)?,
            };
            let nullable = is_ttl || column.is_nullable(&data_type, sample.rows);
            let field = Field { nullable, ..Field::new(&name, data_type) };
            builder = if is_key { builder.key(as_key(field)?) } else { builder.field(field) };
            if is_ttl {
                builder = builder.ttl_field(name);
            }
        }
        let builder = if has_undeclared { builder.dynamic_field() } else { builder };
        Ok(if self.auto_id { builder.auto_id() } else { builder })
    }
}

fn guess(column: &Column, is_key: bool, is_ttl: bool, reading: &Reading) -> Result<DataType> {
    let name = &column.name;
    let guess = column.guess();
    if is_ttl {
        let has_numbers = guess.is_ok_and(|guess| guess.data_type.to_arrow().is_numeric());
        if has_numbers && column.has_values() && reading.options.unix_time.is_none() {
            let advice = unix_time::ADVICE;
            reading.note(format!("{name:?} holds numbers. To insert them as Unix time, {advice}"));
        }
        return Ok(DataType::Timestamptz);
    }
    let Guess { data_type, notes } = guess
        .map_err(|error| if is_key { error } else { error.with_advice(&column_advice(name)) })?;
    notes.into_iter().for_each(|note| reading.note(note));
    Ok(data_type)
}

/// The column that `name` means.
fn require(columns: &[&str], name: &str) -> Result<usize> {
    position_of(columns.iter().copied(), name)
        .ok_or_else(|| Error::invalid(format!("there is no column {name:?} among {columns:?}")))
}

fn field_name(column: &str) -> String {
    if is_field_name(column) { column.to_owned() } else { fold(column) }
}

/// Whether a column of this name would get a field.
pub(super) fn has_field_name(column: &str) -> bool {
    is_field_name(&field_name(column))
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
        // Digests and the like, which are then spelled in hex.
        DataType::BinaryVector(_) => Ok(Field::new(field.name, VarChar)),
        other => Err(Error::invalid(format!(
            "the key {:?} holds {other}, not integers or text",
            field.name
        ))),
    }
}

/// Lists of floats that all have this length are taken for vectors.
fn dimension(length: usize) -> Option<u32> {
    u32::try_from(length).ok().filter(|length| *length >= 2)
}
