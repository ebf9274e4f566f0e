//! Statics that own threads, which a child of `fork` does not inherit.

use std::process;
use std::sync::OnceLock;

/// A value that each process makes when it first needs it. A parent's is never touched in a child.
pub(crate) struct PerProcess<T> {
    make: fn() -> T,
    /// The process that came first, its value, and the values of its descendants.
    first: OnceLock<(u32, T, Box<Self>)>,
}

impl<T> PerProcess<T> {
    pub const fn new(make: fn() -> T) -> Self {
        Self { make, first: OnceLock::new() }
    }

    pub fn get(&self) -> &T {
        let made = || (process::id(), (self.make)(), Box::new(Self::new(self.make)));
        let (owner, value, descendants) = self.first.get_or_init(made);
        if *owner == process::id() { value } else { descendants.get() }
    }
}
