//! Delta logs: deleted keys, each with the timestamp of its deletion.

mod text;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{DataType as Arrow, Int64Type};
use bytes::Bytes;

use super::column::{self, to_natural};
use super::descriptor::{MAGIC, TWO_COLUMN_VERSION};
use super::envelope::{Encoded, Envelope, LogOrigin};
use super::event::Event;
use super::header::{EventType, HeaderLayout};
use super::insert::{STRING_CODE, join};
use super::limits::Budget;
use super::payload::{NamedColumn, ParquetFile, Payload, Physical};
use crate::error::{Error, Result};
use crate::schema::{DataType, Field, FieldId};

const NO_FIELD: FieldId = -1;

/// How a delta log stores its rows.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum DeltaEncoding {
    /// A column of keys and one of timestamps. It is small and fast; Milvus reads it since 2.5.
    Columns,
    /// A JSON object for each row. Milvus reads it since 2.1, and its backup import needs it.
    Json,
}

/// Deleted keys, each with a timestamp. A delete hides the rows of its key that are older than it.
#[derive(Clone, Debug)]
pub struct Deletes {
    keys: ArrayRef,
    timestamps: ScalarBuffer<u64>,
}

impl Deletes {
    /// Pairs `Int64` or `Utf8` keys, none of them NULL, with as many
    /// [raw](crate::Timestamp::raw) timestamps.
    pub fn new(keys: ArrayRef, timestamps: impl Into<ScalarBuffer<u64>>) -> Result<Self> {
        let timestamps = timestamps.into();
        key_type(&keys)?;
        if keys.len() != timestamps.len() {
            let (keys, timestamps) = (keys.len(), timestamps.len());
            return Err(Error::invalid(format!("{keys} keys have {timestamps} timestamps")));
        }
        Ok(Self { keys, timestamps })
    }

    /// The keys, as `Int64` or `Utf8`. Those of an empty JSON log are `Int64`.
    pub fn keys(&self) -> &ArrayRef {
        &self.keys
    }

    /// The [raw](crate::Timestamp::raw) timestamp of each key's deletion.
    pub fn timestamps(&self) -> &ScalarBuffer<u64> {
        &self.timestamps
    }

    /// The number of deletes.
    pub fn len(&self) -> usize {
        self.timestamps.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.timestamps.is_empty()
    }
}

/// The type of a column of keys, which must have no NULLs.
pub(super) fn key_type(keys: &dyn Array) -> Result<DataType> {
    if let Some(row) = keys.nulls().and_then(|nulls| nulls.iter().position(|valid| !valid)) {
        return Err(Error::invalid(format!("the key of row {row} is NULL")));
    }
    match keys.data_type() {
        Arrow::Int64 => Ok(DataType::Int64),
        Arrow::Utf8 => Ok(DataType::VarChar),
        other => Err(Error::invalid(format!("keys are Int64 or Utf8, not {other}"))),
    }
}

/// Encodes `Int64` or `Utf8` keys and their timestamps as two columns.
pub(crate) fn encode_delta(
    origin: &LogOrigin,
    keys: &ArrayRef,
    timestamps: &ScalarBuffer<u64>,
) -> Result<Encoded> {
    let deletes = Deletes::new(keys.clone(), timestamps.clone())?;
    write_events(origin, HeaderLayout::Standard, DeltaEncoding::Columns, &[deletes])
}

impl Event {
    /// The keys and timestamps of a delete event.
    pub fn read_deletes(&self) -> Result<Deletes> {
        read_events(std::slice::from_ref(self), self.payload.len())
    }
}

/// Writes an event for each of `batches`.
pub(super) fn write_events(
    origin: &LogOrigin,
    layout: HeaderLayout,
    encoding: DeltaEncoding,
    batches: &[Deletes],
) -> Result<Encoded> {
    if !has_one_key_type(batches) {
        return Err(Error::invalid(MIXED_KEYS));
    }
    let (mut payloads, mut sizes) = (Vec::new(), [0; 2]);
    for deletes in batches {
        let columns = match encoding {
            DeltaEncoding::Json => vec![("val", DataType::VarChar, text::to_json(deletes)?)],
            DeltaEncoding::Columns => {
                let timestamps = Int64Array::new(deletes.timestamps.inner().clone().into(), None);
                vec![
                    ("pk", key_type(&deletes.keys)?, deletes.keys.clone()),
                    ("ts", DataType::Int64, Arc::new(timestamps) as ArrayRef),
                ]
            }
        };
        let stored = (columns.iter())
            .map(|(name, data_type, values)| {
                column::store(&Field::new(*name, data_type.clone()), values)
            })
            .collect::<Result<Vec<_>>>()?;
        let mut named = Vec::new();
        for (((name, data_type, _), stored), size) in columns.iter().zip(&stored).zip(&mut sizes) {
            *size += stored.decoded_bytes();
            let annotation = column::annotation(data_type);
            named.push(NamedColumn { name, annotation, optional: false, stored });
        }
        payloads.push(Payload { plain_values_offset: None, ..Payload::write(&named, &[])? });
    }
    let (type_code, version) = match encoding {
        // Milvus says Int64 whatever the type of the keys.
        DeltaEncoding::Columns => (DataType::Int64.code(), Some(TWO_COLUMN_VERSION)),
        DeltaEncoding::Json => (STRING_CODE, None),
    };
    let envelope = Envelope {
        origin,
        layout,
        event_type: EventType::Delete,
        field_id: NO_FIELD,
        type_code,
        original_size: (sizes[0] + sizes[1]) as u64,
        nullable: None,
        version,
    };
    let encoded = envelope.wrap(payloads)?;
    encoded.require_readable(batches.iter().map(Deletes::len).sum(), sizes[0].max(sizes[1]))?;
    Ok(encoded)
}

