//! Timestamps, and the clock that all time comes from.

use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::error::{Error, Result};

const COUNTER_BITS: u32 = 18;
const COUNTER_MASK: u64 = (1 << COUNTER_BITS) - 1;

/// A point in a collection's history: Unix milliseconds `<< 18`, plus a counter.
///
/// ```
/// use ebbstore::Timestamp;
///
/// let time = Timestamp::from_unix_millis(1_767_225_600_000);
/// assert_eq!(time.raw(), 1_767_225_600_000 << 18);
/// assert_eq!(time.to_string(), "2026-01-01T00:00:00Z");
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Timestamp(pub(crate) u64);

impl Timestamp {
    /// The timestamp with this stored value.
    pub const fn from_raw(raw: u64) -> Self {
        Self(raw)
    }

    /// The first timestamp of a millisecond.
    pub const fn from_unix_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1 << COUNTER_BITS))
    }

    /// The first timestamp of the millisecond that holds a [`Clock`] reading or a TIMESTAMPTZ
    /// value. Times before 1970 give zero.
    pub fn from_unix_micros(micros: i64) -> Self {
        Self::from_unix_millis(u64::try_from(micros / 1000).unwrap_or(0))
    }

    /// The stored value.
    pub const fn raw(self) -> u64 {
        self.0
    }

    /// The wall-clock part, in milliseconds.
    pub const fn unix_millis(self) -> u64 {
        self.0 >> COUNTER_BITS
    }

    /// The wall-clock part, in the unit of TIMESTAMPTZ values.
    pub const fn unix_micros(self) -> i64 {
        // 46 bits of milliseconds take 56 as microseconds.
        self.unix_millis() as i64 * 1000
    }

    /// The last timestamp of the same millisecond. A read at it sees every write made then.
    pub const fn end_of_millisecond(self) -> Self {
        Self(self.0 | COUNTER_MASK)
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub(crate) fn minus(self, span: Duration) -> Self {
        let millis = u64::try_from(span.as_millis()).unwrap_or(u64::MAX);
        Self(self.0.saturating_sub(Self::from_unix_millis(millis).0))
    }
}

/// Shows the wall-clock part in RFC 3339.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format_micros(self.unix_micros()))
    }
}

/// A source of the current time. It may step backwards; timestamps still never do.
pub trait Clock: fmt::Debug + Send + Sync {
    /// Microseconds since 1970, UTC.
    fn now_micros(&self) -> i64;
}

/// The operating system's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemClock;

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "the one place that reads the ambient time")]
    fn now_micros(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, micros_of)
    }
}

/// A clock that moves only when told to, so that tests of expiry need no sleep.
#[derive(Debug)]
pub struct ManualClock(AtomicI64);

impl ManualClock {
    /// A clock that stands at `micros` since 1970, UTC.
    pub fn new(micros: i64) -> Self {
        Self(AtomicI64::new(micros))
    }

    /// Sets the time, forwards or backwards.
    pub fn set(&self, micros: i64) {
        self.0.store(micros, Ordering::SeqCst);
    }

    /// Moves the time forwards.
    pub fn advance(&self, span: Duration) {
        let later = |now: i64| now.saturating_add(micros_of(span));
        self.0.update(Ordering::SeqCst, Ordering::SeqCst, later);
    }
}

impl Clock for ManualClock {
    fn now_micros(&self) -> i64 {
        self.0.load(Ordering::SeqCst)
    }
}

pub(crate) fn micros_of(span: Duration) -> i64 {
    i64::try_from(span.as_micros()).unwrap_or(i64::MAX)
}

/// RFC 3339 in UTC, or the bare number for a time outside the years -9999 to 9999.
pub(crate) fn format_micros(micros: i64) -> String {
    jiff::Timestamp::from_microsecond(micros).map_or_else(|_| micros.to_string(), |t| t.to_string())
}

/// Reads a TIMESTAMPTZ value: RFC 3339, the same with a space or without a zone, or a date alone.
///
/// Anything that could be read two ways is refused, because a misread expiry destroys data.
pub(crate) fn parse_micros(text: &str, zone: &jiff::tz::TimeZone) -> Result<i64> {
    let text = text.trim();
    let refuse = |cause: &dyn fmt::Display| {
        let example = "2025-12-31T08:00:00Z";
        Error::invalid(format!("{text:?} is not a time: {cause}; write it like {example}"))
    };
    if text.parse::<f64>().is_ok() {
        return Err(refuse(&"a bare number could count seconds, milliseconds or days"));
    }
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let separator = text.as_bytes().get(digits);
    if matches!((digits, separator), (1 | 2, Some(b'/' | b'.' | b'-'))) {
        return Err(refuse(&"the order of day and month is ambiguous"));
    }
    let year_first = match (digits, separator) {
        (4, Some(b'/')) => text.replacen('/', "-", 2),
        _ => text.to_owned(),
    };
    let iso = year_first.strip_suffix(" UTC").map_or(year_first.clone(), |t| format!("{t}Z"));
    let pieces = jiff::fmt::temporal::Pieces::parse(&iso).map_err(|cause| refuse(&cause))?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let instant = match pieces.to_numeric_offset() {
        Some(offset) => offset.to_timestamp(civil),
        None => pieces.to_time_zone().and_then(|named| {
            named.as_ref().unwrap_or(zone).to_ambiguous_timestamp(civil).unambiguous()
        }),
    };
    Ok(instant.map_err(|cause| refuse(&cause))?.as_microsecond())
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    const EIGHT_UTC: i64 = 1_767_168_000_000_000;

    #[test]
    fn spellings_of_one_instant_agree() {
        for text in [
            "2025-12-31T08:00:00Z",
            "2025-12-31 08:00:00",
            "2025-12-31 16:00:00+08",
            "2025-12-31T16:00:00+08:00",
            "2025/12/31 08:00",
            " 2025-12-31 08:00:00 UTC",
        ] {
            assert_eq!(parse_micros(text, &TimeZone::UTC).unwrap(), EIGHT_UTC, "{text}");
        }
        let west = TimeZone::fixed(jiff::tz::offset(-8));
        assert_eq!(parse_micros("2025-12-31", &west).unwrap(), EIGHT_UTC);
    }

    #[test]
    fn ambiguous_times_are_refused_with_the_cause() {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for (text, cause) in [
            ("20251231", "bare number"),
            ("01/02/2025", "day and month"),
            ("2025-10-26 02:30:00", "ambiguous"),
            ("2025-02-30", "not a time"),
        ] {
            let message = parse_micros(text, &berlin).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
