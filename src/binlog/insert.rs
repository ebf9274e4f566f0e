//! Insert logs: the values of one field.

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;

use super::column::{self, to_natural};
use super::descriptor::{Descriptor, MAGIC};
use super::envelope::{Encoded, Envelope, LogOrigin};
use super::event::Event;
use super::header::{EventType, HeaderLayout};
use super::limits::Budget;
use super::payload::{NamedColumn, Paging, Payload};
use crate::error::{Error, Result};
use crate::schema::{DataType, Field, ROW_ID_FIELD, TIMESTAMP_FIELD};

const COLUMN_NAME: &str = "val";
/// Milvus's older code for what is now VarChar.
pub(super) const STRING_CODE: i32 = 20;

/// Encodes a column, which has the Arrow type of its field and may be a slice.
pub(crate) fn encode_insert(
    origin: &LogOrigin,
    field: &Field,
    column: &ArrayRef,
) -> Result<Encoded> {
    encode_paged_insert(origin, field, column, Paging::Whole)
}

/// As [`encode_insert`], with a choice of pages.
pub(crate) fn encode_paged_insert(
    origin: &LogOrigin,
    field: &Field,
    column: &ArrayRef,
    paging: Paging,
) -> Result<Encoded> {
    write_events(origin, HeaderLayout::Standard, field, std::slice::from_ref(column), paging)
}

impl Event {
    /// The values of an insert event, as the Arrow type of the field's [`DataType`](crate::DataType).
    pub fn read_column(&self, field: &Field) -> Result<ArrayRef> {
        read_event(self, field, None, &mut Budget::for_file(self.payload.len()))
    }
}

/// Whether values are as wide in Parquet as in Arrow, so that they can be borrowed.
pub(super) fn keeps_width(type_code: i32) -> bool {
    type_code != DataType::Int8.code() && type_code != DataType::Int16.code()
}

/// Writes an event for each of `columns`.
pub(super) fn write_events(
    origin: &LogOrigin,
    layout: HeaderLayout,
    field: &Field,
    columns: &[ArrayRef],
    paging: Paging,
) -> Result<Encoded> {
    let write = || {
        let data_type = field.data_type();
        let (mut payloads, mut rows, mut decoded_bytes) = (Vec::new(), 0, 0);
        for column in columns {
            let stored = column::store(field, column)?;
            rows += stored.rows;
            decoded_bytes += stored.decoded_bytes() + column::conversion_cost(field, column);
            let dimension = data_type.dimension().filter(|_| field.is_nullable());
            let metadata = dimension.map(|size| column::dimension_metadata(COLUMN_NAME, size));
            let column = NamedColumn {
                name: COLUMN_NAME,
                annotation: column::annotation(data_type),
                optional: field.is_nullable(),
                stored: &stored,
            };
            let mut payload = Payload::write_paged(&column, paging, metadata.as_slice())?;
            payload.plain_values_offset.take_if(|_| !keeps_width(data_type.code()));
            payloads.push(payload);
        }
        let envelope = Envelope {
            origin,
            layout,
            event_type: EventType::Insert,
            field_id: field.id(),
            type_code: data_type.code(),
            original_size: decoded_bytes as u64,
            nullable: Some(field.is_nullable()),
            version: None,
        };
        let encoded = envelope.wrap(payloads)?;
        encoded.require_readable(rows, decoded_bytes).map(|()| encoded)
    };
    write().map_err(|error: Error| error.context(format_args!("field {:?}", field.name())))
}

/// Reads every event. None is decoded if it has more than `max_rows` rows.
pub(super) fn read_events(
    events: &[Event],
    file_size: usize,
    field: &Field,
    max_rows: Option<usize>,
) -> Result<ArrayRef> {
    let mut budget = Budget::for_file(file_size);
    let columns = events.iter().map(|event| read_event(event, field, max_rows, &mut budget));
    join(&columns.collect::<Result<Vec<_>>>()?)
}

pub(super) fn read_event(
    event: &Event,
    field: &Field,
    max_rows: Option<usize>,
    budget: &mut Budget,
) -> Result<ArrayRef> {
    event.require_type(EventType::Insert)?;
    require_field(event, field)?;
    let file = event.parquet()?;
    let column = match max_rows {
        Some(rows) if file.rows() > rows => Err(wrong_row_count(file.rows(), rows)),
        _ => file.read(0, budget).and_then(|stored| to_natural(stored, field, budget)),
    };
    column.map_err(|error| error.at_offset(event.payload_offset()))
}

/// Joins columns of one type, of which there is at least one.
pub(super) fn join(columns: &[ArrayRef]) -> Result<ArrayRef> {
    match columns {
        [column] => Ok(column.clone()),
        _ => Ok(concat(&columns.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?),
    }
}

fn require_field(event: &Event, field: &Field) -> Result<()> {
    let descriptor = &event.descriptor;
    let (id, code, data_type) = (descriptor.field_id(), descriptor.type_code(), field.data_type());
    let cause = if id != field.id() {
        format!("the file holds field {id}, not field {} ({:?})", field.id(), field.name())
    } else if code != data_type.code() && (code, data_type) != (STRING_CODE, &DataType::VarChar) {
        let found =
            descriptor.type_name().map_or_else(|| format!("unknown type {code}"), Into::into);
        format!("the file holds {found}, but field {:?} is {data_type}", field.name())
    } else {
        return Ok(());
    };
    Err(Error::corrupt(cause).at_offset(MAGIC.len()))
}

pub(super) fn wrong_row_count(found: usize, expected: usize) -> Error {
    Error::corrupt(format!("the file holds {found} rows, not {expected}"))
}

/// `None` if it is an array, and no cell shows the element type.
pub(super) fn infer_type(events: &[Event], file_size: usize) -> Result<Option<DataType>> {
    let mut budget = Budget::for_file(file_size);
    let mut infer = |event: &Event| {
        event.require_type(EventType::Insert)?;
        column::infer_type(event.descriptor.type_code(), &event.parquet()?, &mut budget)
            .map_err(|error| error.at_offset(event.payload_offset()))
    };
    events.iter().find_map(|event| infer(event).transpose()).transpose()
}

/// The field that a descriptor stands for, given what [`infer_type`] found.
pub(super) fn infer_field(descriptor: &Descriptor, data_type: Option<DataType>) -> Field {
    let data_type = data_type.unwrap_or_else(|| DataType::Array(Box::new(DataType::Int64)));
    let name = match descriptor.field_id() {
        ROW_ID_FIELD => Field::row_id().name,
        TIMESTAMP_FIELD => Field::timestamp().name,
        id => format!("field_{id}"),
    };
    let field = Field::new(name, data_type).with_id(descriptor.field_id());
    if descriptor.is_nullable() { field.nullable() } else { field }
}
