//! The header of a `.npy` file: a Python dict that gives the array's type, order and shape.

use std::fmt::Display;
use std::io::Read;

use serde::Deserialize;
use serde_json::Value as Json;

use super::element::Element;
use crate::error::{Error, Result};
use crate::formats::read::spelling::python;

pub const MAGIC: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: u32 = 1 << 20;

pub struct Header {
    /// Where the values start.
    pub length: u64,
    pub rows: usize,
    pub row_bytes: usize,
    /// Whether a matrix is stored column after column.
    pub is_transposed: bool,
    /// One, unless the array is of records.
    pub members: Vec<Member>,
}

/// What each row holds of one column.
pub struct Member {
    /// `None` unless the array is of records.
    pub name: Option<String>,
    pub element: Element,
    /// The length of the vector, or `None` for a single value.
    pub width: Option<usize>,
    pub bytes: usize,
}

#[derive(Deserialize)]
struct Dict {
    descr: Json,
    fortran_order: bool,
    shape: Vec<usize>,
}

impl Header {
    pub fn read(file: &mut impl Read) -> Result<Self> {
        let mut start = [0; 8];
        file.read_exact(&mut start).map_err(damaged)?;
        let length_bytes = match start.strip_prefix(MAGIC) {
            Some([1, _]) => 2,
            Some([2 | 3, _]) => 4,
            _ => return Err(damaged("it does not start as a known version does")),
        };
        let mut length = [0; 4];
        file.read_exact(&mut length[..length_bytes]).map_err(damaged)?;
        let length = Some(u32::from_le_bytes(length)).filter(|length| *length <= MAX_HEADER_BYTES);
        let mut text = vec![0; length.ok_or_else(|| damaged("its header is too long"))? as usize];
        file.read_exact(&mut text).map_err(damaged)?;
        let length = (start.len() + length_bytes + text.len()) as u64;
        // Version 3 has UTF-8 where the others have Latin-1.
        let text = match start[MAGIC.len()] {
            3 => String::from_utf8_lossy(&text),
            _ => encoding_rs::mem::decode_latin1(&text),
        };
        let json = python::to_json(&text).ok_or_else(|| damaged("its header is no dict"))?;
        Self::of(serde_json::from_str(&json).map_err(damaged)?, length)
    }

    fn of(Dict { descr, fortran_order, shape }: Dict, length: u64) -> Result<Self> {
        let (rows, members) = match (&descr, shape.as_slice()) {
            (Json::String(code), [rows, inner @ ..]) => {
                (rows, vec![Member::new(None, code, inner)?])
            }
            (Json::Array(members), [rows]) => {
                (rows, members.iter().map(Member::of_record).collect::<Result<_>>()?)
            }
            _ => {
                return Err(Error::unsupported(format!("an array of shape {shape:?} has no rows")));
            }
        };
        let row_bytes = members.iter().try_fold(0, |sum: usize, one| sum.checked_add(one.bytes));
        let row_bytes = row_bytes.filter(|bytes| *bytes > 0);
        let row_bytes = row_bytes.ok_or_else(|| damaged("its rows have an impossible size"))?;
        let is_transposed = fortran_order && shape.len() == 2;
        Ok(Self { length, rows: *rows, row_bytes, is_transposed, members })
    }
}

impl Member {
    fn new(name: Option<&str>, code: &str, shape: &[usize]) -> Result<Self> {
        let element = Element::parse(code)?;
        let width = match *shape {
            [] => None,
            [width] if width > 0 && i32::try_from(width).is_ok() => Some(width),
            _ => {
                return Err(Error::unsupported(format!(
                    "each row has the shape {shape:?}, and must be a value or a vector; \
                     reshape the array"
                )));
            }
        };
        let bytes = element.bytes.checked_mul(width.unwrap_or(1));
        let bytes = bytes.ok_or_else(|| damaged("its rows have an impossible size"))?;
        Ok(Self { name: name.map(str::to_owned), element, width, bytes })
    }

    /// From `(name, type)` or `(name, type, shape)`.
    fn of_record(member: &Json) -> Result<Self> {
        let shape = member.get(2).map(Vec::deserialize).transpose().map_err(damaged)?;
        match (member[0].as_str(), member[1].as_str()) {
            (Some(name), Some(code)) => Self::new(Some(name), code, &shape.unwrap_or_default()),
            _ => Err(Error::unsupported("records within records are not read; save as Parquet")),
        }
    }
}

pub fn damaged(cause: impl Display) -> Error {
    Error::corrupt(format!("the file is damaged, cut short, or not a NumPy array: {cause}"))
}
