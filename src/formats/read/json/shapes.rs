//! Parting JSON rows by the members that they have, since to an update a NULL is not an absence.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{AsArray, UInt32Array};
use arrow::compute::{cast, take_record_batch};
use arrow::datatypes::DataType as Arrow;

use crate::error::Result;
use crate::formats::read::chunk::{Chunk, column_names};
use crate::schema::Schema;

/// The names of the columns that a row has nothing for.
pub type Lacking = Arc<[String]>;

/// A chunk for each set of columns. The rows of one key stay in their order.
pub fn split(chunk: &Chunk, lacking: &[Lacking], schema: &Schema) -> Result<Vec<Chunk>> {
    let keys = chunk.batch.column_by_name(schema.key().name());
    // 7 and "7" are one key. A bad one is reported later, along with its line.
    let keys =
        keys.map(|keys| cast(&schema.conform_keys(keys).unwrap_or(keys.clone()), &Arrow::Utf8));
    let keys = keys.transpose()?;
    let key_of = |row| keys.as_ref().map(|keys| keys.as_string::<i32>().value(row));

    let (mut groups, mut latest) = (BTreeMap::<_, Vec<u32>>::new(), HashMap::new());
    for (row, shape) in lacking.iter().enumerate() {
        // A key that comes again in another shape waits for the next round of chunks.
        let (round, last_shape) = latest.entry(key_of(row)).or_insert((0_usize, shape));
        (*round, *last_shape) = (*round + usize::from(*last_shape != shape), shape);
        groups.entry((*round, shape)).or_default().push(row as u32);
    }
    let names = column_names(&chunk.batch);
    let part = |((_, shape), rows): ((usize, &Lacking), Vec<u32>)| {
        let given = (0..names.len()).filter(|&at| !shape.iter().any(|name| name == names[at]));
        let (columns, places) =
            (chunk.batch.project(&Vec::from_iter(given))?, chunk.places.of(&rows));
        Ok(Chunk { batch: take_record_batch(&columns, &UInt32Array::from(rows))?, places })
    };
    groups.into_iter().map(part).collect()
}
