//! Finding the rows of a chunk in memory by key, without sorting them.

use std::sync::LazyLock;

use ahash::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::keys::{KeyRef, Keys};

const NO_ROW: u32 = u32::MAX;

/// Its seed is random, so no choice of keys makes a table slow.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

pub(super) struct HashIndex {
    /// The last row of each key.
    last: HashTable<u32>,
    /// For each row, the one before it with the same key. Empty if no key repeats.
    previous: Vec<u32>,
}

impl HashIndex {
    pub fn new(keys: &Keys) -> Self {
        let (mut last, mut previous) = (HashTable::with_capacity(keys.len()), Vec::new());
        let key_of = |row: &u32| keys.get(*row as usize);
        for (key, row) in keys.iter().zip(0..) {
            match last.entry(hash(key), |other| key_of(other) == key, |other| hash(key_of(other))) {
                Entry::Vacant(slot) => _ = slot.insert(row),
                Entry::Occupied(mut slot) => {
                    previous.resize(keys.len(), NO_ROW);
                    previous[row as usize] = std::mem::replace(slot.get_mut(), row);
                }
            }
        }
        Self { last, previous }
    }

    /// The rows with a key, the last one first. `keys` are those that it was made of.
    #[inline]
    pub fn rows_with(&self, keys: &Keys, key: KeyRef<'_>) -> impl Iterator<Item = usize> {
        let last = self.last.find(hash(key), |row| keys.get(*row as usize) == key).copied();
        let before = |row: &u32| self.previous.get(*row as usize).copied().filter(|r| *r != NO_ROW);
        std::iter::successors(last, before).map(|row| row as usize)
    }
}

#[inline]
fn hash(key: KeyRef<'_>) -> u64 {
    match key {
        KeyRef::Int(key) => HASHER.hash_one(key),
        KeyRef::Text(key) => HASHER.hash_one(key),
    }
}
