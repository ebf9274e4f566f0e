//! Times as text. Every `i64` of microseconds has a spelling that reads back.

use std::fmt;

use jiff::tz::TimeZone;

use crate::error::{Error, Result};

pub(crate) const DAY: i64 = 86_400_000_000;
/// The calendar repeats after 400 years. Far times, such as the "never" of 9999-12-31, are moved
/// by whole cycles into the range that jiff handles.
const CYCLE: i64 = 146_097 * DAY;
/// 9000-01-01.
const FAR: i64 = 2_567_655 * DAY;

/// RFC 3339 in UTC. Years outside 0 to 9999 take a sign and six digits, as in ISO 8601.
pub(crate) fn format_micros(micros: i64) -> String {
    let cycles = far_cycles(micros);
    let near =
        jiff::Timestamp::from_microsecond(micros - cycles * CYCLE).unwrap_or_default().to_string();
    match split_year(&near).filter(|_| cycles != 0) {
        Some((year, rest)) => format!("{}{rest}", spell_year(year + cycles * 400)),
        None => near,
    }
}

/// Reads a TIMESTAMPTZ value: RFC 3339, the same with a space or without a zone, or a date alone.
///
/// Anything that could be read two ways is refused, because a misread expiry destroys data.
pub(crate) fn parse_micros(text: &str, zone: &TimeZone) -> Result<i64> {
    const MAX_BYTES: usize = 100;
    let text = text.trim();
    if text.len() > MAX_BYTES {
        return Err(Error::invalid(format!("a text of {} bytes is not a time", text.len())));
    }
    let Some((year, rest)) = split_year(text).filter(|(year, _)| year.abs() >= 9400) else {
        return parse_near(text, zone);
    };
    let cycles = (year - year.clamp(-9000, 9000)) / 400;
    let near = parse_near(&format!("{}{rest}", spell_year(year - cycles * 400)), zone).ok();
    near.and_then(|near| near.checked_add(cycles.checked_mul(CYCLE)?))
        .ok_or_else(|| Error::invalid(format!("{text:?} is not a time, or is out of range")))
}

/// The instant at which clocks in a zone show a time, given as if it were in UTC.
pub(crate) fn from_wall_clock(micros: i64, zone: &TimeZone) -> Result<i64, String> {
    let cycles = far_cycles(micros);
    let instant = jiff::Timestamp::from_microsecond(micros - cycles * CYCLE)
        .and_then(|wall| zone.to_ambiguous_timestamp(TimeZone::UTC.to_datetime(wall)).unambiguous())
        .map_err(|cause| cause.to_string())?;
    let micros = instant.as_microsecond().checked_add(cycles * CYCLE);
    micros.ok_or_else(|| "the time is out of range".to_owned())
}

/// The whole cycles by which a time lies beyond [`FAR`], on either side of 1970.
fn far_cycles(micros: i64) -> i64 {
    (micros - micros.clamp(-FAR, FAR)) / CYCLE
}

/// Splits `2025-12-31` or `+012025-12-31` after the year.
fn split_year(text: &str) -> Option<(i64, &str)> {
    let (year, rest) = text.split_at_checked(if text.starts_with(['+', '-']) { 7 } else { 4 })?;
    rest.starts_with(['-', '/']).then_some((year.parse().ok()?, rest))
}

fn spell_year(year: i64) -> String {
    if (0..=9999).contains(&year) { format!("{year:04}") } else { format!("{year:+07}") }
}

fn parse_near(text: &str, zone: &TimeZone) -> Result<i64> {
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
    let instant = instant.map_err(|cause| refuse(&cause))?;
    // Cutting digits moves a time back, also before 1970.
    Ok(instant.as_microsecond() - i64::from(instant.subsec_nanosecond() % 1000 < 0))
}

#[cfg(test)]
mod tests {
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
