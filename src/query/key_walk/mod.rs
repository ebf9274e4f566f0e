//! Walking the matching rows in order of key, either way, at the cost of the rows passed.
//!
//! The walk has a *window* open on each run of sorted keys that it is within. A segment, a chunk or
//! the next page of keys waits until the walk reaches its first key. Each round moves the windows on
//! to one boundary, so that together they pass about as many rows as are wanted. Only those rows are
//! then judged, and put in order.

mod course;
mod window;

use std::ops::Bound;
use std::sync::Arc;

use course::{Course, Part, Waiting};
use window::{Opening, Window};

use super::{AnySegment, FEW_ROWS, Picked, Selector};
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::keys::{is_above, is_below, partition_point};
use crate::segment::{ChunkLimits, Key, KeyIndex, KeyRef, Keys, Pick, Reuse};

/// A round takes so many steps in each window, and passes at most one more than it needs.
const STEPS: usize = 4;

pub(super) struct KeyWalk {
    course: Course,
    /// The next one comes last.
    waiting: Vec<Waiting>,
    open: Vec<Window>,
    /// The rows passed so far, and how many of them matched.
    passed: u64,
    matched: u64,
}

impl KeyWalk {
    /// `fields` are those that will be read. `start` is a bound in the direction of travel.
    pub fn new(
        selector: Selector,
        fields: &[Field],
        is_descending: bool,
        start: Bound<Key>,
    ) -> Self {
        let course = Course::new(selector, fields, is_descending, start);
        let segments = course.selector.segments();
        course.selector.preload(&segments);
        let mut waiting = Vec::with_capacity(segments.len());
        for segment in segments.into_iter().map(Arc::new) {
            match &*segment {
                AnySegment::Sealed(sealed) if let Some(only @ [_]) = sealed.opened_chunks() => {
                    waiting.extend(course.each_of(only, &segment));
                }
                AnySegment::Sealed(sealed) => {
                    let keys = sealed.info.summary().map(|rows| &rows.keys);
                    waiting.extend(
                        keys.and_then(|keys| course.waiting(keys, &segment, Part::Segment)),
                    );
                }
                AnySegment::Growing { rows, .. } => {
                    waiting.extend(course.each_of(&rows.chunks, &segment))
                }
            }
        }
        waiting.sort_unstable_by(|a, b| course.order(b.first.as_ref(), a.first.as_ref()));
        Self {
            course,
            open: Vec::with_capacity(waiting.len().min(64)),
            waiting,
            passed: 0,
            matched: 0,
        }
    }

    /// The next matching rows: about as many as are `needed`, or a batch of them. `None` at the end.
    pub fn next(&mut self, needed: u64) -> Result<Option<Picked>> {
        // As many as the rows so far suggest that it will take.
        let expected = needed.saturating_mul(self.passed + 1) / (self.matched + 1);
        self.pass(usize::try_from(expected.max(1)).unwrap_or(usize::MAX))?;
        let (course, mut readers, mut keys, mut rows) =
            (&self.course, Vec::new(), Vec::new(), Vec::new());
        let mut moved: Vec<_> = self.open.iter_mut().filter(|own| own.taken < own.passed).collect();
        let is_alone = moved.len() == 1;
        for window in &mut moved {
            self.passed += (window.passed - window.taken) as u64;
            let (reader, own_keys, own_rows) = window.take(course)?;
            // Spans of many chunks at once would push the pages of gets out of the cache.
            let is_long = !is_alone && own_rows.len() > FEW_ROWS;
            readers.push(if is_long { reader.reusing(Reuse::Never) } else { reader });
            keys.push(own_keys);
            rows.push(own_rows);
        }
        if readers.is_empty() {
            return Ok(None);
        }
        self.open.retain(|window| window.taken < window.span.len());
        let mut picks = Keys::merged_order(&keys);
        picks.iter_mut().for_each(|pick| {
            *pick = Pick::new(pick.source(), rows[pick.source()][pick.row()] as usize)
        });
        if course.is_descending {
            picks.reverse();
        }
        self.matched += picks.len() as u64;
        Ok(Some(Picked { readers, picks }))
    }

