//! Numbers, sizes and times as people read them.

use std::time::Duration;

use ebbstore::Value;
use indicatif::HumanCount;

use crate::cli::args::SPAN_UNITS;

/// `1,234,567`.
pub fn number(value: u64) -> String {
    HumanCount(value).to_string()
}

/// `1 row`, or `1,200 rows`.
pub fn count(value: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(value), if value == 1 { "" } else { "s" })
}

/// `3 rows and 1 delete`, without whichever there are none of.
pub fn rows_and_deletes(rows: u64, deletes: u64) -> String {
    match (rows, deletes) {
        (_, 0) => count(rows, "row"),
        (0, _) => count(deletes, "delete"),
        _ => format!("{} and {}", count(rows, "row"), count(deletes, "delete")),
    }
}

/// `512 B`, or `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    let (mut value, mut unit) = (bytes as f64, "B");
    for larger in ["KiB", "MiB", "GiB", "TiB"] {
        // From here on it would round to 1024.0.
        if value >= 1023.95 {
            (value, unit) = (value / 1024.0, larger);
        }
    }
    format!("{value:.*} {unit}", usize::from(unit != "B"))
}

/// `1h30m`, in whole seconds, as an argument would spell it.
pub fn span(span: Duration) -> String {
    let (mut text, mut rest) = (String::new(), span.as_secs());
    for (unit, seconds) in SPAN_UNITS.into_iter().filter(|(unit, _)| *unit != "w") {
        if rest >= seconds {
            text += &format!("{}{unit}", rest / seconds);
            rest %= seconds;
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

/// What it means that a collection's timestamps are in the future.
pub fn ahead_of_clock(lead: Duration) -> String {
    format!(
        "the collection's time is {} ahead of the clock, which is slow now or once ran fast; \
         new writes go by the clock",
        span(lead)
    )
}

/// Microseconds since 1970 in RFC 3339.
pub fn time(micros: i64) -> String {
    Value::Timestamptz(micros).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_read_naturally() {
        assert_eq!([count(1, "row"), count(1200, "row")], ["1 row", "1,200 rows"]);
        let sizes = [0, 1023, 1536, (1 << 20) - 1].map(size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "1.0 MiB"]);
        assert_eq!(
            [0, 5400, 30 * 86_400].map(Duration::from_secs).map(span),
            ["0s", "1h30m", "30d"]
        );
    }
}
