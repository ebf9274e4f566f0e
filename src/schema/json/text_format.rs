//! Protobuf's text format, which is what Python's `str` makes of a message. It reaches a schema
//! file through `json.dumps(describe_collection(…), default=str)`.

/// The name and the unquoted value of a message with one member: `string_data: "none"\n`.
pub(super) fn only_member(text: &str) -> Option<(&str, String)> {
    member(text.strip_suffix('\n').filter(|line| !line.contains('\n'))?)
}

/// The entries of a printed list of `KeyValuePair` messages.
pub(super) fn pairs(text: &str) -> Vec<(String, String)> {
    let mut pairs = Vec::<(String, String)>::new();
    for line in text.lines() {
        match (member(line.trim_start_matches(['[', ',', ' '])), pairs.last_mut()) {
            (Some(("key", key)), _) => pairs.push((key, String::new())),
            (Some(("value", value)), Some(pair)) => pair.1 = value,
            _ => {}
        }
    }
    pairs
}

fn member(line: &str) -> Option<(&str, String)> {
    let (name, value) = line.split_once(": ")?;
    match value.strip_prefix('"') {
        Some(quoted) => Some((name, unescape(quoted.strip_suffix('"')?)?)),
        None => Some((name, value.to_owned())),
    }
}

/// A byte outside ASCII may be written as three octal digits.
fn unescape(text: &str) -> Option<String> {
    let (mut bytes, mut rest) = (Vec::new(), text.bytes());
    while let Some(byte) = rest.next() {
        bytes.push(match byte {
            b'\\' => match rest.next()? {
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                first @ b'0'..=b'3' => {
                    let digits = [first, rest.next()?, rest.next()?];
                    u8::from_str_radix(str::from_utf8(&digits).ok()?, 8).ok()?
                }
                itself @ (b'\\' | b'"' | b'\'') => itself,
                _ => return None,
            },
            _ => byte,
        });
    }
    String::from_utf8(bytes).ok()
}
