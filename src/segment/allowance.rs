//! A bound on the memory of whole columns that are being fetched and decoded at once.

use parking_lot::{Condvar, Mutex};

const BYTES: u64 = 256 << 20;
/// However large the columns are, so many may be under way.
const LEAST_HOLDERS: u64 = 16;

#[derive(Default)]
pub(super) struct Allowance {
    taken: Mutex<u64>,
    freed: Condvar,
}

/// Part of an allowance, given back when it is dropped.
pub(super) struct Share<'a>(&'a Allowance, u64);

impl Allowance {
    /// Waits for room. The holder must not wait for another share, nor for any task that may.
    pub fn take(&self, bytes: u64) -> Share<'_> {
        let (bytes, mut taken) = (bytes.min(BYTES / LEAST_HOLDERS), self.taken.lock());
        self.freed.wait_while(&mut taken, |taken| *taken + bytes > BYTES);
        *taken += bytes;
        Share(self, bytes)
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        *self.0.taken.lock() -= self.1;
        self.0.freed.notify_all();
    }
}
