//! Hamming distances between binary vectors.

use arrow::array::{Array, AsArray};

use super::Scan;

#[derive(Debug)]
pub(super) struct Queries {
    /// One query after another.
    bytes: Vec<u8>,
    width: usize,
}

impl Queries {
    pub fn new(queries: &[&[u8]], width: usize) -> Self {
        Self { bytes: queries.concat(), width }
    }

    /// `None` if the column is not of the field's type.
    pub fn scan(&self, column: &dyn Array, mut scan: Scan<'_>) -> Option<()> {
        let column = column.as_fixed_size_binary_opt()?;
        if column.value_length() as usize != self.width {
            return None;
        }
        // This brings in the processor's own bit count.
        crate::kernels::vectorized(
            #[inline(always)]
            || {
                for row in scan.rows.set_indices() {
                    let stored = column.value(row);
                    for (query, bytes) in self.bytes.chunks_exact(self.width).enumerate() {
                        scan.offer(query, row, hamming(stored, bytes) as f32);
                    }
                }
            },
        );
        Some(())
    }
}

#[inline(always)]
fn hamming(a: &[u8], b: &[u8]) -> u32 {
    let ((a_words, a_rest), (b_words, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut differing = 0;
    for (a, b) in a_words.iter().zip(b_words) {
        differing += (u64::from_ne_bytes(*a) ^ u64::from_ne_bytes(*b)).count_ones();
    }
    for (a, b) in a_rest.iter().zip(b_rest) {
        differing += (a ^ b).count_ones();
    }
    differing
}
