//! Gathering the cells of a text file into chunks, as columns of strings.

use std::collections::VecDeque;
use std::iter;
use std::sync::Arc;

use arrow::array::{Array, ArrayBuilder, ArrayRef, StringBuilder};
use arrow::datatypes::{DataType as Arrow, Field as ArrowField};

use super::chunk::{BATCH_BYTES, Chunk, Chunks, Places, assemble, most_rows};
use crate::error::Result;
use crate::schema::Schema;

/// Some rows of a text file, as columns of strings.
pub struct Gathered {
    cells: Vec<StringBuilder>,
    /// The line where each row starts.
    lines: Vec<u64>,
    most_rows: usize,
    most_bytes: usize,
}

impl Gathered {
    /// Room for the rows of so many bytes of text. Defaults can make them far larger than it.
    pub fn for_block(&self, bytes: usize) -> Self {
        let share = |cells: &StringBuilder| {
            let part = bytes_of(cells) as f64 / self.bytes().max(1) as f64;
            StringBuilder::with_capacity(bytes / 128, (bytes as f64 * part) as usize)
        };
        let cells = self.cells.iter().map(share).collect();
        Self { cells, lines: Vec::new(), most_rows: self.most_rows, most_bytes: 4 * bytes }
    }

    /// Adds up to `count` rows, while it has room. `read_row` returns the line of each, and `None`
    /// at the end. So does this return false.
    pub fn read_rows(
        &mut self,
        count: usize,
        mut read_row: impl FnMut(&mut [StringBuilder]) -> Result<Option<u64>>,
    ) -> Result<bool> {
        let most_rows = self.lines.len().saturating_add(count).min(self.most_rows);
        while self.lines.len() < most_rows && self.bytes() < self.most_bytes {
            let Some(line) = read_row(&mut self.cells)? else { return Ok(false) };
            self.lines.push(line);
        }
        Ok(true)
    }

    pub fn count_lines_from(&mut self, first: u64) {
        self.lines.iter_mut().for_each(|line| *line += first);
    }

    pub fn has_room_for(&self, other: &Self) -> bool {
        self.lines.is_empty()
            || (self.lines.len() + other.lines.len() <= self.most_rows
                && self.bytes() + other.bytes() <= self.most_bytes)
    }

    /// Appends as many of the next blocks as it has room for.
    pub fn take_from(&mut self, blocks: &mut VecDeque<Self>) -> Result<()> {
        while let Some(mut block) = blocks.pop_front_if(|block| self.has_room_for(block)) {
            self.lines.append(&mut block.lines);
            let mut pairs = self.cells.iter_mut().zip(&mut block.cells);
            pairs.try_for_each(|(own, more)| own.append_array(&more.finish()))?;
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.cells.iter().map(bytes_of).sum()
    }
}

fn bytes_of(cells: &StringBuilder) -> usize {
    cells.values_slice().len() + size_of_val(cells.offsets_slice())
}

/// Turns the cells of a text file into chunks.
pub struct TextColumns {
    names: Vec<String>,
    gathered: Gathered,
    rows_before: u64,
}

impl TextColumns {
    pub fn new(schema: &Schema, names: Vec<String>) -> Self {
        let gathered = Gathered {
            cells: names.iter().map(|_| StringBuilder::with_capacity(0, 0)).collect(),
            lines: Vec::new(),
            most_rows: most_rows(schema),
            // Less than for other formats, since the next chunk is read while the last is stored.
            most_bytes: BATCH_BYTES / 4,
        };
        Self { names, gathered, rows_before: 0 }
    }

    /// The chunks of what `read_row` appends. It returns each row's line, and `None` at the end.
    pub fn chunks(
        self,
        mut read_row: impl FnMut(&mut [StringBuilder]) -> Result<Option<u64>> + Send + 'static,
    ) -> Chunks {
        self.chunks_filled_by(move |chunk| chunk.read_rows(usize::MAX, &mut read_row))
    }

    /// `fill` adds the rows of one chunk, and returns false if they are the last.
    pub fn chunks_filled_by(
        mut self,
        mut fill: impl FnMut(&mut Gathered) -> Result<bool> + Send + 'static,
    ) -> Chunks {
        let mut has_more = true;
        Box::new(iter::from_fn(move || {
            match has_more.then(|| fill(&mut self.gathered))? {
                Ok(is_not_last) => has_more = is_not_last,
                Err(error) => return Some(Err(error)),
            }
            (!self.gathered.lines.is_empty()).then(|| self.finish())
        }))
    }

    fn finish(&mut self) -> Result<Chunk> {
        let rows = self.gathered.lines.len();
        let places = Places::of_lines(self.rows_before, std::mem::take(&mut self.gathered.lines));
        self.rows_before += rows as u64;
        let mut columns = Vec::<(_, ArrayRef)>::new();
        for (name, cells) in self.names.iter().zip(&mut self.gathered.cells) {
            // With a little to spare, or every other chunk would have to move to grow.
            let likely = |size: usize| size + size / 32;
            let (count, bytes) = (likely(cells.len()), likely(cells.values_slice().len()));
            let cells =
                std::mem::replace(cells, StringBuilder::with_capacity(count, bytes)).finish();
            // A column that got no cells is one that the file turned out to lack.
            if !cells.is_empty() {
                columns.push((ArrowField::new(name, Arrow::Utf8, true), Arc::new(cells)));
            }
        }
        Ok(Chunk { batch: assemble(columns, rows)?, places })
    }
}
