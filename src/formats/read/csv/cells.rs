//! Splitting one CSV record into cells.
//!
//! The csv crate does not tell whether a cell was quoted, which is what sets an empty string apart
//! from NULL, and it passes over a quote that is never closed.

#[derive(Clone, Copy)]
pub struct Dialect {
    /// `None` where there is only one column.
    pub delimiter: Option<u8>,
    /// Whether a space follows each delimiter.
    pub is_spaced: bool,
    /// What stands before a quote within quotes, besides another quote.
    pub escape: Option<char>,
}

impl Dialect {
    pub fn plain(delimiter: Option<u8>) -> Self {
        Self { delimiter, is_spaced: false, escape: None }
    }
}

#[derive(Default)]
pub struct Cells {
    text: String,
    /// Where each cell ends in `text`, and whether it was quoted.
    ends: Vec<(usize, bool)>,
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub text: &'a str,
    pub is_quoted: bool,
}

impl Cell<'_> {
    pub fn is_blank(&self) -> bool {
        !self.text.as_bytes().first().is_some_and(u8::is_ascii_graphic)
            && self.text.trim().is_empty()
    }
}

impl Cells {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn are_all_quoted(&self) -> bool {
        self.ends.iter().all(|(_, is_quoted)| *is_quoted)
    }

    pub fn iter(&self) -> impl Iterator<Item = Cell<'_>> {
        self.ends.iter().scan(0, |start, &(end, is_quoted)| {
            Some(Cell { text: &self.text[std::mem::replace(start, end)..end], is_quoted })
        })
    }

    /// Reads the record at the start of `input` and returns its length, or `None` if it may go
    /// on beyond `input`.
    pub fn split<'a>(
        &mut self,
        input: &'a str,
        is_last: bool,
        dialect: Dialect,
    ) -> Result<Option<usize>, &'static str> {
        self.text.clear();
        self.ends.clear();
        let ends_cell =
            |byte: u8| byte == b'\n' || byte == b'\r' || Some(byte) == dialect.delimiter;
        let is_padding = |byte: &u8| *byte == b' ' && dialect.delimiter != Some(b' ');
        let unpad = |text: &'a str| &text[text.bytes().take_while(is_padding).count()..];
        let mut rest = input;
        loop {
            let unpadded = unpad(rest);
            let quoted = unpadded.strip_prefix('"');
            if let Some(inside) = quoted {
                rest = match self.push_quoted(inside, dialect.escape) {
                    Some(after) => unpad(after),
                    None if is_last => return Err("a quote is opened and never closed"),
                    None => return Ok(None),
                };
            } else {
                let cell = if dialect.is_spaced { unpadded } else { rest };
                let delimiter = dialect.delimiter.unwrap_or(b'\n');
                let length =
                    memchr::memchr3(delimiter, b'\n', b'\r', cell.as_bytes()).unwrap_or(cell.len());
                self.text.push_str(&cell[..length]);
                rest = &cell[length..];
            }
            self.ends.push((self.text.len(), quoted.is_some()));
            match rest.as_bytes() {
                [] => return Ok(is_last.then_some(input.len())),
                [b'\r', b'\n', after @ ..] | [b'\r' | b'\n', after @ ..] => {
                    return Ok(Some(input.len() - after.len()));
                }
                [byte, ..] if ends_cell(*byte) => rest = &rest[1..],
                _ => {
                    return Err(
                        "text follows a closing quote; within quotes, write a quote as \"\", \
                         or for Spark's \\\" give --escape '\\'",
                    );
                }
            }
        }
    }

    /// Returns what follows the closing quote.
    fn push_quoted<'a>(&mut self, mut inside: &'a str, escape: Option<char>) -> Option<&'a str> {
        let escape = escape.filter(|escape| *escape != '"');
        loop {
            // In JSON the next quote is near, and nearer than a call to search is worth.
            let near = inside.bytes().take(16).position(|byte| byte == b'"');
            let quote = near.or_else(|| memchr::memchr(b'"', inside.as_bytes()))?;
            let (text, after) = (&inside[..quote], &inside[quote + 1..]);
            match escape {
                None => self.text.push_str(text),
                Some(escape) if self.push_escaped(text, escape) => {
                    inside = after;
                    continue;
                }
                Some(_) => {}
            }
            let Some(more) = after.strip_prefix('"') else { return Some(after) };
            self.text.push('"');
            inside = more;
        }
    }

    /// Takes the text before a quote. True if it escapes that quote, which is then taken too.
    fn push_escaped(&mut self, text: &str, escape: char) -> bool {
        let mut characters = text.chars().peekable();
        while let Some(character) = characters.next() {
            if character == escape
                && characters.next_if_eq(&escape).is_none()
                && characters.peek().is_none()
            {
                self.text.push('"');
                return true;
            }
            self.text.push(character);
        }
        false
    }
}
