//! Converting columns to TIMESTAMPTZ, and a spelling for each of its values.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, TimestampMicrosecondArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType as Arrow, Int64Type, TimeUnit};
use jiff::tz::TimeZone;

use super::scalars::parse_each;
use super::{Conformed, Fault, excerpt};
use crate::time::{format_micros, parse_micros};

const DAY: i64 = 86_400_000_000;
/// The calendar repeats after 400 years. Far times, such as the "never" of 9999-12-31, are moved
/// by whole cycles into the range that jiff handles.
const CYCLE: i64 = 146_097 * DAY;
/// 9000-01-01.
const FAR: i64 = 2_567_655 * DAY;

pub(super) fn convert(column: &ArrayRef, zone: &TimeZone) -> Conformed {
    let (scale, divisor, is_local) = match column.data_type() {
        Arrow::Utf8 => {
            let times: TimestampMicrosecondArray = parse_each(column, |text| parse(text, zone))?;
            return Ok(Arc::new(times.with_timezone("UTC")));
        }
        Arrow::Timestamp(TimeUnit::Second, given) => (1_000_000, 1, given.is_none()),
        Arrow::Timestamp(TimeUnit::Millisecond, given) => (1000, 1, given.is_none()),
        Arrow::Timestamp(TimeUnit::Microsecond, given) => (1, 1, given.is_none()),
        Arrow::Timestamp(TimeUnit::Nanosecond, given) => (1, 1000, given.is_none()),
        Arrow::Date32 => (DAY, 1, true),
        Arrow::Date64 => (1000, 1, true),
        other if other.is_numeric() => {
            return Err(Fault::new(
                "a bare number could count seconds, milliseconds or days; \
                 give a timestamp column, or text like 2025-12-31T08:00:00Z",
            ));
        }
        other => return Err(Fault::wrong_type(other, "times")),
    };
    let counts = cast(column, &Arrow::Int64)?;
    let counts = counts.as_primitive::<Int64Type>();
    let is_shifted = is_local && *zone != TimeZone::UTC;
    if (scale, divisor, is_shifted) == (1, 1, false) {
        let times: TimestampMicrosecondArray = counts.reinterpret_cast();
        return Ok(Arc::new(times.with_timezone("UTC")));
    }
    let to_micros = |count: i64| {
        if count % divisor != 0 {
            return Err("the time has nanoseconds, and microseconds are the finest kept".to_owned());
        }
        let micros = (count / divisor).checked_mul(scale).ok_or("the time is out of range")?;
        if is_shifted { from_wall_clock(micros, zone) } else { Ok(micros) }
    };
    let mut micros = Vec::with_capacity(counts.len());
    for (row, count) in counts.iter().enumerate() {
        micros.push(count.map_or(Ok(0), to_micros).map_err(|cause| Fault::at(row, cause))?);
    }
    let times = TimestampMicrosecondArray::new(micros.into(), column.nulls().cloned());
    Ok(Arc::new(times.with_timezone("UTC")))
}

fn from_wall_clock(micros: i64, zone: &TimeZone) -> Result<i64, String> {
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

/// As [`parse_micros`], for every year that [`format`] writes.
pub(crate) fn parse(text: &str, zone: &TimeZone) -> Result<i64, String> {
    if text.len() > 100 {
        return Err(format!("{} is not a time", excerpt(text)));
    }
    let Some((year, rest)) = split_year(text.trim()).filter(|(year, _)| year.abs() >= 9400) else {
        return parse_micros(text, zone).map_err(|error| error.to_string());
    };
    let cycles = (year - year.clamp(-9000, 9000)) / 400;
    let near = parse_micros(&format!("{}{rest}", spell_year(year - cycles * 400)), zone).ok();
    near.and_then(|near| near.checked_add(cycles.checked_mul(CYCLE)?))
        .ok_or_else(|| format!("{} is not a time, or is out of range", excerpt(text)))
}

/// RFC 3339 in UTC. Years outside 0 to 9999 take a sign and six digits, as in ISO 8601.
pub(crate) fn format(micros: i64) -> String {
    let cycles = far_cycles(micros);
    let near = format_micros(micros - cycles * CYCLE);
    match split_year(&near).filter(|_| cycles != 0) {
        Some((year, rest)) => format!("{}{rest}", spell_year(year + cycles * 400)),
        None => near,
    }
}
