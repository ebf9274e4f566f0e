//! The Parquet types that the parquet crate, left to itself, reads wrongly or as bare bytes.
//!
//! - INT96 becomes nanoseconds without a zone, which wrap around outside the years 1677 to 2262.
//!   It is an instant in UTC.
//! - INTERVAL loses its months.
//! - UUID, JSON and VARIANT lose their names.

use std::fs::File;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, FixedSizeBinaryArray, IntervalMonthDayNanoArray};
use arrow::datatypes::{
    DataType as Arrow, Field as ArrowField, FieldRef, Fields, IntervalMonthDayNano, IntervalUnit,
    Schema as ArrowSchema,
};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::errors::Result;
use parquet::schema::types::{ColumnDescriptor, SchemaDescriptor, Type, TypePtr};

use crate::schema::DataType;
use crate::schema::conform::encode::{JSON_EXTENSION, UUID_EXTENSION};

const INTERVAL_BYTES: i32 = 12;

/// What to decode the file by, and the columns that [`retype`] then makes of those decoded.
pub fn load(file: &File) -> Result<(ArrowReaderMetadata, Fields)> {
    let mut metadata = ArrowReaderMetadata::load(file, ArrowReaderOptions::new())?;
    let written = metadata.metadata().file_metadata().schema_descr_ptr();
    if written.columns().iter().any(|leaf| leaf.converted_type() == ConvertedType::INTERVAL) {
        let bare = SchemaDescriptor::new(intervals_as_bytes(&written.root_schema_ptr())?);
        let options = ArrowReaderOptions::new().with_parquet_schema(Arc::new(bare));
        metadata = ArrowReaderMetadata::load(file, options)?;
    }
    if written.columns().iter().any(|leaf| leaf.physical_type() == Physical::INT96) {
        let fields = map_leaves(metadata.schema().fields(), &written, int96_as_instant);
        let options = ArrowReaderOptions::new().with_schema(Arc::new(ArrowSchema::new(fields)));
        metadata = ArrowReaderMetadata::try_new(metadata.metadata().clone(), options)?;
    }
    let fields = map_leaves(metadata.schema().fields(), &written, with_logical_type);
    let roots = fields.iter().zip(written.root_schema().get_fields());
    let fields = roots.map(|(field, root)| match root.get_basic_info().logical_type_ref() {
        Some(LogicalType::Variant(_)) if root.name() == field.name() => {
            Arc::new(with_extension(field.as_ref().clone(), "VARIANT"))
        }
        _ => field.clone(),
    });
    Ok((metadata, fields.collect()))
}

fn int96_as_instant(field: ArrowField, leaf: &ColumnDescriptor) -> ArrowField {
    match leaf.physical_type() {
        Physical::INT96 => field.with_data_type(DataType::Timestamptz.to_arrow()),
        _ => field,
    }
}

fn with_logical_type(field: ArrowField, leaf: &ColumnDescriptor) -> ArrowField {
    let extension = match (leaf.logical_type_ref(), leaf.converted_type()) {
        (_, ConvertedType::INTERVAL) => {
            return field.with_data_type(Arrow::Interval(IntervalUnit::MonthDayNano));
        }
        (Some(LogicalType::Uuid), _) => UUID_EXTENSION,
        (Some(LogicalType::Json), _) | (_, ConvertedType::JSON) => JSON_EXTENSION,
        _ => return field,
    };
    with_extension(field, extension)
}

fn with_extension(mut field: ArrowField, extension: &str) -> ArrowField {
    field.metadata_mut().insert("ARROW:extension:name".into(), extension.into());
    field
}

fn intervals_as_bytes(node: &TypePtr) -> Result<TypePtr> {
    let info = node.get_basic_info();
    Ok(Arc::new(match node.as_ref() {
        Type::GroupType { fields, .. } => {
            let fields = fields.iter().map(intervals_as_bytes).collect::<Result<_>>()?;
            Type::GroupType { basic_info: info.clone(), fields }
        }
        _ if info.converted_type() == ConvertedType::INTERVAL => {
            Type::primitive_type_builder(info.name(), Physical::FIXED_LEN_BYTE_ARRAY)
                .with_repetition(info.repetition())
                .with_length(INTERVAL_BYTES)
                .build()?
        }
        _ => return Ok(node.clone()),
    }))
}

/// Changes each innermost field, given its Parquet column. Both come in the same order.
fn map_leaves(
    fields: &Fields,
    written: &SchemaDescriptor,
    change: fn(ArrowField, &ColumnDescriptor) -> ArrowField,
) -> Fields {
    fn visit(field: &FieldRef, on_leaf: &mut dyn FnMut(ArrowField) -> ArrowField) -> FieldRef {
        let copy = field.as_ref().clone();
        let nested = match field.data_type() {
            Arrow::List(item) => Arrow::List(visit(item, on_leaf)),
            Arrow::LargeList(item) => Arrow::LargeList(visit(item, on_leaf)),
            Arrow::ListView(item) => Arrow::ListView(visit(item, on_leaf)),
            Arrow::LargeListView(item) => Arrow::LargeListView(visit(item, on_leaf)),
            Arrow::FixedSizeList(item, width) => Arrow::FixedSizeList(visit(item, on_leaf), *width),
            Arrow::Map(entry, is_sorted) => Arrow::Map(visit(entry, on_leaf), *is_sorted),
            Arrow::Struct(members) => {
                Arrow::Struct(members.iter().map(|member| visit(member, on_leaf)).collect())
            }
            _ => return Arc::new(on_leaf(copy)),
        };
        Arc::new(copy.with_data_type(nested))
    }
    let mut leaves = written.columns().iter();
    let mut on_leaf = |field| match leaves.next() {
        Some(leaf) => change(field, leaf),
        None => field,
    };
    fields.iter().map(|field| visit(field, &mut on_leaf)).collect()
}

/// Gives a decoded column the type that [`load`] chose for it.
pub fn retype(column: ArrayData, wanted: &Arrow) -> Result<ArrayData> {
    let children = match wanted {
        _ if column.data_type() == wanted => return Ok(column),
        Arrow::Interval(_) => {
            let bytes = FixedSizeBinaryArray::from(column);
            let spans: IntervalMonthDayNanoArray = bytes.iter().map(|b| interval(b?)).collect();
            return Ok(spans.into_data());
        }
        Arrow::Struct(members) => members.as_ref(),
        Arrow::List(item)
        | Arrow::LargeList(item)
        | Arrow::ListView(item)
        | Arrow::LargeListView(item)
        | Arrow::FixedSizeList(item, _)
        | Arrow::Map(item, _) => std::slice::from_ref(item),
        _ => &[],
    };
    let children = column.child_data().iter().zip(children);
    let children = children.map(|(child, field)| retype(child.clone(), field.data_type()));
    let children = children.collect::<Result<_>>()?;
    Ok(column.into_builder().data_type(wanted.clone()).child_data(children).build()?)
}

/// Months, days and milliseconds.
fn interval(bytes: &[u8]) -> Option<IntervalMonthDayNano> {
    let &[months, days, millis] = bytes.as_chunks().0 else { return None };
    let nanos = i64::from(u32::from_le_bytes(millis)) * 1_000_000;
    Some(IntervalMonthDayNano::new(i32::from_le_bytes(months), i32::from_le_bytes(days), nanos))
}
