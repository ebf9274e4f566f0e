//! Scalars spelled as text. An `Err` is the whole message.

use std::str::FromStr;

use super::excerpt;

/// Spreadsheets shorten integers from this size on to a few digits and an exponent.
const SMALLEST_SHORTENED: f64 = 1e11;

pub(crate) fn parse_bool(text: &str) -> Result<bool, String> {
    let is = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text.trim()));
    match (is(["true", "t", "yes", "1"]), is(["false", "f", "no", "0"])) {
        (false, false) => Err(format!("{} is neither true nor false", excerpt(text))),
        (value, _) => Ok(value),
    }
}

pub(crate) fn parse_integer(text: &str) -> Result<i64, String> {
    text.parse().or_else(|_| parse_unusual_integer(text.trim()))
}

fn parse_unusual_integer(text: &str) -> Result<i64, String> {
    let digits = match text.split_once('.') {
        Some((whole, zeros)) if zeros.bytes().all(|digit| digit == b'0') => whole,
        _ => text,
    };
    if let Ok(value) = digits.parse() {
        return Ok(value);
    }
    let value: f64 = text.parse().map_err(|_| not_a_number(text))?;
    let has_exponent = text.contains(['e', 'E']);
    let cause = match value.abs() {
        size if size >= i64::MAX as f64 => "is out of range",
        size if size.fract() != 0.0 || !has_exponent => "is not a whole number",
        size if size >= SMALLEST_SHORTENED => {
            "may have lost digits to its exponent; write them all"
        }
        _ => return Ok(value as i64),
    };
    Err(format!("{} {cause}", excerpt(text)))
}

/// Rounds to nearest. Infinity must be spelled out: it is never the result of an overflow.
pub(crate) fn parse_float<T: FromStr + Into<f64> + Copy>(text: &str) -> Result<T, String> {
    let text = text.trim();
    let value: T = text.parse().map_err(|_| not_a_number(text))?;
    if value.into().is_infinite() && text.contains(|c: char| c.is_ascii_digit()) {
        return Err(format!("{} is out of range", excerpt(text)));
    }
    Ok(value)
}

pub(crate) fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, rest) = text.trim().as_bytes().as_chunks::<2>();
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let bytes = pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?));
    rest.is_empty().then(|| bytes.collect())?
}

fn not_a_number(text: &str) -> String {
    let is_mark = |c: char| matches!(c, ',' | '.' | '\'') || c.is_whitespace();
    let bare = text.replace(is_mark, "");
    let cause = match bare.parse::<i128>() {
        Ok(_) => ": it has a decimal comma or a thousands separator",
        Err(_) => "",
    };
    format!("{} is not a number{cause}", excerpt(text))
}
