//! A fixed, endless sequence of writes, in which each state tells how many have been made.

use std::collections::BTreeMap;

use ebbstore::Collection;

use crate::support::{keys, rows};

const KEYS: i64 = 300;

/// One writer's sequence, on keys of its own.
#[derive(Clone, Copy)]
pub struct History {
    pub writer: i64,
}

impl History {
    fn first_key(self) -> i64 {
        self.writer * 1000
    }

    /// The keys of write `number`, and their text unless it is a delete.
    fn write(self, number: u64) -> (Vec<i64>, Option<String>) {
        let mut random = fastrand::Rng::with_seed(number);
        // Some are large enough to go straight to a segment under the smallest memory budget.
        let count = if number % 11 == 5 { 250 } else { random.usize(1..20) };
        let mut ids: Vec<_> = (0..count).map(|_| self.first_key() + random.i64(1..KEYS)).collect();
        if number % 4 == 3 {
            return (ids, None);
        }
        // The first key counts the inserts.
        ids.push(self.first_key());
        (ids, Some(format!("{number:060}")))
    }

    pub fn apply(self, number: u64, collection: &Collection) {
        match self.write(number) {
            (ids, Some(text)) => collection.insert(&rows(ids, &text)).unwrap(),
            (ids, None) => collection.delete(&keys(ids)).unwrap(),
        };
    }

    /// How many writes, made whole and in order, explain this writer's part of the rows. Where a
    /// delete found nothing to delete, two counts do; this is the greater.
    pub fn explain(self, rows: &BTreeMap<i64, String>) -> u64 {
        let own = rows.range(self.first_key()..self.first_key() + KEYS);
        let own: BTreeMap<_, _> = own.map(|(id, text)| (*id, text.clone())).collect();
        let through_last_insert =
            own.get(&self.first_key()).map_or(0, |text| text.parse::<u64>().unwrap() + 1);
        let (mut state, mut explained) = (BTreeMap::new(), None);
        for made in 0..=through_last_insert + 1 {
            if made >= through_last_insert && state == own {
                explained = Some(made);
            }
            match self.write(made) {
                (ids, Some(text)) => state.extend(ids.into_iter().map(|id| (id, text.clone()))),
                (ids, None) => ids.iter().for_each(|id| _ = state.remove(id)),
            }
        }
        explained.unwrap_or_else(|| panic!("no prefix of the writes explains {own:?}"))
    }
}
