//! Finding where JSON values end, without building them.
//!
//! Whatever passes here, serde_json parses in full. `None` means only that the text is not plain: it
//! may be wrong, cut short, or merely unusual, and the caller leaves it to serde_json to say which.

use std::ops::Range;

const MAX_DEPTH: usize = 32;
/// With no more digits than this, nor more than two in its exponent, a number is a finite double.
const MAX_DIGITS: usize = 100;

/// Whether the text is one plain value, with nothing around it.
pub(crate) fn is_plain_value(text: &str) -> bool {
    value_end(text.as_bytes(), 0, 0) == Some(text.len())
}

/// The content of a string without escapes.
#[inline]
pub(crate) fn plain_string(text: &str) -> Option<&str> {
    let inside = text.strip_prefix('"')?.strip_suffix('"')?;
    (next_special(text.as_bytes(), 1)? == text.len() - 1).then_some(inside)
}

/// Calls `visit` with where each name and value lies in the object that `text` starts with, and
/// returns the object's length. No name has escapes.
#[inline]
pub(crate) fn each_member(
    text: &str,
    mut visit: impl FnMut(Range<usize>, Range<usize>),
) -> Option<usize> {
    let bytes = text.as_bytes();
    bytes.first().filter(|&&byte| byte == b'{')?;
    each_item(bytes, 1, b'}', |at| {
        let name = past(bytes, at, b'"')?;
        let name = name..next_special(bytes, name)?;
        let value = past_colon(bytes, past(bytes, name.end, b'"')?)?;
        let end = value_end(bytes, value, 1)?;
        visit(name, value..end);
        Some(end)
    })
}

#[inline(always)]
fn value_end(bytes: &[u8], at: usize, depth: usize) -> Option<usize> {
    let past_word = |word: &[u8]| bytes[at..].starts_with(word).then_some(at + word.len());
    match *bytes.get(at)? {
        b'"' => string_end(bytes, at + 1),
        b'0'..=b'9' => number_end(bytes, at),
        b'-' => number_end(bytes, at + 1),
        b'{' | b'[' if depth < MAX_DEPTH => nested_end(bytes, at, depth + 1),
        b't' => past_word(b"true"),
        b'f' => past_word(b"false"),
        b'n' => past_word(b"null"),
        _ => None,
    }
}

fn nested_end(bytes: &[u8], at: usize, depth: usize) -> Option<usize> {
    if bytes[at] == b'[' {
        return each_item(bytes, at + 1, b']', |at| value_end(bytes, at, depth));
    }
    each_item(bytes, at + 1, b'}', |at| {
        let name_end = string_end(bytes, past(bytes, at, b'"')?)?;
        value_end(bytes, past_colon(bytes, name_end)?, depth)
    })
}

/// Steps over items that commas part, and over the bracket that closes them.
#[inline(always)]
fn each_item(
    bytes: &[u8],
    at: usize,
    closing: u8,
    mut item_end: impl FnMut(usize) -> Option<usize>,
) -> Option<usize> {
    let mut at = past_space(bytes, at);
    if let Some(end) = past(bytes, at, closing) {
        return Some(end);
    }
    loop {
        at = past_space(bytes, item_end(at)?);
        let Some(next) = past(bytes, at, b',') else { return past(bytes, at, closing) };
        at = past_space(bytes, next);
    }
}

/// `at` is past the opening quote.
#[inline(always)]
fn string_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at = next_special(bytes, at)?;
        match bytes[at] {
            b'"' => return Some(at + 1),
            _ => at = escape_end(bytes, at)?,
        }
    }
}

