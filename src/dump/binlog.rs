//! Binlogs, and the bare Parquet files of Storage V2.

use std::iter;

use arrow::datatypes::DataType as Arrow;

use super::file::{Inspection, Values};
use super::node::{Node, Record, record};
use crate::binlog::{
    Binlog, Bytes, Checksum, Deletes, Descriptor, Event, EventHeader, EventType, PayloadInfo,
};
use crate::error::Result;
use crate::milvus::packed::{Guess, PackedFile};
use crate::schema::{DataType, Field};
use crate::segment::columns::timestamp_column;

/// The descriptor follows the magic.
const DESCRIPTOR_OFFSET: usize = 4;
const FOOTER_KEYS: [&str; 3] = ["storage_version", "group_field_id_list", "row_group_metadata"];

pub(super) fn read_binlog(file: &mut Inspection, bytes: Bytes) -> Result<()> {
    file.kind = "binlog";
    let binlog = Binlog::salvage(bytes)?;
    file.damage.extend(binlog.damage().cloned());
    let events: Vec<_> = binlog.events().iter().map(|event| describe_event(file, event)).collect();
    file.facts = record! {
        checksum: match binlog.checksum() {
            Checksum::Absent => "absent",
            Checksum::Valid => "valid",
            Checksum::Wrong => "wrong",
        },
        header_bytes: binlog.header_layout().size(),
        descriptor: describe_descriptor(binlog.descriptor()),
        events: Node::list(events),
    };

    let events = binlog.events().to_vec().into_iter();
    match binlog.events().first().map(|event| event.header().event_type()) {
        Some(EventType::Insert) => {
            file.kind = "insert_log";
            let field = binlog.infer_field()?;
            file.columns.push(field.data_type().to_string());
            file.facts.insert(0, ("type", field.data_type().to_string().into()));
            let values =
                move |event: Event| Values::new([(field.clone(), event.read_column(&field)?)]);
            file.values = Box::new(events.map(values));
        }
        Some(EventType::Delete) => {
            file.kind = "delta_log";
            file.values = Box::new(events.map(|event| deletes(&event.read_deletes()?)));
        }
        Some(EventType::IndexFile) => (file.kind, file.rows) = ("index_file", None),
        _ => {}
    }
    Ok(())
}

fn describe_header(offset: usize, header: &EventHeader) -> Record {
    record! {
        offset: offset,
        type: header.event_type().to_string(),
        length: header.length(),
        next_position: header.next_position(),
        server_id: header.server_id(),
        written_at: header.written_at(),
    }
}

fn describe_descriptor(descriptor: &Descriptor) -> Record {
    let mut facts = describe_header(DESCRIPTOR_OFFSET, descriptor.header());
    facts.extend(record! {
        collection_id: descriptor.collection_id(),
        partition_id: descriptor.partition_id(),
        segment_id: descriptor.segment_id(),
        field_id: descriptor.field_id(),
        start: descriptor.time_range().0,
        end: descriptor.time_range().1,
        data_type: descriptor.type_name(),
        data_type_code: descriptor.type_code(),
        extras: Node::json(descriptor.extras()),
    });
    facts
}

fn describe_event(file: &mut Inspection, event: &Event) -> Record {
    let holds_rows = matches!(event.header().event_type(), EventType::Insert | EventType::Delete);
    // The other events may have any payload.
    let is_parquet = holds_rows || event.payload().starts_with(b"PAR1");
    let info = is_parquet.then(|| file.sound(event.payload_info())).flatten().flatten();
    if let Some(info) = &info {
        file.rows = Some(file.rows.unwrap_or(0).saturating_add(info.rows() as u64));
    }
    let mut payload = record! {
        offset: event.payload_offset(),
        bytes: event.payload().len(),
        rows: info.as_ref().map(PayloadInfo::rows),
    };
    payload.extend(describe_parquet(info.as_ref()));
    let mut facts = describe_header(event.offset(), event.header());
    facts.extend(
        record! { start: event.time_range().0, end: event.time_range().1, payload: payload },
    );
    facts
}

fn describe_parquet(info: Option<&PayloadInfo>) -> Record {
    record! {
        row_groups: info.map(PayloadInfo::row_groups),
        encodings: Node::list(info.map_or(&[][..], PayloadInfo::encodings)),
        codecs: Node::list(info.map_or(&[][..], PayloadInfo::codecs)),
    }
}

fn deletes(deletes: &Deletes) -> Result<Values> {
    let is_text = *deletes.keys().data_type() == Arrow::Utf8;
    let key = Field::new("key", if is_text { DataType::VarChar } else { DataType::Int64 });
    let timestamps = timestamp_column(deletes.timestamps().clone());
    Values::new([(key, deletes.keys().clone()), (Field::timestamp(), timestamps)])
}

pub(super) fn read_parquet(file: &mut Inspection, bytes: Bytes, is_delta: bool) -> Result<()> {
    file.kind = "parquet";
    let packed = PackedFile::open(bytes.clone())?;
    let parquet = &packed.parquet;
    file.rows = Some(parquet.rows() as u64);
    // Of other Parquet files, only what Milvus would write can be decoded.
    let is_milvus = packed.fields().next().is_some();
    let (mut columns, mut fields) = (Vec::new(), Vec::new());
    for (position, column) in parquet.columns().iter().enumerate() {
        let guess = is_milvus.then(|| file.sound(packed.guess(position))).flatten();
        let data_type = if let Some(Guess::Type(found)) = &guess { Some(found) } else { None };
        let physical = column.physical.map(|physical| physical.to_string());
        let shown = data_type.map(DataType::to_string).or(physical.clone()).unwrap_or_default();
        file.columns.push(format!("{} {shown}", column.name));
        columns.push(record! {
            field_id: column.field_id,
            name: &column.name,
            physical_type: physical,
            nullable: column.optional,
            guessed_type: data_type.map(DataType::to_string),
        });
        if guess.is_some() {
            // A Geometry is bytes, and is shown in hex.
            let field = Field::new(&column.name, data_type.cloned().unwrap_or(DataType::Geometry));
            fields.push((position, field.with_id(column.field_id.unwrap_or(-1)).nullable()));
        }
    }
    file.facts = describe_parquet(Some(&PayloadInfo::of(parquet)));
    file.facts.extend(FOOTER_KEYS.map(|key| (key, parquet.metadata(key).into())));
    file.facts.push(("columns", Node::list(columns)));

    let row_groups = if fields.is_empty() { 0 } else { parquet.row_groups().len() };
    let read = move |group| {
        let columns =
            packed.read(group, fields.iter().map(|(position, field)| (*position, field)))?;
        Values::new(columns.into_iter().map(|(field, column)| (field.clone(), column)))
    };
    file.values = match is_delta {
        true => Box::new(iter::once_with(|| deletes(&Deletes::decode(bytes)?))),
        false => Box::new((0..row_groups).map(read)),
    };
    Ok(())
}
