//! Dates and times as people write them, respelled with the year first and a 24-hour clock.

use std::borrow::Cow;

use jiff::civil::Time;
use jiff::fmt::strtime::BrokenDownTime;

use super::Spelling;
use crate::formats::DateOrder;
use crate::schema::conform::excerpt;

const WITH_MONTH_NAME: [&str; 10] = [
    "%d %B %Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%B %d, %Y",
    "%b %d, %Y",
    "%B %d %Y",
    "%b %d %Y",
    "%a, %d %b %Y",
    "%A, %B %d, %Y",
];
/// How the first word of each of those can start.
const NAMES: &[u8] =
    b"jan feb mar apr may jun jul aug sep oct nov dec mon tue wed thu fri sat sun ";
const CLOCKS: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

impl Spelling {
    /// Respells a time such as `31.12.2025` or `31 Dec 2025 8:00 PM`. Other text stays as it is.
    pub fn date<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, String> {
        if is_standard(text) {
            return Ok(text.into());
        }
        let parts = match with_month_name(text.trim()) {
            None => self.in_digits(text.trim())?,
            named => named,
        };
        Ok(parts.map_or(text.into(), |(date, clock)| match on_24_hours(clock) {
            clock if clock.is_empty() => date.into(),
            clock => format!("{date} {clock}").into(),
        }))
    }

    /// The date with its year first, and what follows it.
    fn in_digits<'a>(&self, text: &'a str) -> Result<Option<(String, &'a str)>, String> {
        if !text.starts_with(|c: char| c.is_ascii_digit()) {
            return Ok(None);
        }
        let (date, clock) = text.split_once([' ', 'T']).unwrap_or((text, ""));
        let parts: Vec<_> = date.trim_end_matches(',').splitn(4, ['/', '.', '-']).collect();
        let [first, second, third] = parts[..] else { return Ok(None) };
        let short = |part: &str| part.parse::<u8>().ok().filter(|_| part.len() <= 2);
        if let (4, Ok(year), Some(month), Some(day)) =
            (first.len(), first.parse::<u16>(), short(second), short(third))
        {
            return Ok(Some((format!("{year:04}-{month:02}-{day:02}"), clock)));
        }
        let (Some(first), Some(second), year) = (short(first), short(second), third) else {
            return Ok(None);
        };
        let text = excerpt(text);
        let (day, month, leading) = match self.date_order {
            _ if year.len() < 4 => return Err(format!("{text} does not tell its century")),
            Some(DateOrder::DayFirst) => (first, second, "day"),
            Some(DateOrder::MonthFirst) => (second, first, "month"),
            None if first.min(second) > 12 => return Err(format!("{text} has no month")),
            None if first == second => (first, second, "day"),
            None => {
                let fix = "give --date-order dmy or --date-order mdy";
                return Err(format!("the order of day and month in {text} is ambiguous; {fix}"));
            }
        };
        match month {
            1..=12 => Ok(Some((format!("{year}-{month:02}-{day:02}"), clock))),
            _ => Err(format!("{text} is not a date with the {leading} first")),
        }
    }
}

/// Whether it starts like `2025-`.
pub(super) fn starts_with_year(text: &str) -> bool {
    let start = text.as_bytes().first_chunk::<5>();
    matches!(start, Some([year @ .., b'-']) if year.iter().all(u8::is_ascii_digit))
}

/// Whether it is laid out as programs write, like `2025-12-31` or `2025-12-31 08:00:00+01:00`.
pub(super) fn is_standard(text: &str) -> bool {
    let has_layout = |rest: &[u8]| match rest {
        [_, _, b'-', _, _] => true,
        [_, _, b'-', _, _, _, _, _, b':', clock @ ..] => !clock.contains(&b' '),
        _ => false,
    };
    starts_with_year(text) && has_layout(&text.as_bytes()[5..])
}

/// The date with its year first, and what follows it.
fn with_month_name(text: &str) -> Option<(String, &str)> {
    // A layout that fails costs as much as reading a row, and most text is no date.
    let start = text.bytes().take(4).position(|byte| byte.is_ascii_alphabetic())?;
    let name = text.as_bytes()[start..].first_chunk::<3>()?.map(|byte| byte.to_ascii_lowercase());
    NAMES.as_chunks::<4>().0.iter().find(|known| known[..3] == name)?;
    WITH_MONTH_NAME.iter().find_map(|layout| {
        let (parsed, length) = BrokenDownTime::parse_prefix(layout, text).ok()?;
        let date = parsed.to_date().ok().filter(|date| date.year() >= 1000)?;
        let rest = text.get(length..).filter(|rest| !rest.starts_with(char::is_numeric))?;
        Some((date.to_string(), rest.trim_start_matches([',', ':'])))
    })
}

/// A time of day and its zone, if any. What is not understood is left for the parser to refuse.
fn on_24_hours(clock: &str) -> String {
    // Some systems put a narrow space before AM and PM.
    let clock = clock.trim().replace('\u{202f}', " ");
    let read = CLOCKS.iter().find_map(|layout| {
        let (parsed, length) = BrokenDownTime::parse_prefix(layout, &clock).ok()?;
        let time: Time = parsed.to_time().ok()?;
        match clock.get(length..)?.trim() {
            "" => Some(time.to_string()),
            "Z" | "UTC" | "GMT" => Some(format!("{time}Z")),
            offset => offset.starts_with(['+', '-']).then(|| format!("{time}{offset}")),
        }
    });
    read.unwrap_or(clock)
}
