//! Whether a number survives as a double.

/// Every number with this many significant digits does.
const SAFE_DIGITS: usize = f64::DIGITS as usize;

/// Whether the nearest double, printed to as many digits as `number` has, is another number.
pub fn are_lost_in_a_double(number: &str) -> bool {
    if number.len() <= SAFE_DIGITS {
        return false;
    }
    let digits = significant(number);
    let Ok(double) = number.trim().parse::<f64>() else { return false };
    // No double has more digits than this, and a precision must fit in 16 bits.
    let precision = digits.len().saturating_sub(1).min(800);
    digits.len() > SAFE_DIGITS
        && significant(&format!("{double:e}")) != digits
        && significant(&format!("{double:.precision$e}")) != digits
}

fn significant(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    mantissa.replace(|c: char| !c.is_ascii_digit(), "").trim_matches('0').to_owned()
}
