//! Converting columns to sparse vectors, and putting their indices in order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, MapArray, StringBuilder, StructArray, UInt32Array};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType as Arrow, UInt32Type};

use super::lists::{Lists, widen};
use super::{Conformed, Fault, dynamic, excerpt, json_text, plain, scalars};
use crate::schema::DataType;

pub(super) fn convert(column: &ArrayRef) -> Conformed {
    let (indices, values) = match column.data_type() {
        Arrow::Map(..) => {
            let map = column.as_map();
            let side = |side| Lists::new(map, widen(map.offsets()), &plain(side)?);
            (side(map.keys())?, side(map.values())?.elements)
        }
        Arrow::Utf8 => parse(column)?,
        Arrow::Struct(_) => parse(&dynamic::to_json(column)?)?,
        other => return Err(Fault::wrong_type(other, DataType::SparseFloatVector)),
    };
    let convert = |side, target| scalars::convert(side, target).map_err(|f| indices.blame(f));
    let sides =
        vec![convert(&indices.elements, &Arrow::UInt32)?, convert(&values, &Arrow::Float32)?];
    assemble(indices.offset_buffer()?, sides, indices.nulls.clone())
}

fn assemble(
    offsets: OffsetBuffer<i32>,
    sides: Vec<ArrayRef>,
    nulls: Option<NullBuffer>,
) -> Conformed {
    if let Arrow::Map(entry, sorted) = DataType::SparseFloatVector.to_arrow()
        && let Arrow::Struct(fields) = entry.data_type()
    {
        let entries = StructArray::try_new(fields.clone(), sides, None)?;
        return Ok(Arc::new(MapArray::try_new(entry, offsets, entries, nulls, sorted)?));
    }
    Err(Fault::new("a sparse vector is not a map"))
}

fn parse(column: &ArrayRef) -> Conformed<(Lists, ArrayRef)> {
    let (mut indices, mut values) = (StringBuilder::new(), StringBuilder::new());
    let mut offsets = vec![0];
    for (row, text) in column.as_string::<i32>().iter().enumerate() {
        if let Some(text) = text {
            split(text, &mut indices, &mut values).map_err(|message| Fault::at(row, message))?;
        }
        offsets.push(indices.offsets_slice().len() - 1);
    }
    let nulls = column.nulls().cloned();
    Ok((Lists { offsets, elements: Arc::new(indices.finish()), nulls }, Arc::new(values.finish())))
}

/// Reads `{"7": 0.5}` or `{"indices": [7], "values": [0.5]}`.
fn split(
    text: &str,
    indices: &mut StringBuilder,
    values: &mut StringBuilder,
) -> Result<(), String> {
    let mut members = json_text::members(text)
        .map_err(|_| format!("{} is not a sparse vector like {{\"7\": 0.5}}", excerpt(text)))?;
    members.sort_by_key(|(name, _)| name == "values");
    if let [(first, index_list), (second, value_list)] = members.as_slice()
        && (first == "indices" && second == "values")
    {
        json_text::split_scalars(index_list, indices)?;
        json_text::split_scalars(value_list, values)?;
        if indices.offsets_slice().len() != values.offsets_slice().len() {
            return Err("the numbers of indices and of values differ".to_owned());
        }
        return Ok(());
    }
    for (index, value) in members {
        indices.append_value(index);
        values.append_value(value);
    }
    Ok(())
}

/// Returns the column itself if each row's indices ascend already.
pub(super) fn sort_indices(column: ArrayRef) -> Conformed {
    let map = column.as_map();
    let indices = map.keys().as_primitive::<UInt32Type>().values();
    let rows = map.offsets().array_windows().map(|&[start, end]| start as usize..end as usize);
    let mut unsorted = (rows.enumerate())
        .filter(|(row, at)| map.is_valid(*row) && !indices[at.clone()].is_sorted_by(|a, b| a < b))
        .peekable();
    if unsorted.peek().is_none() {
        return Ok(column.clone());
    }
    let mut order: Vec<u32> = (0..indices.len() as u32).collect();
    for (row, range) in unsorted {
        let order = &mut order[range];
        order.sort_unstable_by_key(|at| indices[*at as usize]);
        let mut pairs = order.array_windows().map(|pair| pair.map(|at| indices[at as usize]));
        if let Some([index, _]) = pairs.find(|[one, next]| one == next) {
            return Err(Fault::at(row, format!("the index {index} is given twice")));
        }
    }
    let order = UInt32Array::from(order);
    let sides = vec![take(map.keys(), &order, None)?, take(map.values(), &order, None)?];
    assemble(map.offsets().clone(), sides, map.nulls().cloned())
}