fn escape_end(bytes: &[u8], at: usize) -> Option<usize> {
    let code_unit = |at: usize| {
        let digits = bytes.get(at..at + 6)?.strip_prefix(br"\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)?))
    };
    if let [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] = bytes[at..] {
        return Some(at + 2);
    }
    match code_unit(at)? {
        0xD800..=0xDBFF => matches!(code_unit(at + 6)?, 0xDC00..=0xDFFF).then_some(at + 12),
        0xDC00..=0xDFFF => None,
        _ => Some(at + 6),
    }
}

/// The next quote, backslash or control character, looked for eight bytes at a time.
#[inline(always)]
fn next_special(bytes: &[u8], mut at: usize) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    // The lowest byte that is below the limit gets its high bit set, and no byte before it does.
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    while let Some(word) = bytes.get(at..)?.first_chunk() {
        let word = u64::from_le_bytes(*word);
        match (equal(word, b'"') | equal(word, b'\\') | below(word, b' ')) & (ONES << 7) {
            0 => at += 8,
            found => return Some(at + found.trailing_zeros() as usize / 8),
        }
    }
    Some(at + bytes[at..].iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' '))?)
}

/// `at` is past any sign.
#[inline(always)]
fn number_end(bytes: &[u8], at: usize) -> Option<usize> {
    let digits_end = |at: usize, most: usize| {
        let count = bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        (1..=most).contains(&count).then_some(at + count)
    };
    let mut end = past(bytes, at, b'0').or_else(|| digits_end(at, MAX_DIGITS))?;
    if let Some(fraction) = past(bytes, end, b'.') {
        end = digits_end(fraction, MAX_DIGITS)?;
    }
    match bytes[end..] {
        [b'e' | b'E', b'+' | b'-', ..] => digits_end(end + 2, 2),
        [b'e' | b'E', ..] => digits_end(end + 1, 2),
        _ => Some(end),
    }
}

#[inline(always)]
fn past_colon(bytes: &[u8], at: usize) -> Option<usize> {
    Some(past_space(bytes, past(bytes, past_space(bytes, at), b':')?))
}

#[inline(always)]
fn past(bytes: &[u8], at: usize, byte: u8) -> Option<usize> {
    (bytes.get(at) == Some(&byte)).then_some(at + 1)
}

#[inline(always)]
fn past_space(bytes: &[u8], mut at: usize) -> usize {
    while let Some(b' ' | b'\t' | b'\r' | b'\n') = bytes.get(at) {
        at += 1;
    }
    at
}

#[cfg(test)]
mod tests {
    use serde_json::{Map, Value};

    use super::*;

    const SAMPLE: &str = r#"{"a": [1, -0.5e+10, 0, true, {}], "né" :{"b\n":[null,false],"c":[ ]},
        "long enough to span words": "x\"y\\ \u00e9 \ud83d\ude00", "d": "plain é", "a": 12E-3}"#;

    /// The object as it is put together from the parts that were found.
    fn scanned(text: &str) -> Option<Map<String, Value>> {
        let mut parts = Vec::new();
        each_member(text, |name, value| parts.push((&text[name], &text[value])))
            .filter(|&length| length == text.len())?;
        let member = |(name, json): (&str, &str)| {
            let value: Value = serde_json::from_str(json).unwrap();
            assert!(plain_string(json).is_none_or(|content| value == content), "{json}");
            (name.to_owned(), value)
        };
        Some(parts.into_iter().map(member).collect())
    }

    #[test]
    fn what_passes_is_what_serde_json_reads_whichever_character_is_changed() {
        assert!(is_plain_value(SAMPLE) && scanned(SAMPLE).is_some());
        for (at, character) in SAMPLE.char_indices() {
            let (before, after) = (&SAMPLE[..at], &SAMPLE[at + character.len_utf8()..]);
            assert!(!is_plain_value(before) && scanned(before).is_none(), "{before}");
            let others = "\"\\{}[]:,.-+09eEdu \n\x01é".split("");
            for text in others.map(|other| format!("{before}{other}{after}")) {
                let parsed = serde_json::from_str::<Map<_, _>>(&text).ok();
                assert!(!is_plain_value(&text) || parsed.is_some(), "{text}");
                assert!(scanned(&text).is_none_or(|found| Some(found) == parsed), "{text}");
            }
        }
    }

    #[test]
    fn what_might_not_be_parsed_in_full_is_not_plain() {
        let deep = "[".repeat(200) + &"]".repeat(200);
        for text in ["1e999", &"9".repeat(400), &deep, r#""\ud83d""#, r#""\ude00""#, "\""] {
            assert!(!is_plain_value(text) && plain_string(text).is_none(), "{text}");
        }
    }
}
