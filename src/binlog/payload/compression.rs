//! zstd, with one context of each kind per thread.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, DCtx};

use super::Codec;
use crate::error::{Error, Result};

const LEVEL: i32 = 1;
/// A block of 128 KiB takes at least four bytes.
const MAX_RATIO: usize = 1 << 15;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Replaces the content of `out`.
pub(super) fn compress(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    out.clear();
    out.reserve(zstd_safe::compress_bound(bytes.len()));
    let written = COMPRESSOR.with_borrow_mut(|context| context.compress(out, bytes, LEVEL));
    written
        .map(drop)
        .map_err(|code| Error::invalid(format!("zstd failed: {}", zstd_safe::get_error_name(code))))
}

/// The `size` bytes that `stored` stands for: itself, or its expansion in `scratch`.
pub(super) fn expand<'a>(
    codec: Codec,
    stored: &'a [u8],
    size: usize,
    scratch: &'a mut Vec<u8>,
) -> Result<&'a [u8]> {
    let wrong_size = || Error::corrupt(format!("it does not hold the {size} bytes that it states"));
    let expanded = match codec {
        Codec::UNCOMPRESSED => stored,
        Codec::ZSTD if size / MAX_RATIO > stored.len() => return Err(wrong_size()),
        Codec::ZSTD => {
            scratch.clear();
            scratch.reserve_exact(size);
            DECOMPRESSOR.with_borrow_mut(|context| context.decompress(scratch, stored)).map_err(
                |code| {
                    Error::corrupt(format!("bad zstd data: {}", zstd_safe::get_error_name(code)))
                },
            )?;
            scratch
        }
        other => {
            return Err(Error::unsupported(format!(
                "{other} compression is not supported; Milvus writes ZSTD or none"
            )));
        }
    };
    if expanded.len() == size { Ok(expanded) } else { Err(wrong_size()) }
}
