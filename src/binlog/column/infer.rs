//! What a payload tells of its type when there is no schema.

use std::collections::HashMap;

use arrow::datatypes::{DataType as Arrow, Field as ArrowField, Schema as ArrowSchema};
use base64::prelude::{BASE64_STANDARD, Engine};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};

use super::array_cell;
use crate::binlog::limits::Budget;
use crate::binlog::payload::{ParquetFile, Physical, Values};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::DataType;

const DIMENSION_KEY: &str = "dim";
/// A whole number of bytes in every vector type.
const PROBE_DIMENSION: u32 = 8;

/// The footer entry from which Milvus takes the dimension of a nullable vector.
pub(in crate::binlog) fn dimension_metadata(
    column: &str,
    dimension: u32,
) -> (&'static str, String) {
    let metadata = HashMap::from([(DIMENSION_KEY.to_owned(), dimension.to_string())]);
    let field = ArrowField::new(column, Arrow::Binary, true).with_metadata(metadata);
    (ARROW_SCHEMA_META_KEY, encode_arrow_schema(&ArrowSchema::new(vec![field])))
}

/// The type of a payload's first column, given Milvus's code for it.
///
/// `None` if it is an array and no cell shows the element type.
pub(in crate::binlog) fn infer_type(
    code: i32,
    file: &ParquetFile,
    budget: &mut Budget,
) -> Result<Option<DataType>> {
    let probe = DataType::from_code(code, DataType::Int64.code(), PROBE_DIMENSION)?;
    if let DataType::Array(_) = probe {
        let element = array_cell::element_type(&file.read(0, budget)?);
        return Ok(element.map(|element| DataType::Array(Box::new(element))));
    }
    let Some(probe_width) = probe.dimension().and(probe.width()) else { return Ok(Some(probe)) };
    let of_width = |width: usize| {
        u32::try_from(width as u64 * u64::from(PROBE_DIMENSION) / probe_width as u64).ok()
    };
    let dimension = match file.columns().first().and_then(|column| column.physical) {
        Some(Physical::FixedLenByteArray(width)) => of_width(width),
        _ => match stated_dimension(file) {
            Some(dimension) => Some(dimension),
            None => match file.read(0, budget)?.values {
                Values::Cells(cells) => cells.offsets().lengths().next().and_then(of_width),
                _ => None,
            },
        },
    };
    let dimension =
        dimension.ok_or_else(|| Error::corrupt("nothing gives the vectors' dimension"))?;
    let data_type = DataType::from_code(code, 0, dimension);
    data_type.map(Some).map_err(|error| error.with_kind(ErrorKind::Corrupt))
}

/// Reads the stored Arrow schema through its verified accessors, since converting it can panic.
fn stated_dimension(file: &ParquetFile) -> Option<u32> {
    let bytes = BASE64_STANDARD.decode(file.metadata(ARROW_SCHEMA_META_KEY)?).ok()?;
    // A continuation marker and a length lead all but the oldest messages.
    let message = bytes.strip_prefix(&[0xFF; 4]).unwrap_or(&bytes).get(4..)?;
    let schema = arrow::ipc::root_as_message(message).ok()?.header_as_schema()?;
    let metadata = schema.fields()?.iter().next()?.custom_metadata()?;
    metadata.iter().find(|pair| pair.key() == Some(DIMENSION_KEY))?.value()?.parse().ok()
}
