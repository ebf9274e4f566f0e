//! Which rows have expired.

use std::ops::Range;
use std::time::Duration;

use arrow::array::{Array, AsArray};
use arrow::datatypes::TimestampMicrosecondType;

use super::{Mask, RowStats, Rows};
use crate::error::Result;
use crate::schema::{Expiry, Field, FormerExpiry, Schema, Value};
use crate::time::{Moment, Timestamp, micros_of};

/// Whether a TTL value has passed. Values of zero and below never do.
#[inline]
fn has_passed(expiry: i64, now: i64) -> bool {
    (0 < expiry) & (expiry <= now)
}

/// When a row written at a timestamp expires under a collection TTL.
fn expiry_by_age(written: Timestamp, ttl: Duration) -> i64 {
    written.unix_micros().saturating_add(micros_of(ttl))
}

/// One expiry rule, applied at one time to the rows written before it was replaced.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ExpiryCheck<'a> {
    basis: Basis<'a>,
    now: i64,
    written_before: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
enum Basis<'a> {
    Field(&'a Field),
    Age(Duration),
}

impl<'a> ExpiryCheck<'a> {
    /// Every check that holds at a moment. The rule in force judges at that moment, and each one
    /// before it at its own end, so a row once expired stays expired at every later moment.
    pub fn all_at(schema: &'a Schema, at: Moment) -> impl Iterator<Item = Self> {
        let former = schema.former_expiry();
        let ended = former.iter().take_while(|rule| rule.until.timestamp <= at.timestamp).count();
        let in_force = match former.get(ended) {
            Some(rule) => {
                Self::former(schema, rule).map(|c| Self { now: c.now.min(at.micros), ..c })
            }
            None => Self::new(schema, schema.expiry(), at.micros, None),
        };
        let settled = former[ended..].iter().filter(|rule| schema.has_lost_field_of(rule));
        let ended = former[..ended].iter().chain(settled);
        ended.filter_map(|rule| Self::former(schema, rule)).chain(in_force)
    }

    /// The check of a former rule at its end.
    pub fn former(schema: &'a Schema, rule: &FormerExpiry) -> Option<Self> {
        Self::new(schema, rule.expiry, rule.until.micros, Some(rule.until.timestamp))
    }

    fn new(schema: &'a Schema, rule: Expiry, now: i64, before: Option<Timestamp>) -> Option<Self> {
        let basis = match rule {
            Expiry::Never => return None,
            Expiry::Field(id) => Basis::Field(schema.field_by_id(id)?),
            Expiry::Age(ttl) => Basis::Age(ttl),
        };
        Some(Self { basis, now, written_before: before })
    }

    /// A time before which the check expires none of the rows, or `None` if it expires none.
    pub fn earliest(&self, rows: &impl RowStats) -> Option<i64> {
        let first_written = rows.times().first;
        if self.written_before.is_some_and(|end| end <= first_written) {
            return None;
        }
        let earliest = match self.basis {
            Basis::Age(ttl) => expiry_by_age(first_written, ttl),
            Basis::Field(field) => match rows.bounds(field) {
                Some(bounds) if bounds.nulls == rows.rows() => return None,
                bounds => match bounds.and_then(|bounds| bounds.range) {
                    Some((_, Value::Timestamptz(high))) if high <= 0 => return None,
                    Some((Value::Timestamptz(low), _)) => low.max(1),
                    _ => 1,
                },
            },
        };
        has_passed(earliest, self.now).then_some(earliest)
    }

    /// Whether the statistics alone show that every row has expired.
    pub fn expires_all(&self, rows: &impl RowStats) -> bool {
        let last_written = rows.times().last;
        self.written_before.is_none_or(|end| last_written < end)
            && match self.basis {
                Basis::Age(ttl) => has_passed(expiry_by_age(last_written, ttl), self.now),
                Basis::Field(field) => rows.bounds(field).is_some_and(|bounds| {
                    matches!(bounds.range, Some((Value::Timestamptz(low), Value::Timestamptz(high)))
                        if bounds.nulls == 0 && 0 < low && has_passed(high, self.now))
                }),
            }
    }

    /// The rows of a span that this check leaves alive.
    pub fn spared(&self, rows: &impl Rows, span: Range<usize>) -> Result<Mask> {
        if self.earliest(rows).is_none() {
            return Ok(Mask::All);
        }
        if self.expires_all(rows) {
            return Ok(Mask::None);
        }
        let now = self.now;
        let unexpired = match self.basis {
            Basis::Age(ttl) => {
                by_timestamp(rows, &span, |written| !has_passed(expiry_by_age(written, ttl), now))?
            }
            Basis::Field(field) => {
                let column = rows.column(field)?;
                let column = column.as_primitive::<TimestampMicrosecondType>();
                let values = &column.values()[span.clone()];
                let nulls = column.nulls().map_or(Mask::None, |nulls| match span.len() {
                    1 => Mask::uniform(nulls.is_null(span.start)),
                    length => Mask::Bits(!&nulls.inner().slice(span.start, length)),
                });
                Mask::of_values(values, |expiry| !has_passed(expiry, now)).or(nulls)
            }
        };
        Ok(match self.written_before {
            Some(end) if end <= rows.times().last => {
                unexpired.or(by_timestamp(rows, &span, |written| end <= written)?)
            }
            _ => unexpired,
        })
    }
}

pub(crate) fn by_timestamp(
    rows: &impl Rows,
    span: &Range<usize>,
    test: impl Fn(Timestamp) -> bool,
) -> Result<Mask> {
    Ok(Mask::of_values(&rows.timestamps()?[span.clone()], |raw| test(Timestamp(raw))))
}
