//! What a write says, and its bytes within a frame.
//!
//! The first write in a file is led by a heading, which names the collection and its fields. The
//! rows after it are bare values.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{Schema as ArrowSchema, SchemaRef};

use crate::envelope::required;
use crate::error::{Error, ErrorKind, Result};
use crate::packing::{Unpacker, joined_column, put_column, put_count};
use crate::schema::limits::MAX_FIELDS;
use crate::schema::{DataType, Field, Schema};
use crate::segment::Columns;

const HEADING: u8 = 0;
const INSERT: u8 = 1;
const DELETE: u8 = 2;
const PATCH: u8 = 3;

/// Some of a write. No key is in two of its parts.
#[derive(Clone, Debug)]
pub(crate) enum Part {
    /// Rows with distinct keys.
    Insert {
        partition: i64,
        rows: RecordBatch,
    },
    Delete {
        keys: ArrayRef,
    },
    /// Distinct keys, and then the new values of some of their fields. `reprieve` is the earliest
    /// expiry that they put off.
    Patch {
        rows: RecordBatch,
        reprieve: i64,
    },
}

impl Part {
    pub fn columns(&self) -> &[ArrayRef] {
        match self {
            Self::Insert { rows, .. } | Self::Patch { rows, .. } => rows.columns(),
            Self::Delete { keys } => std::slice::from_ref(keys),
        }
    }

    /// Fails unless it fits the schema.
    pub fn stamped(&self, schema: &Schema, timestamps: ScalarBuffer<u64>) -> Result<Columns> {
        match self {
            Self::Insert { rows, .. } => Columns::of_rows(schema, rows, timestamps),
            Self::Delete { keys } => Columns::of_keys(schema, keys.clone(), timestamps),
            Self::Patch { rows, .. } => Columns::of_patches(schema, rows, timestamps),
        }
    }

    /// The same, with the fields that the schema has gained since.
    pub fn widened(&self, schema: &Schema) -> Result<Self> {
        let Self::Insert { partition, rows } = self else { return Ok(self.clone()) };
        let added = schema
            .fields()
            .iter()
            .skip(rows.num_columns())
            .map(|field| field.absent_column(rows.num_rows()));
        let columns = rows.columns().iter().cloned().map(Ok).chain(added).collect::<Result<_>>()?;
        Ok(Self::Insert {
            partition: *partition,
            rows: RecordBatch::try_new(schema.to_arrow(), columns)?,
        })
    }

    /// Its rows or keys.
    pub fn len(&self) -> usize {
        match self {
            Self::Insert { rows, .. } | Self::Patch { rows, .. } => rows.num_rows(),
            Self::Delete { keys } => keys.len(),
        }
    }
}

/// What the records after it are of.
#[derive(Debug, PartialEq)]
pub(crate) struct Heading {
    /// That of the collection.
    pub identity: u64,
    columns: SchemaRef,
    key: usize,
}

impl Heading {
    /// A collection that has yet to be seen with an identity may have got this one just now.
    pub fn check_is_of(&self, identity: u64) -> Result<()> {
        match [0, self.identity].contains(&identity) {
            true => Ok(()),
            false => Err(Error::corrupt("the log is that of another collection")),
        }
    }
}

/// Appends a heading, unless `last`, the last in the file so far, says the same.
pub(super) fn encode_heading(
    body: &mut Vec<u8>,
    last: &mut Option<Arc<Heading>>,
    (identity, schema): (u64, &Schema),
) {
    let own = Heading { identity, columns: schema.to_arrow(), key: schema.key_position() };
    if last.as_deref() != Some(&own) {
        put_heading(body, identity, schema);
        *last = Some(Arc::new(own));
    }
}

pub(super) fn encode(body: &mut Vec<u8>, schema: &Schema, parts: &[Part]) -> Result<()> {
    for part in parts {
        match part {
            Part::Insert { partition, .. } => {
                body.push(INSERT);
                put_count(body, *partition as usize);
            }
            Part::Delete { .. } => body.push(DELETE),
            Part::Patch { rows, reprieve } => {
                body.push(PATCH);
                body.extend(reprieve.to_le_bytes());
                put_count(body, rows.num_columns() - 1);
                for field in rows.schema_ref().fields().iter().skip(1) {
                    put_count(body, schema.to_arrow().index_of(field.name())?);
                }
            }
        }
        put_count(body, part.len());
        part.columns().iter().try_for_each(|column| put_column(body, column))?;
    }
    Ok(())
}

