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
    if let Some(micros) = parse_usual(text.as_bytes(), zone) {
        return Ok(micros);
    }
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

/// Reads the layout that programs write, such as `2025-12-31 08:00:00.5+01:00`, several times as
/// fast as the general parser. `None` leaves the text to that.
fn parse_usual(text: &[u8], zone: &TimeZone) -> Option<i64> {
    let number = |digits: &[u8]| {
        digits.iter().try_fold(0, |n, digit| {
            digit.is_ascii_digit().then(|| n * 10 + i32::from(digit - b'0'))
        })
    };
    let (head, mut rest) = text.split_first_chunk::<19>()?;
    let [_, _, _, _, b'-', _, _, b'-', _, _, b'T' | b' ', _, _, b':', _, _, b':', _, _] = head
    else {
        return None;
    };
    let pair = |at: usize| number(&head[at..at + 2]).map(|n| n as i8);
    let date = jiff::civil::Date::new(number(&head[..4])? as i16, pair(5)?, pair(8)?).ok()?;
    let civil = date.to_datetime(jiff::civil::Time::new(pair(11)?, pair(14)?, pair(17)?, 0).ok()?);
    let mut micros = 0;
    if let [b'.', fraction @ ..] = rest {
        let count = fraction.iter().take_while(|digit| digit.is_ascii_digit()).count();
        let kept = (1..=9).contains(&count).then_some(count.min(6))?;
        (micros, rest) =
            (number(&fraction[..kept])? * 10_i32.pow(6 - kept as u32), &fraction[count..]);
    }
    let east = |sign: u8, hours: [u8; 2], minutes: [u8; 2]| {
        let seconds = number(&hours)? * 3600 + number(&minutes).filter(|&n| n < 60)? * 60;
        jiff::tz::Offset::from_seconds(if sign == b'-' { -seconds } else { seconds }).ok()
    };
    let instant = match *rest {
        [] => zone.to_ambiguous_timestamp(civil).unambiguous(),
        [b'Z'] => jiff::tz::Offset::UTC.to_timestamp(civil),
        [sign @ (b'+' | b'-'), a, b] => east(sign, [a, b], *b"00")?.to_timestamp(civil),
        [sign @ (b'+' | b'-'), a, b, b':', c, d] | [sign @ (b'+' | b'-'), a, b, c, d] => {
            east(sign, [a, b], [c, d])?.to_timestamp(civil)
        }
        _ => return None,
    };
    Some(instant.ok()?.as_microsecond() + i64::from(micros))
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
    fn the_usual_layout_is_read_as_the_general_parser_reads_it() {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for sample in [
            "2024-02-29T23:59:59.123456789-03:30",
            "1969-12-31 23:59:59.9999995Z",
            "2025-10-26 01:30:00",
            "0001-01-01 00:00:00.5+0100",
            "2025-12-31 08:00:00+08",
        ] {
            assert!(parse_usual(sample.as_bytes(), &berlin).is_some(), "{sample}");
            for at in 0..sample.len() {
                for other in "0123679-+:.TZ x".split("") {
                    let text = format!("{}{other}{}", &sample[..at], &sample[at + 1..]);
                    let usual = parse_usual(text.as_bytes(), &berlin);
                    assert!(usual.is_none() || usual == parse_near(&text, &berlin).ok(), "{text}");
                }
            }
        }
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
