//! The engine's own reads, of files that it has already held to the checksum in their metadata.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::ScalarBuffer;
use bytes::Bytes;

use super::delta::read_bare;
use super::envelope::{Encoded, Envelope, LogOrigin};
use super::header::{EventType, HeaderLayout};
use super::insert::{keeps_width, read_events, wrong_row_count};
use super::payload::Payload;
use super::reader::Binlog;
use crate::error::Result;
use crate::schema::Field;

/// Decodes a file whose checksum the caller has checked. Raw values are borrowed from it.
pub(crate) fn decode_insert(file: &Bytes, field: &Field, rows: usize) -> Result<ArrayRef> {
    let binlog = Binlog::parse_verified(file)?;
    let column = read_events(binlog.events(), file.len(), field, Some(rows))?;
    if column.len() != rows {
        return Err(wrong_row_count(column.len(), rows).at_offset(file.len()));
    }
    Ok(column)
}

/// Whether an array can borrow the values of an insert log that this crate wrote.
pub(crate) fn is_borrowable(file: &Bytes) -> Result<bool> {
    let binlog = Binlog::parse_verified(file)?;
    let [event] = binlog.events() else { return Ok(false) };
    Ok(keeps_width(binlog.descriptor().type_code())
        && event.parquet()?.plain_values_offset()?.is_some())
}

/// Puts the payloads of an insert log under a new descriptor, without decoding them.
pub(crate) fn rewrap_insert(file: &Bytes, origin: &LogOrigin) -> Result<Encoded> {
    let binlog = Binlog::parse_verified(file)?;
    let descriptor = binlog.descriptor();
    let payloads = binlog.events().iter().map(|event| {
        event.require_type(EventType::Insert)?;
        let file = event.parquet()?;
        let offset = file.plain_values_offset()?;
        Ok(Payload {
            plain_values_offset: offset.filter(|_| keeps_width(descriptor.type_code())),
            directory: file.directory()?,
            ..Payload::of(event.payload.clone())
        })
    });
    let envelope = Envelope {
        origin,
        layout: HeaderLayout::Standard,
        event_type: EventType::Insert,
        field_id: descriptor.field_id(),
        type_code: descriptor.type_code(),
        original_size: descriptor.original_size().unwrap_or(file.len() as u64),
        nullable: Some(descriptor.is_nullable()),
        version: None,
    };
    envelope.wrap(payloads.collect::<Result<_>>()?)
}

/// Decodes a delta log of any encoding, whose checksum the caller has checked.
pub(crate) fn decode_delta(file: &Bytes) -> Result<(ArrayRef, ScalarBuffer<u64>)> {
    let deletes =
        read_bare(file).unwrap_or_else(|| Binlog::parse_verified(file)?.read_deletes())?;
    Ok((deletes.keys().clone(), deletes.timestamps().clone()))
}