    /// Moves the windows on to one boundary.
    fn pass(&mut self, expected: usize) -> Result<()> {
        let ChunkLimits { rows: most_rows, bytes: most_bytes } = ChunkLimits::DEFAULT;
        let (wanted, mut rows, mut bytes) = (expected.min(most_rows), 0, 0);
        // The windows with keys left, by the end of their next step. The next one comes last.
        let (mut queue, mut unqueued) = (Vec::<usize>::new(), Vec::from_iter(0..self.open.len()));
        let mut boundary = None;
        // The steps that are under way at the end add up to one of these shares.
        while rows < wanted && bytes < most_bytes - most_bytes / STEPS as u64 {
            for at in unqueued.drain(..) {
                let runs = self.open.len() + self.waiting.len();
                let window = &mut self.open[at];
                let step = wanted.min((most_bytes / window.row_bytes) as usize) / (STEPS * runs);
                window.step_end =
                    window.span.len().min(window.passed + step.clamp(1, wanted - rows));
                if window.passed < window.step_end {
                    let end = self.step_end(at);
                    queue.insert(
                        queue.partition_point(|&other| {
                            self.course.order(end, self.step_end(other)).is_le()
                        }),
                        at,
                    );
                }
            }
            let next = queue.last().map(|&at| self.step_end(at));
            let is_reached = |own: &Waiting| {
                next.is_none_or(|end| self.course.order(own.first.as_ref(), end).is_le())
            };
            if self.waiting.last().is_some_and(is_reached) {
                let known = self.open.len();
                self.open_next(expected / (known + 1))?;
                unqueued.extend(known..self.open.len());
                continue;
            }
            let Some(at) = queue.pop() else { break };
            let window = &mut self.open[at];
            let count = window.step_end - std::mem::replace(&mut window.passed, window.step_end);
            (rows, bytes) = (rows + count, bytes + count as u64 * window.row_bytes);
            boundary = Some((at, window.passed - 1));
            // A batch of one chunk's rows is not copied.
            let is_whole =
                window.passed == window.span.len() && window.passed - window.taken == rows;
            self.release_rest(at);
            if is_whole && rows > FEW_ROWS {
                break;
            }
            unqueued.push(at);
        }
        let Some((last, position)) = boundary else { return Ok(()) };
        for at in queue.into_iter().filter(|&at| at != last) {
            let (course, window) = (&self.course, &self.open[at]);
            let boundary = self.open[last].key(position, course);
            let is_passed = |own| course.order(window.key(own, course), boundary).is_le();
            self.open[at].passed = partition_point(window.passed..window.step_end, is_passed);
            self.release_rest(at);
        }
        Ok(())
    }

    /// Once a window has been passed, the rest of its chunk starts to wait.
    fn release_rest(&mut self, window: usize) {
        let window = &mut self.open[window];
        if window.passed == window.span.len()
            && let Some((at, positions)) = window.rest.take()
        {
            let first = window.key(window.passed - 1, &self.course).to_key();
            let segment = window.located.segment.clone();
            self.wait(Waiting { first, segment, part: Part::Chunk(at, Some(positions)) });
        }
    }

    fn step_end(&self, window: usize) -> KeyRef<'_> {
        self.open[window].key(self.open[window].step_end - 1, &self.course)
    }

    /// Opens what waits next, of which about `share` rows are expected to be passed. Where that is
    /// slow, it opens some more at the same time.
    fn open_next(&mut self, share: usize) -> Result<()> {
        let at_once =
            if share > FEW_ROWS || parallel::is_on_network() { parallel::threads() } else { 1 };
        // A short page needs every run that it starts within, and seldom the next chunk of one.
        let is_started = |course: &Course, own: &Waiting| course.is_at_start(own.first.as_ref());
        let mut chunks = Vec::new();
        while let Some(Waiting { segment, part, .. }) = self.waiting.pop_if(|own| {
            chunks.len() < at_once || (share <= FEW_ROWS && is_started(&self.course, own))
        }) {
            let all = segment.chunks()?;
            let mut span = match part {
                Part::Chunk(at, positions) => {
                    chunks.push(Opening::of(segment, at, positions)?);
                    continue;
                }
                Part::Segment if segment.summary().is_some_and(|rows| rows.is_sorted) => {
                    let (low, high) = self.course.bounds();
                    let start = all.partition_point(|chunk| is_below(chunk.keys.max.as_ref(), low));
                    start..all.partition_point(|chunk| !is_above(chunk.keys.min.as_ref(), high))
                }
                Part::Segment => {
                    Vec::from_iter(self.course.each_of(all, &segment))
                        .into_iter()
                        .for_each(|own| self.wait(own));
                    continue;
                }
                Part::Chunks(span) => span,
            };
            let Some(at) = self.course.next_of(&mut span) else { continue };
            if let Some(next) = self.course.next_of(&mut span.clone())
                && let Some(rest) =
                    self.course.waiting(&all[next].keys, &segment, Part::Chunks(span))
            {
                self.wait(rest);
            }
            chunks.push(Opening::of(segment, at, None)?);
        }
        if chunks.len() > 1 {
            let (low, high) = self.course.bounds();
            let indexes = chunks.iter().filter_map(|own| own.index.as_deref());
            KeyIndex::fetch_around(indexes, if self.course.is_descending { high } else { low });
        }
        let open = |opening| Window::open(&self.course, opening, share);
        self.open
            .extend(parallel::try_map_if(share > FEW_ROWS, chunks, open)?.into_iter().flatten());
        Ok(())
    }

    fn wait(&mut self, new: Waiting) {
        let is_later =
            |own: &Waiting| self.course.order(new.first.as_ref(), own.first.as_ref()).is_le();
        self.waiting.insert(self.waiting.partition_point(is_later), new);
    }
}
