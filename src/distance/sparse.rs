//! Inner products of sparse vectors.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{Float32Type, UInt32Type};

use super::Scan;

const SIEVE_SIZE: usize = 1 << 14;

/// All the queries as one inverted list, so that a stored index is looked up once.
#[derive(Debug)]
pub(super) struct Queries {
    /// By ascending index.
    terms: Vec<Term>,
    /// Whether a term's index has this remainder. Most stored indices stop here.
    sieve: Vec<bool>,
    count: usize,
}

#[derive(Debug)]
struct Term {
    index: u32,
    query: usize,
    weight: f64,
}

impl Queries {
    pub fn new(queries: &[&[(u32, f32)]]) -> Self {
        let mut terms = Vec::new();
        let mut sieve = vec![false; SIEVE_SIZE];
        for (query, pairs) in queries.iter().enumerate() {
            for &(index, weight) in *pairs {
                terms.push(Term { index, query, weight: weight.into() });
                sieve[index as usize % SIEVE_SIZE] = true;
            }
        }
        terms.sort_by_key(|term| term.index);
        Self { terms, sieve, count: queries.len() }
    }

    /// `None` if the column is not of the field's type.
    pub fn scan(&self, column: &dyn Array, mut scan: Scan<'_>) -> Option<()> {
        let column = column.as_map_opt()?;
        let indices = column.keys().as_primitive_opt::<UInt32Type>()?.values();
        let values = column.values().as_primitive_opt::<Float32Type>()?.values();
        let offsets = column.value_offsets();
        let mut sums = vec![0.0; self.count];
        for row in scan.rows.set_indices() {
            let entries = *offsets.get(row)? as usize..*offsets.get(row + 1)? as usize;
            let (indices, values) = (indices.get(entries.clone())?, values.get(entries)?);
            if values.iter().fold(false, |any, value| any | value.is_nan()) {
                continue;
            }
            for (&index, &value) in indices.iter().zip(values) {
                for term in self.terms_at(index) {
                    sums[term.query] += term.weight * f64::from(value);
                }
            }
            for (query, sum) in sums.iter_mut().enumerate() {
                scan.offer(query, row, std::mem::take(sum) as f32);
            }
        }
        Some(())
    }

    fn terms_at(&self, index: u32) -> impl Iterator<Item = &Term> {
        let terms = if self.sieve[index as usize % SIEVE_SIZE] { &self.terms[..] } else { &[] };
        let first = terms.partition_point(|term| term.index < index);
        terms[first..].iter().take_while(move |term| term.index == index)
    }
}
