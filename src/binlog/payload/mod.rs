//! The part of Parquet that Milvus's files use: flat columns, in zstd or uncompressed.
//!
//! The parquet crate is not used here. It allocates by the counts that a file claims, and a failed
//! allocation cannot be caught; nor can it write a buffer without copying it, or lend one back.
//! The tests hold this module to that crate in both directions.

mod choose;
mod compression;
mod decode;
mod delta_runs;
mod directory;
mod encoding;
mod footer;
mod listed;
mod page;
mod page_writer;
mod paging;
mod read;
mod sink;
mod stored;
mod thrift;
mod write;

use std::fmt;

pub(crate) use directory::DirectoryInfo;
pub(super) use directory::{Directory, Fences, Layout};
pub(super) use footer::Annotation;
pub(crate) use footer::ColumnInfo;
pub(crate) use listed::PageDictionary;
pub(crate) use paging::{PAGE_BYTES, Paging};
pub(crate) use read::ParquetFile;
pub(super) use stored::typed;
pub(crate) use stored::{Physical, StoredColumn, Values};
pub(super) use write::{NamedColumn, Payload};

use crate::error::Error;

#[cfg(target_endian = "big")]
compile_error!("Arrow buffers are written to files as they are, so they must be little-endian");

const MAGIC: &[u8] = b"PAR1";

/// Parquet's code for an encoding.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
struct Encoding(i64);

impl Encoding {
    const PLAIN: Self = Self(0);
    const PLAIN_DICTIONARY: Self = Self(2);
    const RLE: Self = Self(3);
    const DELTA_BINARY_PACKED: Self = Self(5);
    const RLE_DICTIONARY: Self = Self(8);

    fn unsupported(self) -> Error {
        Error::unsupported(format!("the encoding {self} is not supported for this column"))
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 10] = [
            "PLAIN",
            "GROUP_VAR_INT",
            "PLAIN_DICTIONARY",
            "RLE",
            "BIT_PACKED",
            "DELTA_BINARY_PACKED",
            "DELTA_LENGTH_BYTE_ARRAY",
            "DELTA_BYTE_ARRAY",
            "RLE_DICTIONARY",
            "BYTE_STREAM_SPLIT",
        ];
        write_name(f, &NAMES, self.0)
    }
}

/// Parquet's code for a kind of compression.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
struct Codec(i64);

impl Codec {
    const UNCOMPRESSED: Self = Self(0);
    const ZSTD: Self = Self(6);
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 8] =
            ["UNCOMPRESSED", "SNAPPY", "GZIP", "LZO", "BROTLI", "LZ4", "ZSTD", "LZ4_RAW"];
        write_name(f, &NAMES, self.0)
    }
}

fn write_name(f: &mut fmt::Formatter<'_>, names: &[&str], code: i64) -> fmt::Result {
    match usize::try_from(code).ok().and_then(|code| names.get(code)) {
        Some(name) => f.write_str(name),
        None => write!(f, "UNKNOWN({code})"),
    }
}
