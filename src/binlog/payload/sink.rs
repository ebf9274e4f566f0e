//! Collecting decoded values, with one collector for each shape of value.

use arrow::array::{BinaryArray, BooleanBufferBuilder};
use arrow::buffer::{Buffer, MutableBuffer, OffsetBuffer};

use super::Encoding;
use super::encoding::{Word, delta, hybrid};
use super::stored::Values;
use crate::binlog::cursor::Cursor;
use crate::binlog::limits::Budget;
use crate::error::Result;
use crate::kernels::{SHORT_CELL_BYTES, append_cell};

/// The values decoded so far. Rows are paid for in advance; sinks pay for any bytes beyond that.
pub(super) trait Sink: Sized + Send + Sync + 'static {
    /// An empty sink of the same shape, with room for some rows.
    fn sibling(&self, rows: usize) -> Self;

    /// Makes room for PLAIN pages of this size in all, so that no page moves those before it.
    fn expect_bytes(&mut self, _bytes: usize) {}

    fn len(&self) -> usize;

    /// Appends `count` values from a page that needs no dictionary.
    fn decode(&mut self, page: Encoded<'_>, budget: &mut Budget) -> Result<()>;

    /// Appends entries of a dictionary. Every index is below its length.
    fn look_up(&mut self, dictionary: &Self, indices: &[u64], budget: &mut Budget) -> Result<()>;

    fn finish(self) -> Result<Values>;
}

/// The values of one page.
pub(super) struct Encoded<'a> {
    pub encoding: Encoding,
    pub bytes: &'a [u8],
    pub count: usize,
}

impl<'a> Encoded<'a> {
    fn plain(&self) -> Result<Cursor<'a>> {
        match self.encoding {
            Encoding::PLAIN => Ok(Cursor::new(self.bytes)),
            other => Err(other.unsupported()),
        }
    }

    fn plain_fixed(&self, width: usize) -> Result<&'a [u8]> {
        self.plain()?.take(self.count.saturating_mul(width))
    }
}

impl<T: Word> Sink for Vec<T> {
    fn sibling(&self, rows: usize) -> Self {
        Vec::with_capacity(rows)
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn decode(&mut self, page: Encoded<'_>, _: &mut Budget) -> Result<()> {
        if page.encoding == Encoding::DELTA_BINARY_PACKED {
            return delta::decode(page.bytes, page.count, self);
        }
        T::extend_from_bytes(self, page.plain_fixed(size_of::<T>())?);
        Ok(())
    }

    fn look_up(&mut self, dictionary: &Self, indices: &[u64], _: &mut Budget) -> Result<()> {
        self.extend(indices.iter().map(|index| dictionary[*index as usize]));
        Ok(())
    }

    fn finish(self) -> Result<Values> {
        Ok(Values::Fixed(Buffer::from_vec(self)))
    }
}

impl Sink for BooleanBufferBuilder {
    fn sibling(&self, rows: usize) -> Self {
        Self::new(rows)
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn decode(&mut self, page: Encoded<'_>, _: &mut Budget) -> Result<()> {
        if page.encoding == Encoding::RLE {
            let runs = Cursor::new(page.bytes).u32_prefixed()?;
            return hybrid::decode_bits(runs, page.count, self).map(drop);
        }
        let bits = page.plain()?.take(page.count.div_ceil(8))?;
        self.append_packed_range(0..page.count, bits);
        Ok(())
    }

    fn look_up(&mut self, dictionary: &Self, indices: &[u64], _: &mut Budget) -> Result<()> {
        indices.iter().for_each(|index| self.append(dictionary.get_bit(*index as usize)));
        Ok(())
    }

    fn finish(mut self) -> Result<Values> {
        Ok(Values::Bits(BooleanBufferBuilder::finish(&mut self)))
    }
}

/// Byte strings of one length, which is not zero.
pub(super) struct FixedCells {
    width: usize,
    bytes: MutableBuffer,
}

impl FixedCells {
    pub fn new(width: usize, rows: usize) -> Self {
        Self { width, bytes: MutableBuffer::with_capacity(width * rows) }
    }
}

impl Sink for FixedCells {
    fn sibling(&self, rows: usize) -> Self {
        Self::new(self.width, rows)
    }

    fn len(&self) -> usize {
        self.bytes.len() / self.width
    }

    fn decode(&mut self, page: Encoded<'_>, _: &mut Budget) -> Result<()> {
        self.bytes.extend_from_slice(page.plain_fixed(self.width)?);
        Ok(())
    }

    fn look_up(&mut self, dictionary: &Self, indices: &[u64], _: &mut Budget) -> Result<()> {
        for index in indices {
            let entry = &dictionary.bytes[*index as usize * self.width..][..self.width];
            self.bytes.extend_from_slice(entry);
        }
        Ok(())
    }

    fn finish(self) -> Result<Values> {
        Ok(Values::Fixed(self.bytes.into()))
    }
}

/// Byte strings of any length. The budget keeps their total within an `i32`.
pub(super) struct Cells {
    offsets: Vec<i32>,
    bytes: Vec<u8>,
}

impl Cells {
    pub fn new(rows: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        Self { offsets, bytes: Vec::new() }
    }

    fn get(&self, index: u64) -> &[u8] {
        let index = index as usize;
        &self.bytes[self.offsets[index] as usize..self.offsets[index + 1] as usize]
    }

    #[inline]
    fn push(&mut self, cell: &[u8]) {
        self.bytes.extend_from_slice(cell);
        self.offsets.push(self.bytes.len() as i32);
    }
}

impl Sink for Cells {
    fn sibling(&self, rows: usize) -> Self {
        Self::new(rows)
    }

    fn expect_bytes(&mut self, bytes: usize) {
        // Failing here is no error: the budget has yet to judge the pages.
        _ = self.bytes.try_reserve_exact(bytes.saturating_add(SHORT_CELL_BYTES));
    }

    fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    fn decode(&mut self, page: Encoded<'_>, budget: &mut Budget) -> Result<()> {
        let mut cursor = page.plain()?;
        let bytes = page.bytes.len().saturating_sub(page.count.saturating_mul(size_of::<u32>()));
        budget.spend(bytes, 1)?;
        self.bytes.reserve(bytes + SHORT_CELL_BYTES);
        for _ in 0..page.count {
            let length = cursor.u32_prefixed()?.len();
            append_cell(&mut self.bytes, &page.bytes[cursor.position() - length..], length);
            self.offsets.push(self.bytes.len() as i32);
        }
        Ok(())
    }

    fn look_up(&mut self, dictionary: &Self, indices: &[u64], budget: &mut Budget) -> Result<()> {
        for index in indices {
            let cell = dictionary.get(*index);
            budget.spend(cell.len(), 1)?;
            self.push(cell);
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Values> {
        self.bytes.shrink_to_fit();
        let offsets = OffsetBuffer::new(self.offsets.into());
        Ok(Values::Cells(BinaryArray::try_new(offsets, Buffer::from_vec(self.bytes), None)?))
    }
}