fn put_heading(body: &mut Vec<u8>, identity: u64, schema: &Schema) {
    body.push(HEADING);
    body.extend(identity.to_le_bytes());
    put_count(body, schema.key_position());
    put_count(body, schema.fields().len());
    for field in schema.fields() {
        put_count(body, field.name().len());
        body.extend(field.name().as_bytes());
        put_count(body, field.data_type().code() as usize * 2 + usize::from(field.is_nullable()));
        put_count(
            body,
            match field.data_type() {
                DataType::Array(element) => element.code() as usize,
                other => other.dimension().unwrap_or(0) as usize,
            },
        );
    }
}

/// The parts in the body of a frame. Several bodies must differ in nothing but their rows, and each
/// part then has the rows of them all. `heading` is the last in the file so far, if it has any.
pub(super) fn decode(
    bodies: &mut [Unpacker<'_>],
    heading: &mut Option<Arc<Heading>>,
) -> Result<Vec<Part>> {
    let mut parts = Vec::with_capacity(1);
    while bodies.first().is_some_and(|body| !body.0.is_empty()) {
        let read = match in_common(bodies, |body| body.array())? {
            [HEADING] => {
                in_common(bodies, read_heading).map(|read| *heading = Some(Arc::new(read)))
            }
            [kind] => required(heading.as_deref(), "heading of the log")
                .and_then(|heading| read_part(bodies, kind, heading))
                .map(|part| parts.push(part)),
        };
        read.map_err(|error| error.with_kind(ErrorKind::Corrupt))?;
    }
    Ok(parts)
}

/// Reads from the first body what the others have too, and moves them all past it.
fn in_common<T>(
    bodies: &mut [Unpacker<'_>],
    read: impl FnOnce(&mut Unpacker<'_>) -> Result<T>,
) -> Result<T> {
    let (first, others) = required(bodies.split_first_mut(), "record")?;
    let (length, value) = (first.0.len(), read(first)?);
    others.iter_mut().try_for_each(|other| other.bytes(length - first.0.len()).map(drop))?;
    Ok(value)
}

fn read_heading(body: &mut Unpacker<'_>) -> Result<Heading> {
    let (identity, key, count) = (u64::from_le_bytes(body.array()?), body.number()?, body.count()?);
    if key >= count as u64 || count > MAX_FIELDS + 1 {
        return Err(Error::corrupt("the log's heading has no key, or too many fields"));
    }
    let field = |_| {
        let name = body.count().and_then(|length| body.bytes(length))?;
        let name = str::from_utf8(name).map_err(Error::corrupt)?;
        let [code, detail] = [body.number()?, body.number()?].map(|n| n.min(1 << 30) as u32);
        let field = Field::new(name, DataType::from_code(code as i32 / 2, detail as i32, detail)?);
        Ok(field.to_arrow().with_nullable(code % 2 == 1))
    };
    let columns = ArrowSchema::new((0..count).map(field).collect::<Result<Vec<_>>>()?);
    Ok(Heading { identity, columns: Arc::new(columns), key: key as usize })
}

fn read_part(bodies: &mut [Unpacker<'_>], kind: u8, heading: &Heading) -> Result<Part> {
    Ok(match kind {
        INSERT => Part::Insert {
            partition: in_common(bodies, |body| body.number())? as i64,
            rows: read_rows(bodies, heading.columns.clone())?,
        },
        DELETE => {
            let (rows, key) = (counts(bodies)?, heading.columns.field(heading.key));
            Part::Delete { keys: joined_column(bodies, key.data_type(), &rows)? }
        }
        PATCH => {
            let reprieve = i64::from_le_bytes(in_common(bodies, |body| body.array())?);
            let columns = in_common(bodies, |body| read_patched_fields(body, heading))?;
            Part::Patch { rows: read_rows(bodies, columns)?, reprieve }
        }
        _ => return Err(Error::corrupt(format!("unknown part of a log record {kind}"))),
    })
}

/// The key comes first among them.
fn read_patched_fields(body: &mut Unpacker<'_>, heading: &Heading) -> Result<SchemaRef> {
    let mut positions = vec![heading.key];
    for _ in 0..body.count()? {
        let position = Some(body.number()? as usize).filter(|at| !positions.contains(at));
        let position = position.filter(|&at| at < heading.columns.fields().len());
        positions.push(required(position, "field of a patch")?);
    }
    Ok(Arc::new(heading.columns.project(&positions)?))
}

fn counts(bodies: &mut [Unpacker<'_>]) -> Result<Vec<usize>> {
    bodies.iter_mut().map(Unpacker::count).collect()
}

fn read_rows(bodies: &mut [Unpacker<'_>], columns: SchemaRef) -> Result<RecordBatch> {
    let rows = counts(bodies)?;
    let values =
        columns.fields().iter().map(|field| joined_column(bodies, field.data_type(), &rows));
    let values = values.collect::<Result<_>>()?;
    Ok(RecordBatch::try_new(columns, values)?)
}
