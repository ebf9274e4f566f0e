//! Reading rows that have been picked from several chunks, in the order of the picks.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};

use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::{Pick, Reader, gather, prefetch_column, prefetch_text, reversed};
use crate::visibility::Rows;

/// Fewer rows than this are not worth handing to other threads.
const PARALLEL_ROWS: usize = 256;

/// Rows of several chunks, in some order.
#[derive(Default)]
pub(crate) struct Picked {
    pub readers: Vec<Reader>,
    pub picks: Vec<Pick>,
}

/// How to read some picked rows: chunk by chunk, so that only about those rows are held, however
/// many chunks they are in.
pub(super) struct Gathering<'a> {
    parts: Vec<(&'a Reader, Taken)>,
    order: Order,
    is_parallel: bool,
}

/// How the parts make the result.
enum Order {
    /// There is one part, which is the result as it stands.
    AsRead,
    /// There is one part, which has the rows the other way round.
    Reversed,
    Picks(Vec<Pick>),
}

enum Taken {
    Span(Range<usize>),
    Rows(Vec<u32>),
}

impl Picked {
    pub fn add(&mut self, reader: Reader, rows: impl IntoIterator<Item = u32>) {
        self.picks.extend(rows.into_iter().map(|row| Pick::new(self.readers.len(), row as usize)));
        self.readers.push(reader);
    }

    /// The values of some fields, of at least one row. If the rows `may_be_cold`, even a few are
    /// worth several threads.
    pub fn columns(&self, fields: &[Field], may_be_cold: bool) -> Result<Vec<ArrayRef>> {
        let mut gathering = Gathering::of(&self.readers, &self.picks);
        gathering.is_parallel |= may_be_cold;
        gathering.columns(fields)
    }
}

impl<'a> Gathering<'a> {
    pub fn of(readers: &'a [Reader], picks: &[Pick]) -> Self {
        let is_parallel = picks.len() >= PARALLEL_ROWS;
        if let ([only], [first, .., last]) = (readers, picks)
            && picks.is_sorted_by(|a, b| a.row() == b.row() + 1)
        {
            let parts = vec![(only, Taken::Span(last.row()..first.row() + 1))];
            return Self { parts, order: Order::Reversed, is_parallel };
        }
        // A short page of one chunk, in whatever order, is one call for each column.
        if let [only] = readers
            && !is_parallel
        {
            let rows = picks.iter().map(|pick| pick.row() as u32).collect();
            return Self {
                parts: vec![(only, Taken::Rows(rows))],
                order: Order::AsRead,
                is_parallel,
            };
        }
        // For each reader: its rows, the first and the end of their span, and the part that it is.
        let mut extents = vec![(0, usize::MAX, 0, 0); readers.len()];
        for pick in picks {
            let (count, start, end, _) = &mut extents[pick.source()];
            (*count, *start, *end) =
                (*count + 1, pick.row().min(*start), (pick.row() + 1).max(*end));
        }
        let mut parts = Vec::new();
        for (reader, (count, start, end, part)) in
            readers.iter().zip(&mut extents).filter(|own| own.1.0 > 0)
        {
            *part = parts.len();
            let is_dense = *end - *start <= 2 * *count;
            parts.push((
                reader,
                if is_dense {
                    Taken::Span(*start..*end)
                } else {
                    Taken::Rows(Vec::with_capacity(*count))
                },
            ));
        }
        let place = |pick: &Pick| {
            let part = extents[pick.source()].3;
            Pick::new(
                part,
                match &mut parts[part].1 {
                    Taken::Span(span) => pick.row() - span.start,
                    Taken::Rows(rows) => {
                        rows.push(pick.row() as u32);
                        rows.len() - 1
                    }
                },
            )
        };
        let picks: Vec<_> = picks.iter().map(place).collect();
        let is_as_read =
            parts.len() == 1 && picks.iter().enumerate().all(|(at, pick)| pick.row() == at);
        Self {
            parts,
            order: if is_as_read { Order::AsRead } else { Order::Picks(picks) },
            is_parallel,
        }
    }

    pub fn columns(&self, fields: &[Field]) -> Result<Vec<ArrayRef>> {
        if self.is_parallel || parallel::is_on_network() {
            let parts_of = |field| parallel::try_map(&self.parts, |part| read(field, part));
            return parallel::try_map(fields, |field| self.order.column_of(&parts_of(field)?));
        }
        if let Order::AsRead = self.order {
            return fields.iter().map(|field| read(field, &self.parts[0])).collect();
        }
        // Copying a few values takes less time than waiting for them, so all are sent for first.
        let mut parts = Vec::with_capacity(fields.len() * self.parts.len());
        for field in fields {
            for part in &self.parts {
                prefetch_column(&**parts.push_mut(read(field, part)?));
            }
        }
        parts.iter().for_each(|part| prefetch_text(&**part));
        parts.chunks(self.parts.len()).map(|parts| self.order.column_of(parts)).collect()
    }
}

impl Order {
    fn column_of(&self, parts: &[ArrayRef]) -> Result<ArrayRef> {
        match self {
            Self::AsRead => Ok(parts[0].clone()),
            Self::Reversed => reversed(&parts[0]),
            Self::Picks(picks) => {
                gather(&Vec::from_iter(parts.iter().map(|own| &**own as &dyn Array)), picks)
            }
        }
    }
}

fn read(field: &Field, (reader, taken): &(&Reader, Taken)) -> Result<ArrayRef> {
    match taken {
        Taken::Span(span) => reader.span(field, span.clone()),
        Taken::Rows(rows) => reader.take(field, rows),
    }
}
