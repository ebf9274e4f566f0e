//! Memory mapping: the crate's only `unsafe`.
#![expect(unsafe_code)]

use std::fs::File;
use std::io;

use bytes::Bytes;
use memmap2::Mmap;

/// Maps the whole of a finished file. The map outlives the descriptor and the file's name.
pub(super) fn map_finished_file(file: &File) -> io::Result<Bytes> {
    // SAFETY: the slice is sound while nobody changes or truncates the file. The engine maps only
    // binlogs, which are created exclusively, written whole before anything reads them, and never
    // opened for writing again; removing one leaves its pages to the map. The write-ahead log,
    // which does change, is always read into memory. Changes from outside are ruled out by the
    // contract of `LocalStorage`, and `without_mapping` serves those who cannot keep it.
    let map = unsafe { Mmap::map(file)? };
    Ok(Bytes::from_owner(map))
}
