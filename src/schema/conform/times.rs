//! Converting columns to TIMESTAMPTZ.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, TimestampMicrosecondArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType as Arrow, Int64Type, TimeUnit};
use jiff::tz::TimeZone;

use super::scalars::parse_each;
use super::{Conformed, Fault};
use crate::time::{DAY, from_wall_clock, parse_micros};

pub(super) fn convert(column: &ArrayRef, zone: &TimeZone) -> Conformed {
    let (scale, divisor, is_local) = match column.data_type() {
        Arrow::Utf8 => {
            let times: TimestampMicrosecondArray = parse_each(column, |text| {
                parse_micros(text, zone).map_err(|error| error.to_string())
            })?;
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
    let to_micros = |count: i64| -> Result<i64, String> {
        let micros =
            count.div_euclid(divisor).checked_mul(scale).ok_or("the time is out of range")?;
        if is_shifted { from_wall_clock(micros, zone) } else { Ok(micros) }
    };
    let mut micros = Vec::with_capacity(counts.len());
    for (row, count) in counts.iter().enumerate() {
        micros.push(count.map_or(Ok(0), to_micros).map_err(|cause| Fault::at(row, cause))?);
    }
    let times = TimestampMicrosecondArray::new(micros.into(), column.nulls().cloned());
    Ok(Arc::new(times.with_timezone("UTC")))
}
