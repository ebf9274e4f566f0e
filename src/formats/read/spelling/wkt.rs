//! Geometries as well-known text, which is how Milvus's clients give them, turned into ISO WKB.
//!
//! The wkt crate passes over text that follows a geometry, and recurses as deep as its input does.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryBuilder};

use crate::schema::conform::text::parse_hex;
use crate::schema::conform::{Fault, excerpt};

/// In the order of their codes, from 1.
const SHAPES: [&str; 7] = [
    "POINT",
    "LINESTRING",
    "POLYGON",
    "MULTIPOINT",
    "MULTILINESTRING",
    "MULTIPOLYGON",
    "GEOMETRYCOLLECTION",
];
const POINT: u32 = 1;
const LINE: u32 = 2;
const POLYGON: u32 = 3;
const COLLECTION: u32 = 7;
const LITTLE_ENDIAN: u8 = 1;
const MAX_DEPTH: usize = 32;

/// A column of WKT or of WKB in hex, as WKB. Any other is returned as it is.
pub fn read(column: ArrayRef) -> Result<ArrayRef, Fault> {
    let Some(texts) = column.as_string_opt::<i32>() else { return Ok(column) };
    let mut geometries = BinaryBuilder::new();
    for (row, text) in texts.iter().enumerate() {
        let parse = |text| {
            parse_hex(text).or_else(|| to_wkb(text)).ok_or_else(|| {
                let wanted = "neither WKT like POINT (1 2) nor WKB in hex";
                Fault::at(row, format!("{} is {wanted}", excerpt(text)))
            })
        };
        geometries.append_option(text.map(parse).transpose()?);
    }
    Ok(Arc::new(geometries.finish()))
}

fn to_wkb(text: &str) -> Option<Vec<u8>> {
    let mut parser = WktParser { rest: &text.to_ascii_uppercase(), out: Vec::new() };
    parser.geometry(0)?;
    parser.rest.trim().is_empty().then_some(parser.out)
}

/// How many ordinates a position has, and what that adds to the code of a shape.
#[derive(Clone, Copy)]
struct Axes {
    count: usize,
    code: u32,
}

struct WktParser<'a> {
    rest: &'a str,
    out: Vec<u8>,
}

impl WktParser<'_> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest.trim_start().strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn geometry(&mut self, depth: usize) -> Option<()> {
        let (shape, _) = (1..).zip(SHAPES).find(|(_, name)| self.eat(name))?;
        let marks = [("ZM", 4, 3000), ("Z", 3, 1000), ("M", 3, 2000), ("", 2, 0)];
        let (_, count, code) = marks.into_iter().find(|(mark, ..)| self.eat(mark))?;
        (depth < MAX_DEPTH).then(|| self.shape(shape, Axes { count, code }, depth))?
    }

    fn shape(&mut self, shape: u32, axes: Axes, depth: usize) -> Option<()> {
        self.out.push(LITTLE_ENDIAN);
        self.out.extend((shape + axes.code).to_le_bytes());
        let line = |parser: &mut Self| parser.list(|parser| parser.position(axes));
        match shape {
            POINT if self.eat("EMPTY") => {
                self.out.extend(f64::NAN.to_le_bytes().repeat(axes.count));
                Some(())
            }
            // The points of a MULTIPOINT may go without brackets.
            POINT => {
                let is_bracketed = self.eat("(");
                self.position(axes)?;
                (if is_bracketed { self.eat(")") } else { depth > 0 }).then_some(())
            }
            LINE => line(self),
            POLYGON => self.list(line),
            COLLECTION => self.list(|parser| parser.geometry(depth + 1)),
            multiple => self.list(|parser| parser.shape(multiple - POLYGON, axes, depth + 1)),
        }
    }

    /// Writes the number of items, and then the items.
    fn list(&mut self, item: impl Fn(&mut Self) -> Option<()>) -> Option<()> {
        let (start, mut count) = (self.out.len(), 0_u32);
        self.out.extend(count.to_le_bytes());
        if self.eat("EMPTY") {
            return Some(());
        }
        while self.eat(if count == 0 { "(" } else { "," }) {
            item(self)?;
            count = count.checked_add(1)?;
        }
        self.out[start..][..4].copy_from_slice(&count.to_le_bytes());
        (count > 0 && self.eat(")")).then_some(())
    }

    fn position(&mut self, axes: Axes) -> Option<()> {
        for _ in 0..axes.count {
            let rest = self.rest.trim_start();
            let end = rest.find(|c: char| c.is_whitespace() || c == ',' || c == ')')?;
            let ordinate = rest[..end].parse::<f64>().ok().filter(|value| value.is_finite())?;
            self.out.extend(ordinate.to_le_bytes());
            self.rest = &rest[end..];
        }
        Some(())
    }
}

/// Whether bytes start as ISO or extended WKB does, and are long enough for that.
pub fn looks_like_wkb(bytes: &[u8]) -> bool {
    /// The flags of extended WKB.
    const FLAGS: u32 = 0xe000_0000;
    let (code, body) = match *bytes {
        [0, a, b, c, d, ref body @ ..] => (u32::from_be_bytes([a, b, c, d]) & !FLAGS, body),
        [1, a, b, c, d, ref body @ ..] => (u32::from_le_bytes([a, b, c, d]) & !FLAGS, body),
        _ => return false,
    };
    let least = if code % 1000 == POINT { 16 } else { 4 };
    code < 4000 && (POINT..=COLLECTION).contains(&(code % 1000)) && body.len() >= least
}
