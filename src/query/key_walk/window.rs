//! The span of one chunk's sorted keys that a walk is passing through.

use std::ops::Range;
use std::sync::Arc;

use super::course::Course;
use crate::error::Result;
use crate::query::{AnySegment, FEW_ROWS, Located, Matching};
use crate::segment::{KeyIndex, KeyRef, Keys, Reader};

/// Judging a row by its key costs about as much as judging so many with their whole chunk.
const ROWS_PER_KEY: usize = 16;

/// A chunk that the walk has reached: see [`Part::Chunk`](super::course::Part::Chunk).
pub(super) struct Opening {
    pub located: Located,
    pub at: usize,
    pub positions: Option<Range<usize>>,
    pub index: Option<Arc<KeyIndex>>,
}

impl Opening {
    pub fn of(
        segment: Arc<AnySegment>,
        at: usize,
        positions: Option<Range<usize>>,
    ) -> Result<Self> {
        let chunk = segment.chunks()?[at].clone();
        Ok(Self {
            index: chunk.known_key_index(),
            located: Located { segment, chunk },
            at,
            positions,
        })
    }
}

pub(super) struct Window {
    pub located: Located,
    /// Ascending. The window is on a span of them.
    keys: Arc<KeyIndex>,
    pub span: Range<usize>,
    /// The position of its chunk, and what is left of that, until the window has been passed.
    pub rest: Option<(usize, Range<usize>)>,
    rows: WindowRows,
    pub row_bytes: u64,
    /// Counted in the direction of travel: the keys that earlier rounds took, those that have been
    /// passed, and those that the next step will have passed.
    pub taken: usize,
    pub passed: usize,
    pub step_end: usize,
}

enum WindowRows {
    /// The rows that the index gives, counted from this one.
    From(usize),
    Matching(Reader, Vec<u32>),
}

impl Window {
    /// A window on a chunk, of which about `share` rows are expected to be passed. `None` if it has no row for the walk.
    pub fn open(course: &Course, opening: Opening, share: usize) -> Result<Option<Self>> {
        let Opening { located, at, positions, index } = opening;
        let chunk = &*located.chunk;
        let is_most = share > FEW_ROWS && share > chunk.rows / ROWS_PER_KEY;
        let matching = match is_most || course.selector.has_gaps_in_keys() {
            true => Some(course.selector.matching(&located)?),
            false => None,
        };
        if matching
            .as_ref()
            .map_or_else(|| course.selector.rules_out(&located), |own| Ok(own.count() == 0))?
        {
            return Ok(None);
        }
        let (low, high) = course.bounds();
        let index = index.map_or_else(|| chunk.key_index_if_cheap(), |known| Ok(Some(known)))?;
        let search = || {
            index
                .as_ref()
                .map_or_else(|| chunk.span_between(low, high), |own| Ok(own.span(low, high)))
        };
        let mut positions = positions.map_or_else(search, Ok)?;
        let Some(first) = course.next_of(&mut positions.clone()) else { return Ok(None) };
        let (keys, span, rows) = match matching {
            Some(Matching { reader, rows: matching }) => {
                let all = std::mem::take(&mut positions)
                    .map(|at| index.as_ref().map_or(at, |index| index.row(at)));
                let rows: Vec<_> =
                    all.filter(|&row| matching.contains(row)).map(|row| row as u32).collect();
                if rows.is_empty() {
                    return Ok(None);
                }
                let keys = Keys::new(&reader.take(course.selector.view.schema().key(), &rows)?)?;
                (KeyIndex::of_sorted(keys), 0..rows.len(), WindowRows::Matching(reader, rows))
            }
            None => {
                let page = || {
                    chunk.keys_around(first).map(|(start, keys)| (start, KeyIndex::of_sorted(keys)))
                };
                let (start, keys) = index.map_or_else(page, |index| Ok((0, index)))?;
                // No more than a page, so that a walk which turns out long soon judges whole chunks.
                let reach = FEW_ROWS * ROWS_PER_KEY;
                let own = positions.start.max(start).max(first.saturating_sub(reach))
                    ..positions.end.min(start + keys.sorted.len()).min(first + reach);
                positions = if course.is_descending {
                    positions.start..own.start
                } else {
                    own.end..positions.end
                };
                (keys, own.start - start..own.end - start, WindowRows::From(start))
            }
        };
        let row_bytes =
            chunk.memory_bytes.div_ceil(chunk.rows as u64) + chunk.added_row_bytes(&course.fields);
        let (row_bytes, rest) =
            (row_bytes.max(1), (!positions.is_empty()).then_some((at, positions)));
        Ok(Some(Self {
            located,
            keys,
            span,
            rest,
            rows,
            row_bytes,
            taken: 0,
            passed: 0,
            step_end: 0,
        }))
    }

    /// The key at a position in the direction of travel.
    #[inline]
    pub fn key(&self, at: usize, course: &Course) -> KeyRef<'_> {
        self.keys.sorted.get(if course.is_descending {
            self.span.end - 1 - at
        } else {
            self.span.start + at
        })
    }

    /// The matching rows among those that have been passed since the last call, with their keys.
    pub fn take(&mut self, course: &Course) -> Result<(Reader, Keys, Vec<u32>)> {
        let (start, end, all) =
            (std::mem::replace(&mut self.taken, self.passed), self.passed, &self.span);
        let span = if course.is_descending {
            all.end - end..all.end - start
        } else {
            all.start + start..all.start + end
        };
        let keys = self.keys.sorted.slice(span.clone());
        let rows: Vec<_> = match &self.rows {
            WindowRows::Matching(reader, rows) => {
                return Ok((reader.clone(), keys, rows[span].to_vec()));
            }
            WindowRows::From(first) => span.map(|at| (first + self.keys.row(at)) as u32).collect(),
        };
        let Located { segment, chunk } = &self.located;
        let Matching { reader, rows: matching } = course.selector.matching_among(
            segment.as_sealed(),
            chunk,
            &rows,
            &Vec::from_iter(keys.iter()),
        )?;
        if matching.count(rows.len()) == rows.len() {
            return Ok((reader, keys, rows));
        }
        Ok((
            reader,
            keys.take(matching.select(0..rows.len() as u32).into_iter()),
            matching.select(rows),
        ))
    }
}
