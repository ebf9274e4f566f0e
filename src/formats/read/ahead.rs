//! Reading the next chunk of a text while the last is parsed and stored, which are about equal work.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use super::chunk::{Chunk, Chunks};
use crate::error::Result;

/// A chunk with fewer rows is most likely the last.
const LEAST_ROWS: usize = 1024;

pub fn read_ahead(chunks: Chunks) -> Chunks {
    Box::new(ReadAhead { chunks: Arc::new(Mutex::new(chunks.fuse())), next: None })
}

struct ReadAhead {
    chunks: Arc<Mutex<std::iter::Fuse<Chunks>>>,
    next: Option<JoinHandle<Option<Result<Chunk>>>>,
}

impl Iterator for ReadAhead {
    type Item = Result<Chunk>;

    fn next(&mut self) -> Option<Self::Item> {
        let chunk = match self.next.take() {
            Some(reading) => reading.join().unwrap_or_else(|panic| resume_unwind(panic)),
            None => self.chunks.lock().next(),
        }?;
        if chunk.as_ref().is_ok_and(|own| own.batch.num_rows() >= LEAST_ROWS) {
            // If no thread can be had, the next call reads the chunk itself.
            let chunks = self.chunks.clone();
            self.next = thread::Builder::new().spawn(move || chunks.lock().next()).ok();
        }
        Some(chunk)
    }
}

/// The input is closed by the time that its reader has gone.
impl Drop for ReadAhead {
    fn drop(&mut self) {
        _ = self.next.take().map(JoinHandle::join);
    }
}
