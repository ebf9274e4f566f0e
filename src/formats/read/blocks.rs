//! Reading the rows of a text on several threads.
//!
//! Only a reader that has come all the way knows whether a line end is also the end of a row. So the
//! text is cut into blocks at line ends, on the guess that they are. A block counts only if it and
//! all before it were read without a fault, which shows that each began at the start of a row. From
//! the first that fails, one reader takes over for a while, and reports the fault if there is one.

use std::collections::VecDeque;

use arrow::array::StringBuilder;

use super::ahead::read_ahead;
use super::chunk::Chunks;
use super::text::Text;
use super::text_columns::{Gathered, TextColumns};
use crate::error::Result;
use crate::parallel;

const BLOCK_BYTES: usize = 512 << 10;
const MOST_BLOCKS: usize = 32;
/// The first rows are read by one thread: most texts are short, and later rows are held to these.
const FIRST_ROWS: usize = 1024;

/// A reader of rows that can be copied to read a part of its text.
pub trait RowReader: Send + Sized + 'static {
    /// Appends the next row's cells, and returns its line. `None` at the end.
    fn read_row(&mut self, cells: &mut [StringBuilder]) -> Result<Option<u64>>;

    fn text(&mut self) -> &mut Text;

    /// A reader of some of the rows to come, unless each depends on the rows before it. It fails
    /// if the text ends within a row.
    fn fork(&self, text: Text) -> Option<Self>;

    /// Takes over what a fork has noted of its rows.
    fn join(&mut self, _fork: Self) {}
}

pub fn chunks(columns: TextColumns, reader: impl RowReader) -> Chunks {
    let mut blocks = Blocks { reader, ready: VecDeque::new(), has_begun: false };
    read_ahead(columns.chunks_filled_by(move |chunk| blocks.fill(chunk)))
}

struct Blocks<R> {
    reader: R,
    /// Rows that come before those that the reader has left.
    ready: VecDeque<Gathered>,
    has_begun: bool,
}

impl<R: RowReader> Blocks<R> {
    /// False at the end of the text.
    fn fill(&mut self, chunk: &mut Gathered) -> Result<bool> {
        if !std::mem::replace(&mut self.has_begun, true)
            && !chunk.read_rows(FIRST_ROWS, |cells| self.reader.read_row(cells))?
        {
            return Ok(false);
        }
        let mut may_go_on = parallel::threads() > 1;
        loop {
            if may_go_on && self.ready.len() <= blocks_at_once() {
                may_go_on = self.read_blocks(chunk)?;
            } else {
                chunk.take_from(&mut self.ready)?;
            }
            match self.ready.front() {
                Some(block) if !chunk.has_room_for(block) => return Ok(true),
                None if !may_go_on => {
                    return chunk.read_rows(usize::MAX, |cells| self.reader.read_row(cells));
                }
                _ => {}
            }
        }
    }

    /// Reads the next few blocks at once. False unless there were some, and all of them count.
    fn read_blocks(&mut self, chunk: &mut Gathered) -> Result<bool> {
        let count = blocks_at_once();
        let texts = self.reader.text().blocks(count, BLOCK_BYTES)?.into_iter();
        let forks =
            texts.map_while(|text| Some((self.reader.fork(text)?, chunk.for_block(BLOCK_BYTES))));
        let forks = Vec::from_iter(forks);
        if forks.is_empty() {
            return Ok(false);
        }
        let read = |(mut fork, mut rows): (R, Gathered)| {
            let has_more = rows.read_rows(usize::MAX, |cells| fork.read_row(cells));
            Ok(matches!(has_more, Ok(false)).then_some((fork, rows)))
        };
        // What only one thread can do, for the blocks before these and after them, is done meanwhile.
        let mut own = Ok(());
        let blocks = parallel::beside(
            || parallel::try_map_isolated(forks, read),
            || {
                own = chunk
                    .take_from(&mut self.ready)
                    .and_then(|()| self.reader.text().extend_to(2 * count * BLOCK_BYTES));
            },
        );
        for block in own.and(blocks)? {
            let Some((mut fork, mut rows)) = block else { return Ok(false) };
            rows.count_lines_from(self.reader.text().line());
            self.reader.text().pass(fork.text());
            self.reader.join(fork);
            self.ready.push_back(rows);
        }
        Ok(true)
    }
}

fn blocks_at_once() -> usize {
    (2 * parallel::threads()).min(MOST_BLOCKS)
}
