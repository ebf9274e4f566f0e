//! Batches of bounded size that know where in the file their rows came from.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field as ArrowField, Schema as ArrowSchema};

use super::reading::Reading;
use crate::error::{Error, Result};
use crate::schema::conform::Fault;
use crate::schema::{Field, Schema, Value};

pub const BATCH_BYTES: usize = 16 << 20;
const BATCH_ROWS: usize = 1 << 17;

pub type Chunks = Box<dyn Iterator<Item = Result<Chunk>> + Send>;
pub type RawBatches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

pub struct Chunk {
    pub batch: RecordBatch,
    pub places: Places,
}

#[derive(Clone, Default)]
pub struct Places {
    /// The rows of the file before this chunk.
    rows_before: u64,
    /// The line where each row starts. Empty unless the file is text.
    lines: Arc<Vec<u64>>,
    /// The positions of the chunk's rows among those, if it has only some.
    selected: Vec<u32>,
}

impl Places {
    pub fn of_lines(rows_before: u64, lines: Vec<u64>) -> Self {
        Self { rows_before, lines: Arc::new(lines), selected: Vec::new() }
    }

    /// The places of some of its rows.
    pub fn of(&self, rows: &[u32]) -> Self {
        Self { selected: rows.to_vec(), ..self.clone() }
    }

    /// Rows and lines are counted from 1. A line that holds several rows does not tell enough.
    pub fn locate(&self, fault: Fault) -> Error {
        fault.located(|row| {
            let row = self.selected.get(row).map_or(row, |&row| row as usize);
            let number = self.rows_before + row as u64 + 1;
            match self.lines.get(row) {
                None => format!("row {number}"),
                Some(line) if self.lines.iter().filter(|other| *other == line).count() > 1 => {
                    format!("line {line} (row {number})")
                }
                Some(line) => format!("line {line}"),
            }
        })
    }
}

/// The rows that a batch may have, given the bytes that a row takes even if the file omits them.
pub fn most_rows(schema: &Schema) -> usize {
    let least_bytes = |field: &Field| match field.default_value() {
        Some(Value::String(text)) => text.len() + 4,
        _ => field.data_type().width().unwrap_or(4),
    };
    (BATCH_BYTES / schema.fields().iter().map(least_bytes).sum::<usize>().max(1))
        .clamp(1, BATCH_ROWS)
}

/// A batch that has `rows` rows even if it has no columns.
pub fn assemble(columns: Vec<(ArrowField, ArrayRef)>, rows: usize) -> Result<RecordBatch> {
    let (fields, columns): (Vec<_>, _) = columns.into_iter().unzip();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(ArrowSchema::new(fields)), columns, &options)?)
}

pub fn column_names(batch: &RecordBatch) -> Vec<&str> {
    batch.schema_ref().fields().iter().map(|field| field.name().as_str()).collect()
}

pub fn without_ignored(batches: RawBatches, reading: &Reading) -> RawBatches {
    let reading = reading.clone();
    Box::new(batches.map(move |batch| {
        let batch = batch?;
        Ok(batch.project(&reading.kept(&column_names(&batch)))?)
    }))
}

/// Slices large batches, without copying. An empty one is kept, for its columns to be checked.
pub fn bounded(batches: RawBatches, most_rows: usize) -> Chunks {
    let mut rows_before = 0;
    Box::new(batches.flat_map(move |batch| {
        let batch = match batch {
            Ok(batch) => batch,
            Err(error) => return vec![Err(error)],
        };
        let size = |column: &ArrayRef| column.to_data().get_slice_memory_size().unwrap_or(0);
        let bytes: usize = batch.columns().iter().map(size).sum();
        let rows = batch.num_rows();
        // Rounds down, so that a batch a little over the mark does not leave a sliver.
        let step = rows.div_ceil((bytes / BATCH_BYTES).max(1)).clamp(1, most_rows);
        let slices = (0..rows.max(1)).step_by(step).map(|start| {
            let batch = batch.slice(start, step.min(rows - start));
            let places = Places { rows_before, ..Places::default() };
            rows_before += batch.num_rows() as u64;
            Ok(Chunk { batch, places })
        });
        slices.collect()
    }))
}
