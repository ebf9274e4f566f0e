//! Which clock reading each timestamp stands for, once a clock has been put back.
//!
//! A timestamp is normally the clock's millisecond. But timestamps never go back, so after a clock
//! that ran fast they stay in the future. The writer then records a [`Correction`], and from there
//! on timestamps count the time since it in their low bits. They creep forwards at a thousandth of
//! the clock's pace until the clock has caught up, and each still tells when it was made.

use std::time::Duration;

use super::{Moment, TimeRange, Timestamp, micros_of};

/// After a correction, each millisecond has this many bits of timestamps to itself.
const TICK_BITS: u32 = 8;

/// A step back of less than this is not worth a commit. Writes then count as that much younger.
pub(crate) const TOLERANCE_MICROS: i64 = 1_000_000;

/// The clock read `micros` when the timestamps had reached `first`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Correction {
    pub first: Timestamp,
    pub micros: i64,
}

impl Correction {
    fn micros_at(self, timestamp: Timestamp) -> i64 {
        // 56 bits at most, so the cast is exact.
        let millis = (timestamp.0.saturating_sub(self.first.0) >> TICK_BITS) as i64;
        self.micros.saturating_add(millis.saturating_mul(1000)).min(timestamp.unix_micros())
    }

    fn timestamp_at(self, micros: i64) -> Timestamp {
        let millis = u64::try_from(micros.saturating_sub(self.micros) / 1000).unwrap_or(0);
        let counted = self.first.0.saturating_add(millis.saturating_mul(1 << TICK_BITS));
        Timestamp(counted).max(Timestamp::from_unix_micros(micros))
    }
}

/// The corrections of a collection's clock, in order of timestamp. Usually there are none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timeline(Vec<Correction>);

/// A correction concerns only timestamps that were not in use before it, so it changes the meaning
/// of nothing. Schemas that differ in it alone are equal.
impl PartialEq for Timeline {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Timeline {
    /// `None` unless the timestamps ascend.
    pub fn new(corrections: Vec<Correction>) -> Option<Self> {
        corrections.is_sorted_by(|a, b| a.first < b.first).then_some(Self(corrections))
    }

    pub fn corrections(&self) -> &[Correction] {
        &self.0
    }

    /// The timeline on which the timestamps from `next` on follow the clock, unless this one does.
    pub fn corrected(&self, next: Timestamp, clock: i64) -> Option<Self> {
        let micros = Timestamp::from_unix_micros(clock).unix_micros();
        (self.micros_at(next).abs_diff(micros) >= TOLERANCE_MICROS.unsigned_abs()).then(|| {
            let earlier = self.0.iter().copied().filter(|correction| correction.first < next);
            Self(earlier.chain([Correction { first: next, micros }]).collect())
        })
    }

    /// What the clock read when a timestamp was made.
    #[inline]
    pub fn micros_at(&self, timestamp: Timestamp) -> i64 {
        let correction = self.0[..self.count_through(timestamp)].last();
        correction.map_or(timestamp.unix_micros(), |correction| correction.micros_at(timestamp))
    }

    pub fn moment_at(&self, timestamp: Timestamp) -> Moment {
        Moment { timestamp, micros: self.micros_at(timestamp) }
    }

    /// Bounds of [`micros_at`](Self::micros_at) over a range.
    pub fn micros_within(&self, TimeRange { first, last }: TimeRange) -> (i64, i64) {
        let inside = self.0.iter().filter(|c| first < c.first && c.first <= last);
        let turns = inside.flat_map(|c| [Timestamp(c.first.0 - 1), c.first]);
        let ends = (self.micros_at(first), self.micros_at(last));
        let widen = |(low, high): (i64, i64), micros: i64| (low.min(micros), high.max(micros));
        turns.map(|turn| self.micros_at(turn)).fold((ends.0.min(ends.1), ends.0.max(ends.1)), widen)
    }

    /// The first timestamp for a write at a clock reading.
    pub fn timestamp_now(&self, clock: i64) -> Timestamp {
        self.0.last().map_or(Timestamp::from_unix_micros(clock), |last| last.timestamp_at(clock))
    }

    /// As [`timestamp_now`](Self::timestamp_now), but the clock's own timestamp if that has passed
    /// `last`, the highest in use. A write needs a [correction](Self::corrected) to take it.
    pub fn plainest_now(&self, last: Timestamp, clock: i64) -> Timestamp {
        let (shown, counted) = (Timestamp::from_unix_micros(clock), self.timestamp_now(clock));
        let is_ahead = Moment { timestamp: counted, micros: clock }.lead().is_some();
        let has_caught_up = last < shown && self.0.last().is_some_and(|last| last.first < shown);
        if is_ahead && has_caught_up { shown } else { counted }
    }

