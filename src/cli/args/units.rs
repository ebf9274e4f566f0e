//! Spans such as `1h30m`, and sizes such as `256MiB`.

use std::time::Duration;

/// With their seconds. Months and years have no fixed length, so they are left out.
pub const SPAN_UNITS: [(&str, u64); 5] =
    [("w", 604_800), ("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];

pub fn parse_span(text: &str) -> Result<Duration, String> {
    let malformed = || "a span is whole numbers of w, d, h, m and s, such as 30d or 1h30m";
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let (mut total, mut rest) = (0_u64, text.trim());
    loop {
        let (digits, after) = split_while(rest, |c| c.is_ascii_digit());
        let (unit, after) = split_while(after, char::is_alphabetic);
        let known = SPAN_UNITS.iter().find(|(name, _)| *name == unit && !digits.is_empty());
        let (_, seconds) = known.ok_or_else(malformed)?;
        let sum = || digits.parse::<u64>().ok()?.checked_mul(*seconds)?.checked_add(total);
        total = sum().ok_or("the span is too long")?;
        rest = after.trim_start();
        if rest.is_empty() {
            return Ok(Duration::from_secs(total));
        }
    }
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    let malformed = "a size is a number and a unit, such as 256MiB or 1.5GB";
    let (number, unit) = split_while(text.trim(), |c| c.is_ascii_digit() || c == '.');
    let unit: u64 = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        "t" | "tib" => 1 << 40,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "tb" => 1_000_000_000_000,
        _ => return Err(malformed.into()),
    };
    let bytes = (number.parse::<f64>().map_err(|_| malformed)? * unit as f64).round();
    match bytes {
        ..1.0 => Err("the size must be more than zero".into()),
        ..9e18 => Ok(bytes as u64),
        _ => Err("the size is too large".into()),
    }
}

fn split_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_need_units_of_fixed_length() {
        for (text, seconds) in [("30d", 2_592_000), ("1h30m", 5400), ("1w 1s", 604_801), ("0", 0)] {
            assert_eq!(parse_span(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "30", "d", "1M", "1mo", "1y", "1.5h", "-1h", "1h30", "99999999999999999w"]
        {
            assert!(parse_span(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_binary_or_decimal() {
        for (text, bytes) in [("256MiB", 256 << 20), ("1.5 gb", 1_500_000_000), ("2K", 2048)] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "MiB", "0", "-1MiB", "1.2.3MB", "5 parsecs", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
