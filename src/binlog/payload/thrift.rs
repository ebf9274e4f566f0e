//! Thrift's compact protocol, in which Parquet writes footers and page headers.
//!
//! Nothing here allocates by a length that the input merely claims.

use crate::binlog::cursor::{Cursor, put_varint, put_varint_prefixed, put_zigzag};
use crate::binlog::limits::MAX_NESTING;
use crate::error::{Error, Result};

const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I32: u8 = 5;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const SET: u8 = 10;
const MAP: u8 = 11;
const STRUCT: u8 = 12;
const UUID: u8 = 13;

/// A value that is about to be read. Exactly one of its methods must consume it.
pub(super) struct Item<'c, 'a> {
    cursor: &'c mut Cursor<'a>,
    kind: u8,
    depth: usize,
}

impl<'c, 'a> Item<'c, 'a> {
    /// The structure that starts at the cursor.
    pub fn root(cursor: &'c mut Cursor<'a>) -> Self {
        Self { cursor, kind: STRUCT, depth: 0 }
    }

    pub fn bool(self) -> Result<bool> {
        self.require(matches!(self.kind, TRUE | FALSE))?;
        Ok(self.kind == TRUE)
    }

    pub fn int(self) -> Result<i64> {
        self.require(matches!(self.kind, I16 | I32 | I64))?;
        self.cursor.zigzag()
    }

    /// An integer that is a count, a size or an offset.
    pub fn size(self) -> Result<usize> {
        let value = self.int()?;
        usize::try_from(value).map_err(|_| Error::corrupt(format!("{value} is not a size")))
    }

    pub fn text(self) -> Result<String> {
        self.require(self.kind == BINARY)?;
        Ok(String::from_utf8_lossy(self.cursor.varint_prefixed()?).into_owned())
    }

    /// Calls `visit` with the id and value of each field of a structure.
    pub fn fields(mut self, mut visit: impl FnMut(i64, Item<'_, 'a>) -> Result<()>) -> Result<()> {
        self.require(self.kind == STRUCT)?;
        let mut id = 0_i64;
        loop {
            let header = self.cursor.u8()?;
            id = match header >> 4 {
                _ if header == 0 => return Ok(()),
                0 => self.cursor.zigzag()?,
                step => id.saturating_add(step.into()),
            };
            visit(id, self.child(header & 0xF)?)?;
        }
    }

    /// Reads each element of a list.
    pub fn list<T>(mut self, mut read: impl FnMut(Item<'_, 'a>) -> Result<T>) -> Result<Vec<T>> {
        self.require(matches!(self.kind, LIST | SET))?;
        let header = self.cursor.u8()?;
        let count = if header >> 4 == 15 { self.cursor.count()? } else { usize::from(header >> 4) };
        (0..count).map(|_| read(self.element(header & 0xF)?)).collect()
    }

    pub fn skip(mut self) -> Result<()> {
        match self.kind {
            TRUE | FALSE => Ok(()),
            BYTE => self.cursor.take(1).map(drop),
            I16 | I32 | I64 => self.cursor.varint().map(drop),
            DOUBLE => self.cursor.take(8).map(drop),
            UUID => self.cursor.take(16).map(drop),
            BINARY => self.cursor.varint_prefixed().map(drop),
            LIST | SET => self.list(|element| element.skip()).map(drop),
            STRUCT => self.fields(|_, field| field.skip()),
            MAP => {
                let count = self.cursor.count()?;
                let kinds = if count == 0 { 0 } else { self.cursor.u8()? };
                (0..count).try_for_each(|_| {
                    self.element(kinds >> 4)?.skip()?;
                    self.element(kinds & 0xF)?.skip()
                })
            }
            _ => self.require(false),
        }
    }

    /// Unlike a field, an element always takes a byte, so a false count soon meets the end.
    fn element(&mut self, kind: u8) -> Result<Item<'_, 'a>> {
        self.child(if matches!(kind, TRUE | FALSE) { BYTE } else { kind })
    }

    fn child(&mut self, kind: u8) -> Result<Item<'_, 'a>> {
        if self.depth == MAX_NESTING {
            return Err(Error::corrupt(format!("structures nest more than {MAX_NESTING} deep")));
        }
        Ok(Item { cursor: self.cursor, kind, depth: self.depth + 1 })
    }

    fn require(&self, fits: bool) -> Result<()> {
        if fits {
            return Ok(());
        }
        Err(Error::corrupt(format!("a value has the unexpected Thrift type {}", self.kind)))
    }
}

/// The value of a field that a structure must have.
pub(super) fn required<T>(value: Option<T>, name: &str) -> Result<T> {
    value.ok_or_else(|| Error::corrupt(format!("{name} is missing")))
}

/// Writes the fields of one structure. Ids ascend, by at most 15 at a time.
pub(super) struct Fields<'a> {
    out: &'a mut Vec<u8>,
    last_id: u8,
}

impl Fields<'_> {
    /// Appends the structure that `fill` describes.
    pub fn write(out: &mut Vec<u8>, fill: impl FnOnce(&mut Fields<'_>)) {
        fill(&mut Fields { out, last_id: 0 });
        out.push(0);
    }

    pub fn i32(&mut self, id: u8, value: i64) {
        self.header(id, I32);
        put_zigzag(self.out, value);
    }

    pub fn i64(&mut self, id: u8, value: usize) {
        self.header(id, I64);
        put_zigzag(self.out, value as i64);
    }

    pub fn text(&mut self, id: u8, value: &str) {
        self.header(id, BINARY);
        put_varint_prefixed(self.out, value.as_bytes());
    }

    pub fn nested(&mut self, id: u8, fill: impl FnOnce(&mut Fields<'_>)) {
        self.header(id, STRUCT);
        Fields::write(self.out, fill);
    }

    pub fn i32_list(&mut self, id: u8, values: impl ExactSizeIterator<Item = i64>) {
        self.list_header(id, I32, values.len());
        values.for_each(|value| put_zigzag(self.out, value));
    }

    pub fn text_list(&mut self, id: u8, values: &[&str]) {
        self.list_header(id, BINARY, values.len());
        values.iter().for_each(|value| put_varint_prefixed(self.out, value.as_bytes()));
    }

    pub fn nested_list<T>(&mut self, id: u8, values: &[T], fill: impl Fn(&mut Fields<'_>, &T)) {
        self.list_header(id, STRUCT, values.len());
        values.iter().for_each(|value| Fields::write(self.out, |fields| fill(fields, value)));
    }

    fn list_header(&mut self, id: u8, kind: u8, count: usize) {
        self.header(id, LIST);
        self.out.push((count.min(15) as u8) << 4 | kind);
        if count >= 15 {
            put_varint(self.out, count as u64);
        }
    }

    fn header(&mut self, id: u8, kind: u8) {
        self.out.push((id - self.last_id) << 4 | kind);
        self.last_id = id;
    }
}