    /// The timestamps of the millisecond that holds `micros`, as seen when the clock reads `clock`.
    ///
    /// A clock that was put back has shown some times twice, and the later showing counts. But once
    /// it is past the timestamp of a correction again, the step back may as well have been the
    /// error, so the earlier showing counts, and keeps its full retention.
    pub fn timestamps_at(&self, micros: i64, clock: i64) -> TimeRange {
        let start = |correction: &Correction| match correction.first.unix_micros() {
            passed if passed <= clock => passed,
            _ => correction.micros,
        };
        let count = self.0.iter().rposition(|c| start(c) <= micros).map_or(0, |at| at + 1);
        let at = |micros| match self.0[..count].last() {
            Some(correction) => correction.timestamp_at(micros),
            None => Timestamp::from_unix_micros(micros),
        };
        let end = self.0.get(count).map_or(u64::MAX, |next| next.first.0.saturating_sub(1));
        let first = at(micros).min(Timestamp(end));
        let last = at(micros.saturating_add(1000)).0.saturating_sub(1).min(end);
        TimeRange { first, last: Timestamp(last).max(first) }
    }

    /// The moment at which a write is `span` old. One from before a correction is at least as old
    /// as that, whatever the clock said at the time.
    pub fn after(&self, write: Timestamp, span: Duration) -> Moment {
        if self.0.is_empty() {
            return Moment { timestamp: write.plus(span), micros: 0 };
        }
        Moment { timestamp: write, micros: self.made_by(write).saturating_add(micros_of(span)) }
    }

    /// A clock reading by which a timestamp had been made.
    pub fn made_by(&self, timestamp: Timestamp) -> i64 {
        let later = self.0[self.count_through(timestamp)..].iter();
        later.map(|correction| correction.micros).fold(self.micros_at(timestamp), i64::min)
    }

    fn count_through(&self, timestamp: Timestamp) -> usize {
        self.0.partition_point(|correction| correction.first <= timestamp)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::DAY;

    const RIGHT: i64 = 20_000 * DAY;
    const FAST: i64 = RIGHT + 1000 * DAY;

    /// One write on the fast clock, and then the correction.
    fn corrected() -> (Timestamp, Timeline) {
        let fast = Timestamp::from_unix_micros(FAST);
        (fast, Timeline::default().corrected(fast.next(), RIGHT).unwrap())
    }

    #[test]
    fn timestamps_rise_and_tell_the_clock_before_and_after_it_catches_up() {
        let (mut previous, timeline) = corrected();
        assert_eq!(timeline.micros_at(previous), FAST);
        for clock in [RIGHT, RIGHT + 1000, RIGHT + DAY, FAST, FAST + DAY, FAST + 2 * DAY] {
            let timestamp = timeline.timestamp_now(clock);
            assert!(previous < timestamp);
            assert_eq!(timeline.micros_at(timestamp), clock);
            assert!(timeline.corrected(timestamp.next(), clock).is_none());
            previous = timestamp;
        }
        assert_eq!(previous, Timestamp::from_unix_micros(FAST + 2 * DAY));
    }

    #[test]
    fn timestamps_show_the_clock_again_as_soon_as_it_has_passed_them() {
        let (fast, timeline) = corrected();
        let clock = FAST + 1000;
        let next = timeline.plainest_now(fast.next(), clock);
        let timeline = timeline.corrected(next, clock).unwrap();
        assert_eq!((next.unix_micros(), timeline.micros_at(next)), (clock, clock));
        assert_eq!(timeline.timestamp_now(clock + DAY).unix_micros(), clock + DAY);
    }

    #[test]
    fn a_range_across_a_correction_spans_both_clocks() {
        let (fast, timeline) = corrected();
        let first = Timestamp::from_unix_micros(RIGHT + DAY);
        let range = TimeRange { first, last: timeline.timestamp_now(RIGHT + 2 * DAY) };
        assert_eq!(timeline.micros_within(range), (RIGHT, FAST));
        assert_eq!(timeline.made_by(fast), RIGHT);
    }

    #[test]
    fn a_time_shown_twice_means_the_later_until_the_clock_has_passed_both() {
        let (fast, timeline) = corrected();
        let first = |micros, clock| timeline.timestamps_at(micros, clock).first;
        assert_eq!(first(RIGHT - DAY, RIGHT + DAY), Timestamp::from_unix_micros(RIGHT - DAY));
        assert_eq!(first(RIGHT, RIGHT + DAY), fast.next());
        assert_eq!(first(FAST - DAY, FAST + DAY), Timestamp::from_unix_micros(FAST - DAY));
        assert_eq!(timeline.timestamps_at(RIGHT, RIGHT).last.raw(), fast.raw() + 256);
    }
}
