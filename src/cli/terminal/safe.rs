//! Keeps control characters in data and file names from driving a terminal.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

/// Text on one line, with whatever would move the cursor or reorder the line spelled out.
pub fn escape(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\n' | '\r' | '\t' => shown.extend(c.escape_default()),
            '\0'..='\x1f'
            | '\x7f'..='\u{9f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                shown.push_str(&format!("\\u{:04x}", u32::from(c)));
            }
            _ => shown.push(c),
        }
    }
    shown
}

pub(super) fn escape_lines(text: &str) -> String {
    text.split('\n').map(escape).collect::<Vec<_>>().join("\n")
}

pub fn path(path: &Path) -> String {
    escape(&path.to_string_lossy())
}

/// Escapes what goes to a terminal. A file or a pipe gets the bytes as they are.
pub fn guard(out: impl Write + IsTerminal + 'static) -> Box<dyn Write> {
    if out.is_terminal() { Box::new(Escaping { out, line: Vec::new() }) } else { Box::new(out) }
}

/// Works on whole lines, since a write may end within a character.
struct Escaping<W> {
    out: W,
    line: Vec<u8>,
}

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                self.flush()?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let line = std::mem::take(&mut self.line);
        self.out.write_all(escape_lines(&String::from_utf8_lossy(&line)).as_bytes())?;
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_escaped_even_when_split_between_writes() {
        let mut terminal = Escaping { out: Vec::new(), line: Vec::new() };
        for byte in "é\x1b[2J\u{9b}\r\n\u{202e}end".bytes() {
            terminal.write_all(&[byte]).unwrap();
        }
        terminal.flush().unwrap();
        assert_eq!(terminal.out, "é\\u001b[2J\\u009b\\r\n\\u202eend".as_bytes());
    }
}
