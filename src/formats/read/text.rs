//! Decoding text, strictly, into a window that parsers consume while lines are counted.

use std::fmt::Display;
use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::files::read_error;
use crate::error::{Error, Result};

const BLOCK_BYTES: usize = 256 << 10;
/// Stops a quote or bracket that is never closed from drawing a whole file into memory.
pub const MAX_ROW_BYTES: usize = 256 << 20;

/// A byte-order mark wins over `label`. Without either, only UTF-8 and UTF-16 can be told.
pub fn encoding(head: &[u8], label: Option<&str>) -> Result<&'static Encoding> {
    if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        return Err(Error::unsupported("the file is UTF-32; save it as UTF-8"));
    }
    let named = label.map(|label| {
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            Error::invalid(format!(
                "unknown encoding {label:?}; try windows-1252, gbk or shift_jis"
            ))
        })
    });
    let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
    Ok(marked.or(named.transpose()?).unwrap_or(match head {
        [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    }))
}

pub fn at_line(line: u64, message: impl Display) -> Error {
    Error::invalid(format!("line {line}: {message}"))
}

pub struct Text {
    bytes: Box<dyn Read + Send>,
    decoder: Decoder,
    decoded: String,
    consumed: usize,
    /// The line that the window starts on.
    line: u64,
    is_after_return: bool,
    is_exhausted: bool,
}

impl Text {
    pub fn new(bytes: Box<dyn Read + Send>, encoding: &'static Encoding) -> Self {
        let (decoder, decoded) = (encoding.new_decoder(), String::new());
        Self {
            bytes,
            decoder,
            decoded,
            consumed: 0,
            line: 1,
            is_after_return: false,
            is_exhausted: false,
        }
    }

    /// What is decoded and not yet consumed.
    pub fn window(&self) -> &str {
        &self.decoded[self.consumed..]
    }

    /// Whether the window reaches the end of the input.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    /// Takes bytes off the window. A line ends with LF, CRLF or CR.
    pub fn consume(&mut self, length: usize) -> &str {
        let taken = &self.decoded[self.consumed..][..length];
        let bytes = taken.as_bytes();
        let is_after_return =
            |at: usize| bytes[..at].last().map_or(self.is_after_return, |&b| b == b'\r');
        let ends = memchr::memchr2_iter(b'\r', b'\n', bytes);
        self.line += ends.filter(|&at| bytes[at] == b'\r' || !is_after_return(at)).count() as u64;
        self.is_after_return = is_after_return(length);
        self.consumed += length;
        taken
    }

    /// Lengthens the window, at least twofold so that parsing a long row anew stays linear.
    /// False if it reached the end already.
    pub fn extend(&mut self) -> Result<bool> {
        self.read_more(self.window().len().max(BLOCK_BYTES))
    }

    /// Lengthens the window to so many bytes, or to the end.
    pub fn extend_to(&mut self, bytes: usize) -> Result<()> {
        while self.window().len() < bytes && self.read_more(BLOCK_BYTES)? {}
        Ok(())
    }

    fn read_more(&mut self, wanted: usize) -> Result<bool> {
        if self.is_exhausted {
            return Ok(false);
        }
        self.decoded.drain(..std::mem::take(&mut self.consumed));
        if self.decoded.len() >= MAX_ROW_BYTES {
            let cause = "the row is longer than 256 MiB; is a quote or a bracket left open?";
            return Err(at_line(self.line, cause));
        }

        let mut block = Vec::with_capacity(wanted);
        let read = self.bytes.by_ref().take(wanted as u64).read_to_end(&mut block);
        self.is_exhausted = read.map_err(read_error)? < wanted;
        let room = self.decoder.max_utf8_buffer_length_without_replacement(block.len());
        self.decoded.reserve(room.unwrap_or_default());
        let (result, _) = self.decoder.decode_to_string_without_replacement(
            &block,
            &mut self.decoded,
            self.is_exhausted,
        );
        if result == DecoderResult::InputEmpty {
            return Ok(true);
        }
        self.consume(self.decoded.len());
        let encoding = self.decoder.encoding().name();
        Err(at_line(
            self.line,
            format!(
                "the bytes are not {encoding} text; save the file as UTF-8, \
             or name its encoding, as in --encoding windows-1252"
            ),
        ))
    }

    /// Copies of up to `count` blocks of whole lines from the start of the window, each of at most
    /// `bytes`. Their lines are counted from 0.
    pub fn blocks(&mut self, count: usize, bytes: usize) -> Result<Vec<Self>> {
        self.extend_to(count * bytes)?;
        let (mut rest, mut is_after_return) = (self.window(), self.is_after_return);
        let next = || {
            let end = memchr::memrchr(b'\n', &rest.as_bytes()[..bytes.min(rest.len())])?;
            let block;
            (block, rest) = rest.split_at(end + 1);
            Some(Self {
                decoded: block.to_owned(),
                line: 0,
                is_after_return: std::mem::take(&mut is_after_return),
                is_exhausted: true,
                ..Self::new(Box::new(std::io::empty()), UTF_8)
            })
        };
        Ok(std::iter::from_fn(next).take(count).collect())
    }

    /// Consumes the first of its [`blocks`](Self::blocks), which has been read to its end.
    pub fn pass(&mut self, block: &Self) {
        self.consumed += block.decoded.len();
        self.line += block.line;
        self.is_after_return = false;
    }

    /// Consumes white space, and returns the byte after it.
    pub fn skip_space(&mut self) -> Result<Option<u8>> {
        loop {
            let window = self.window();
            // Files that were joined end to end have byte-order marks in the middle.
            let rest = window.trim_start_matches([' ', '\t', '\r', '\n', '\u{feff}']);
            let (length, next) = (window.len() - rest.len(), rest.bytes().next());
            self.consume(length);
            if next.is_some() || !self.extend()? {
                return Ok(next);
            }
        }
    }

    /// False if nothing but blank lines was left.
    pub fn skip_blank_lines(&mut self) -> Result<bool> {
        while let Some(line) = self.peek_line()? {
            if !line.trim().is_empty() {
                return Ok(true);
            }
            let length = line.len();
            self.consume(length);
        }
        Ok(false)
    }

    /// The next line, up to and with its first CR or LF.
    pub fn peek_line(&mut self) -> Result<Option<&str>> {
        let length = loop {
            match self.window().find(['\r', '\n']) {
                Some(end) => break end + 1,
                None if !self.extend()? => break self.window().len(),
                None => {}
            }
        };
        Ok(Some(&self.window()[..length]).filter(|line| !line.is_empty()))
    }
}
