//! Writing batches as a table, JSON Lines, CSV or Parquet.

mod cells;
mod csv;
mod json_lines;
mod parquet;
mod table;

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, FixedSizeListArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{
    DataType as Arrow, Field as ArrowField, Float32Type, Schema as ArrowSchema, SchemaRef,
    UInt16Type,
};
use half::bf16;

use super::OutputFormat;
use crate::error::{Error, Result};
use crate::schema::{DataType, Field};

/// Text is handed on in pieces of about this size, so the output needs no buffer of its own.
const PIECE_BYTES: usize = 64 << 10;

/// One format. It gets at least one batch, and all have the same columns.
trait Sink: Send {
    fn write(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<()>;

    fn finish(&mut self, _out: &mut dyn Write) -> Result<()> {
        Ok(())
    }
}

/// Streams batches to a file or a pipe. The output is whole only after [`finish`](Self::finish).
///
/// A failed write keeps its [`io_kind`](Error::io_kind), so a closed pipe can be told.
pub struct Writer<W> {
    out: W,
    format: OutputFormat,
    given: SchemaRef,
    /// `given`, with JSON marked as such and bfloat16 widened.
    written: SchemaRef,
    escapes_formulas: bool,
    sink: Option<Box<dyn Sink>>,
}

impl<W: Write> Writer<W> {
    /// A writer of batches with these `columns`.
    ///
    /// A column that has the name and type of one of `fields` is written as that field: this tells
    /// JSON from text, and bfloat16 from integers. Any other goes by its Arrow type.
    pub fn new(out: W, format: OutputFormat, columns: &SchemaRef, fields: &[Field]) -> Self {
        let written: Vec<_> =
            columns.fields().iter().map(|column| as_written(column, fields)).collect();
        let written = Arc::new(ArrowSchema::new(written));
        Self { out, format, given: columns.clone(), written, escapes_formulas: false, sink: None }
    }

    /// In CSV, puts `'` before text that a spreadsheet would run as a formula. Such a file reads
    /// back with the `'`. Call this before the first write.
    #[must_use]
    pub fn escape_formulas(mut self) -> Self {
        self.escapes_formulas = true;
        self
    }

    /// Writes the rows of a batch.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let types = self.given.fields().iter().map(|field| field.data_type());
        if !types.eq(batch.columns().iter().map(|column| column.data_type())) {
            return Err(Error::invalid("the batch's columns differ from those of the writer"));
        }
        let columns = batch.columns().iter().zip(self.written.fields()).map(|(column, field)| {
            if column.data_type() == field.data_type() {
                Ok(column.clone())
            } else {
                widen_bfloat16(column)
            }
        });
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch = RecordBatch::try_new_with_options(
            self.written.clone(),
            columns.collect::<Result<_>>()?,
            &options,
        )?;
        let sink = match self.sink.take() {
            Some(sink) => sink,
            None => self.start()?,
        };
        self.sink.insert(sink).write(&batch, &mut self.out)
    }

    /// Writes what is left, flushes, and gives the output back.
    pub fn finish(mut self) -> Result<W> {
        if self.sink.is_none() {
            self.write(&RecordBatch::new_empty(self.given.clone()))?;
        }
        if let Some(sink) = &mut self.sink {
            sink.finish(&mut self.out)?;
        }
        self.out.flush()?;
        Ok(self.out)
    }

    fn start(&self) -> Result<Box<dyn Sink>> {
        Ok(match self.format {
            OutputFormat::Table => Box::new(table::Table::new(&self.written)),
            OutputFormat::JsonLines => Box::new(json_lines::JsonLines),
            OutputFormat::Csv => Box::new(csv::Csv::new(&self.written, self.escapes_formulas)),
            OutputFormat::Parquet => Box::new(parquet::Parquet::new(&self.written)?),
        })
    }
}

impl<W> fmt::Debug for Writer<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("format", &self.format).finish_non_exhaustive()
    }
}

fn as_written(column: &ArrowField, fields: &[Field]) -> ArrowField {
    let is_it = |field: &&Field| {
        field.name == *column.name() && field.data_type.to_arrow() == *column.data_type()
    };
    let Some(mut field) = fields.iter().find(is_it).cloned() else { return column.clone() };
    // No other program would know the bits for floats, and every bfloat16 is exactly a float.
    if let DataType::BFloat16Vector(dimension) = field.data_type {
        field.data_type = DataType::FloatVector(dimension);
    }
    field.to_arrow().with_nullable(column.is_nullable())
}

fn widen_bfloat16(column: &ArrayRef) -> Result<ArrayRef> {
    let (_, dimension, bits, nulls) = column.as_fixed_size_list().clone().into_parts();
    let floats = bits
        .as_primitive::<UInt16Type>()
        .unary::<_, Float32Type>(|bits| bf16::from_bits(bits).to_f32());
    let item = Arc::new(ArrowField::new_list_field(Arrow::Float32, true));
    Ok(Arc::new(FixedSizeListArray::try_new(item, dimension, Arc::new(floats), nulls)?))
}

/// Writes `text`, and then what `line` appends for each row.
fn write_lines(
    mut text: String,
    rows: usize,
    out: &mut dyn Write,
    mut line: impl FnMut(usize, &mut String) -> Result<()>,
) -> Result<()> {
    for row in 0..rows {
        line(row, &mut text)?;
        text.push('\n');
        if text.len() >= PIECE_BYTES {
            out.write_all(text.as_bytes())?;
            text.clear();
        }
    }
    Ok(out.write_all(text.as_bytes())?)
}