const MIXED_KEYS: &str = "a delta log cannot mix Int64 and VarChar keys";

fn has_one_key_type(batches: &[Deletes]) -> bool {
    batches.windows(2).all(|pair| pair[0].keys.data_type() == pair[1].keys.data_type())
}

/// Reads and joins delete events, of which there is at least one.
pub(super) fn read_events(events: &[Event], file_size: usize) -> Result<Deletes> {
    let mut budgets = [Budget::for_file(file_size), Budget::for_file(file_size)];
    let mut batches: Vec<Deletes> = Vec::new();
    for event in events {
        let deletes = read_event(event, &mut budgets)?;
        // An empty batch may not know the type of its keys.
        batches.pop_if(|last| last.is_empty());
        if batches.is_empty() || !deletes.is_empty() {
            batches.push(deletes);
        }
        if !has_one_key_type(&batches[batches.len().saturating_sub(2)..]) {
            return Err(Error::corrupt(MIXED_KEYS).at_offset(event.offset()));
        }
    }
    if let [deletes] = batches.as_slice() {
        return Ok(deletes.clone());
    }
    let keys: Vec<_> = batches.iter().map(|deletes| deletes.keys.clone()).collect();
    let timestamps = batches.iter().flat_map(|deletes| deletes.timestamps.iter().copied());
    Ok(Deletes { keys: join(&keys)?, timestamps: timestamps.collect() })
}

fn read_event(event: &Event, budgets: &mut [Budget; 2]) -> Result<Deletes> {
    event.require_type(EventType::Delete)?;
    let file = event.parquet()?;
    let deletes = match event.descriptor.extra("version") {
        None => read_column(&file, 0, "delete", DataType::VarChar, &mut budgets[0])
            .and_then(|rows| text::parse(rows.as_string())),
        Some(version) if version == TWO_COLUMN_VERSION => read_two_columns(&file, budgets),
        Some(version) => {
            let cause = format!("unknown delta log version {version}");
            Err(Error::unsupported(cause).at_offset(MAGIC.len()))
        }
    };
    deletes.map_err(|error| error.at_offset(event.payload_offset()))
}

/// `None` unless the file is Parquet with no envelope.
pub(super) fn read_bare(file: &Bytes) -> Option<Result<Deletes>> {
    ParquetFile::has_magic(file).then(|| {
        let mut budgets = [Budget::for_file(file.len()), Budget::for_file(file.len())];
        read_two_columns(&ParquetFile::open(file, 0)?, &mut budgets)
            .map_err(|error| error.at_offset(0))
    })
}

fn read_two_columns(
    file: &ParquetFile,
    [for_keys, for_times]: &mut [Budget; 2],
) -> Result<Deletes> {
    let key_type = match file.columns() {
        [keys, _] if keys.physical == Some(Physical::ByteArray) => DataType::VarChar,
        [_, _] => DataType::Int64,
        other => {
            return Err(Error::corrupt(format!("a delta log has 2 columns, not {}", other.len())));
        }
    };
    let keys = read_column(file, 0, "pk", key_type, for_keys)?;
    let timestamps = read_column(file, 1, "ts", DataType::Int64, for_times)?;
    let timestamps = timestamps.as_primitive::<Int64Type>().values().inner().clone().into();
    Ok(Deletes { keys, timestamps })
}

fn read_column(
    file: &ParquetFile,
    position: usize,
    name: &str,
    data_type: DataType,
    budget: &mut Budget,
) -> Result<ArrayRef> {
    to_natural(file.read(position, budget)?, &Field::new(name, data_type), budget)
}
