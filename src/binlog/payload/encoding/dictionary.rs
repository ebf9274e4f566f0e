//! Finding the distinct values of a column that has few.

const SAMPLE: usize = 1024;
const MAX_ENTRIES: usize = 1 << 15;
/// Values chosen to collide end the attempt, so they cannot make it slow.
const MAX_PROBES: usize = 64;
const EMPTY: u16 = u16::MAX;

pub struct Dictionary<T> {
    /// In order of first appearance.
    pub entries: Vec<T>,
    /// A position in `entries` for each value.
    pub indices: Vec<u16>,
}

impl<T: Copy + Eq> Dictionary<T> {
    /// The dictionary of `count` values, unless they are too varied to gain by one.
    /// The high bits of `hash` are the ones used.
    pub fn of(count: usize, value: impl Fn(usize) -> T, hash: impl Fn(T) -> u64) -> Option<Self> {
        if count > 2 * SAMPLE {
            // Some 16 repeats are expected of a sample drawn from `MAX_ENTRIES` values.
            let sample = (0..SAMPLE).map(|index| value(index * (count / SAMPLE)));
            Self::build(sample, SAMPLE - 16, &hash)?;
        }
        Self::build((0..count).map(value), MAX_ENTRIES.min(count / 2), &hash)
    }

    fn build(
        values: impl ExactSizeIterator<Item = T>,
        max_entries: usize,
        hash: impl Fn(T) -> u64,
    ) -> Option<Self> {
        let mut slots = vec![EMPTY; (4 * max_entries).next_power_of_two().max(2)];
        let (shift, mask) = (64 - slots.len().ilog2(), slots.len() - 1);
        let mut entries = Vec::new();
        let mut indices = vec![0; values.len()];
        for (index, value) in indices.iter_mut().zip(values) {
            let home = (hash(value) >> shift) as usize;
            let mut probes = 0;
            *index = loop {
                let slot = &mut slots[(home + probes) & mask];
                match entries.get(usize::from(*slot)) {
                    Some(entry) if *entry == value => break *slot,
                    Some(_) if probes < MAX_PROBES => probes += 1,
                    None if entries.len() < max_entries => {
                        *slot = entries.len() as u16;
                        entries.push(value);
                        break *slot;
                    }
                    _ => return None,
                }
            };
        }
        (!entries.is_empty()).then_some(Self { entries, indices })
    }
}
