//! Memory mapping: the crate's only `unsafe`.
#![expect(unsafe_code)]

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use memmap2::Mmap;

/// Half of what Linux allows a process by default. Past its limit, even allocations fail.
const MAX_MAPS: usize = 32_768;

static LIVE_MAPS: AtomicUsize = AtomicUsize::new(0);

/// A map that counts towards [`MAX_MAPS`] while it lives.
struct Counted(Mmap);

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        LIVE_MAPS.fetch_sub(1, Relaxed);
    }
}

/// Maps the whole of a finished file, unless the process holds too many maps already. The map
/// outlives the descriptor and the file's name.
pub(super) fn map_finished_file(file: &File) -> io::Result<Option<Bytes>> {
    if LIVE_MAPS.load(Relaxed) >= MAX_MAPS {
        return Ok(None);
    }
    // SAFETY: the slice is sound while nobody changes or truncates the file. Files are created
    // exclusively, and written once from start to end. `LocalStorage` opens only write-ahead logs
    // for writing again, and never maps those. Removing a file leaves its pages to the map. Changes
    // from outside are ruled out by the contract of `LocalStorage`, and `without_mapping` serves
    // those who cannot keep it. An object store's local copies have no name by which to reach them.
    let map = unsafe { Mmap::map(file)? };
    LIVE_MAPS.fetch_add(1, Relaxed);
    Ok(Some(Bytes::from_owner(Counted(map))))
}
