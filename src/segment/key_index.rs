//! Finding a chunk's rows by key.

use std::sync::OnceLock;

use super::keys::Keys;

/// A chunk's keys in order.
pub(crate) struct KeyIndex {
    pub sorted: Keys,
    /// The row of each sorted key, unless that is its position.
    rows: Option<Vec<u32>>,
    /// The reverse of `rows`.
    positions: OnceLock<Vec<u32>>,
}

impl KeyIndex {
    pub(super) fn new(keys: Keys) -> Self {
        if keys.is_sorted() {
            return Self { sorted: keys, rows: None, positions: OnceLock::new() };
        }
        let rows = keys.sort_order();
        Self {
            sorted: keys.take(rows.iter().copied()),
            rows: Some(rows),
            positions: OnceLock::new(),
        }
    }

    #[inline]
    pub fn row(&self, position: usize) -> usize {
        self.rows.as_ref().map_or(position, |rows| rows[position] as usize)
    }

    /// The position of each row among the sorted keys.
    pub(super) fn positions(&self) -> &[u32] {
        self.positions.get_or_init(|| {
            let mut positions = vec![0; self.sorted.len()];
            (0..self.sorted.len()).for_each(|at| positions[self.row(at)] = at as u32);
            positions
        })
    }

    pub(super) fn order(&self) -> Option<&[u32]> {
        self.rows.as_deref()
    }
}
