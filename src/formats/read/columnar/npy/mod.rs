//! The batches of NumPy arrays that are the columns of the same rows.

mod element;
mod header;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeListArray};
use arrow::datatypes::Field as ArrowField;

pub use self::header::MAGIC;
use self::header::{Header, damaged};
use crate::error::{Error, Result};
use crate::formats::read::Treatment;
use crate::formats::read::chunk::{BATCH_BYTES, RawBatches, assemble};
use crate::formats::read::reading::Reading;
use crate::formats::read::text::MAX_ROW_BYTES;

/// The name of a column whose file has none that could be a field's.
const UNNAMED: &str = "vector";

pub struct NamedFile {
    pub column: String,
    /// What errors call it.
    pub name: String,
    pub file: File,
}

pub fn batches(files: Vec<NamedFile>, most_rows: usize, reading: &Reading) -> Result<RawBatches> {
    let columns: Vec<_> = files.iter().map(|file| file.column.as_str()).collect();
    let treatments = reading.treatments(&columns);
    let is_alone = files.len() == 1;
    let kept = files.into_iter().zip(treatments).filter(|(_, how)| *how != Treatment::Ignore);
    let mut arrays = kept.map(|(file, _)| NpyArray::open(file)).collect::<Result<Vec<_>>>()?;
    if let ([only], true) = (arrays.as_mut_slice(), is_alone) {
        only.name_after_field(reading);
    }
    let rows = arrays.first().map_or(0, |first| first.header.rows);
    if let Some(other) = arrays.iter().find(|array| array.header.rows != rows) {
        return Err(Error::invalid(format!(
            "the arrays of one folder are the columns of the same rows, but {} has {rows} rows \
             and {} has {}",
            arrays[0].source.name, other.source.name, other.header.rows
        )));
    }
    let row_bytes =
        arrays.iter().map(|array| array.header.row_bytes).fold(1, usize::saturating_add);
    let step = (BATCH_BYTES / row_bytes).clamp(1, most_rows);
    Ok(Box::new((0..rows.max(1)).step_by(step).map(move |start| {
        let (range, mut columns) = (start..start.saturating_add(step).min(rows), Vec::new());
        for array in &mut arrays {
            let decoded = array.columns(range.clone());
            columns.extend(decoded.map_err(|error| error.in_file(&array.source.name))?);
        }
        assemble(columns, range.len())
    })))
}

struct NpyArray {
    source: NamedFile,
    header: Header,
}

impl NpyArray {
    fn open(mut source: NamedFile) -> Result<Self> {
        let mut read = || {
            let header = Header::read(&mut source.file)?;
            if header.row_bytes > MAX_ROW_BYTES {
                return Err(Error::unsupported("a row is longer than 256 MiB"));
            }
            let end = header.rows as u128 * header.row_bytes as u128 + u128::from(header.length);
            match u128::from(source.file.metadata()?.len()) {
                length if length < end => Err(damaged("it ends before its last row")),
                length if length > end => {
                    Err(damaged("more follows its last row; save each array in a file of its own"))
                }
                _ => Ok(header),
            }
        };
        let header = read().map_err(|error| error.in_file(&source.name))?;
        Ok(Self { source, header })
    }

    /// A matrix on its own can only be meant for the one vector field, whatever its file's name.
    fn name_after_field(&mut self, reading: &Reading) {
        let column = &mut self.source.column;
        if reading.expects(column) || self.header.members.iter().all(|m| m.width.is_none()) {
            return;
        }
        if let Some(only) = reading.only_vector_field() {
            column.clone_from(&only.name);
        } else if column == "stdin" || !crate::formats::infer::has_field_name(column) {
            UNNAMED.clone_into(column);
        }
    }

    fn columns(&mut self, rows: Range<usize>) -> Result<Vec<(ArrowField, ArrayRef)>> {
        let mut bytes = self.read_rows(rows)?;
        let (mut columns, mut offset) = (Vec::new(), 0);
        for member in &self.header.members {
            let own = match self.header.members.len() {
                1 => std::mem::take(&mut bytes),
                _ => {
                    let records = bytes.chunks_exact(self.header.row_bytes);
                    records.flat_map(|record| &record[offset..][..member.bytes]).copied().collect()
                }
            };
            offset += member.bytes;
            let mut column = member.element.decode(own)?;
            if let Some(width) = member.width {
                let item = Arc::new(ArrowField::new_list_field(column.data_type().clone(), true));
                column = Arc::new(FixedSizeListArray::try_new(item, width as i32, column, None)?);
            }
            let name = member.name.as_ref().unwrap_or(&self.source.column);
            columns.push((ArrowField::new(name, column.data_type().clone(), true), column));
        }
        Ok(columns)
    }

    /// Row after row. The file's length has vouched for every offset here.
    fn read_rows(&mut self, rows: Range<usize>) -> Result<Vec<u8>> {
        let (header, file) = (&self.header, &mut self.source.file);
        let mut read_at = |offset: usize, bytes: &mut [u8]| {
            file.seek(SeekFrom::Start(header.length + offset as u64))?;
            file.read_exact(bytes)
        };
        let mut bytes = vec![0; rows.len() * header.row_bytes];
        let ([member], true) =
            (header.members.as_slice(), header.is_transposed && !rows.is_empty())
        else {
            read_at(rows.start * header.row_bytes, &mut bytes)?;
            return Ok(bytes);
        };
        let size = member.element.bytes;
        let mut stripe = vec![0; rows.len() * size];
        for column in 0..member.width.unwrap_or(1) {
            read_at((column * header.rows + rows.start) * size, &mut stripe)?;
            for (row, value) in bytes.chunks_exact_mut(header.row_bytes).zip(stripe.chunks(size)) {
                row[column * size..][..size].copy_from_slice(value);
            }
        }
        Ok(bytes)
    }
}
