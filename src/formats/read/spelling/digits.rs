//! Whether a number survives as a double.

/// Every number with this many significant digits does.
const SAFE_DIGITS: usize = f64::DIGITS as usize;

/// Whether the nearest double, printed to as many digits as `number` has, is another number.
pub fn are_lost_in_a_double(number: &str) -> bool {
    if number.len() <= SAFE_DIGITS {
        return false;
    }
    let count = significant(number).count();
    let Some(double) = (count > SAFE_DIGITS).then(|| number.trim().parse::<f64>().ok()).flatten()
    else {
        return false;
    };
    // No double has more digits than this, and a precision must fit in 16 bits.
    let precision = (count - 1).min(800);
    let differs = |printed: String| significant(&printed).ne(significant(number));
    differs(format!("{double:e}")) && differs(format!("{double:.precision$e}"))
}

fn significant(number: &str) -> impl Iterator<Item = u8> {
    let bytes = number.as_bytes();
    let mantissa = &bytes[..memchr::memchr2(b'e', b'E', bytes).unwrap_or(bytes.len())];
    let counts = |byte: &u8| matches!(byte, b'1'..=b'9');
    let end = mantissa.iter().rposition(counts).map_or(0, |last| last + 1);
    mantissa[..end].iter().skip_while(move |byte| !counts(byte)).copied().filter(u8::is_ascii_digit)
}
