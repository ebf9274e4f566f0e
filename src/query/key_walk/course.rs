//! Where a walk goes, and the runs of keys that wait along its way.

use std::ops::{Bound, Range};
use std::sync::Arc;

use crate::query::{AnySegment, Selector};
use crate::schema::Field;
use crate::segment::keys::{is_above, is_below};
use crate::segment::{Chunk, Key, KeyRange, KeyRef};

/// What does not change in a walk.
pub(super) struct Course {
    pub selector: Selector,
    pub fields: Vec<Field>,
    pub is_descending: bool,
    low: Bound<Key>,
    high: Bound<Key>,
}

pub(super) struct Waiting {
    /// None of its keys comes before this one.
    pub first: Key,
    pub segment: Arc<AnySegment>,
    pub part: Part,
}

pub(super) enum Part {
    Segment,
    /// Chunks whose keys follow each other.
    Chunks(Range<usize>),
    /// A chunk, and the positions in its order of keys that are left, once those are known.
    Chunk(usize, Option<Range<usize>>),
}

impl Course {
    /// `start` is a bound in the direction of travel.
    pub fn new(
        selector: Selector,
        fields: &[Field],
        is_descending: bool,
        start: Bound<Key>,
    ) -> Self {
        let (mut low, mut high) = selector.key_hull();
        let (near, is_inside): (_, fn(_, _) -> _) = match is_descending {
            true => (&mut high, |key, bound| !is_above(key, bound)),
            false => (&mut low, |key, bound| !is_below(key, bound)),
        };
        if let Bound::Included(key) | Bound::Excluded(key) = &start
            && is_inside(key.as_ref(), borrowed(near))
        {
            *near = start;
        }
        Self { selector, fields: fields.to_vec(), is_descending, low, high }
    }

    #[inline]
    pub fn order(&self, one: KeyRef<'_>, other: KeyRef<'_>) -> std::cmp::Ordering {
        if self.is_descending { other.cmp(&one) } else { one.cmp(&other) }
    }

    /// Whether a key comes before the walk's first bound.
    pub fn is_at_start(&self, key: KeyRef<'_>) -> bool {
        let (low, high) = self.bounds();
        if self.is_descending { is_above(key, high) } else { is_below(key, low) }
    }

    pub fn next_of(&self, span: &mut Range<usize>) -> Option<usize> {
        if self.is_descending { span.next_back() } else { span.next() }
    }

    pub fn bounds(&self) -> (Bound<KeyRef<'_>>, Bound<KeyRef<'_>>) {
        (borrowed(&self.low), borrowed(&self.high))
    }

    /// `None` if the keys are outside the walk.
    pub fn waiting(
        &self,
        keys: &KeyRange,
        segment: &Arc<AnySegment>,
        part: Part,
    ) -> Option<Waiting> {
        let (low, high) = self.bounds();
        let first = if self.is_descending { &keys.max } else { &keys.min };
        let is_outside = is_below(keys.max.as_ref(), low) || is_above(keys.min.as_ref(), high);
        (!is_outside).then(|| Waiting { first: first.clone(), segment: segment.clone(), part })
    }

    pub fn each_of(
        &self,
        chunks: &[Arc<Chunk>],
        segment: &Arc<AnySegment>,
    ) -> impl Iterator<Item = Waiting> {
        chunks.iter().enumerate().filter_map(move |(at, chunk)| {
            self.waiting(&chunk.keys, segment, Part::Chunk(at, None))
        })
    }
}

fn borrowed(bound: &Bound<Key>) -> Bound<KeyRef<'_>> {
    bound.as_ref().map(Key::as_ref)
}
