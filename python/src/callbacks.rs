//! Calls from here into Python code, which may call back.
//!
//! PyO3 counts this thread as holding the GIL for the whole of such a call. But DuckDB or pyarrow may
//! let it go meanwhile, and then read one of our streams, which must not take PyO3's word for it.

use std::cell::Cell;

use pyo3::prelude::*;

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

struct Entered;

impl Drop for Entered {
    fn drop(&mut self) {
        DEPTH.set(DEPTH.get() - 1);
    }
}

/// As [`Python::attach`], for work that runs the user's code or another library's.
pub fn call_python<T>(work: impl FnOnce(Python<'_>) -> T) -> T {
    DEPTH.set(DEPTH.get() + 1);
    let _entered = Entered;
    Python::attach(work)
}

/// Whether [`Python::attach`] is sure to hold the GIL.
pub fn may_attach() -> bool {
    DEPTH.get() == 0
}
