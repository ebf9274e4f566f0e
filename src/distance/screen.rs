//! Ruling out, for many queries at once, the rows that cannot be among their best.
//!
//! Every metric follows from inner products, and those of many rows with many queries are a product
//! of matrices, which keeps the processor's multipliers busy. It rounds differently, though, and for
//! L2 loses digits. So it only gives a bound, and a row that the bound lets through is scored as for
//! a single query. The results are the same to the last bit.

use std::ops::RangeInclusive;

use arrow::buffer::{Buffer, ScalarBuffer};
use pulp::{Simd, WithSimd};

use super::Metric;

/// The rows that are screened together. With two vectors of queries, their sums take twelve of
/// AVX2's sixteen registers.
pub(super) const ROWS: usize = 6;
/// With fewer queries, reading the rows takes longer than scoring them.
const LEAST_QUERIES: usize = 8;
/// The squared lengths for which neither overflow nor underflow spoils the bound.
const SOUND_SQUARES: RangeInclusive<f32> = 1e-25..=1e30;

#[derive(Debug)]
pub(super) struct Screen {
    metric: Metric,
    dimension: usize,
    /// The queries, some at a time: the first value of each of those, then the second, and so on.
    panels: ScalarBuffer<f32>,
    /// For each query: its length, or for L2 the square of that.
    sizes: Vec<f32>,
    /// The number of queries, with those of zeros that fill the last vector.
    width: usize,
    /// Bounds the rounding of both ways to a score, as a share of the sizes of row and query. Each
    /// of four sums can be off by half a unit in the last place for every term.
    error: f32,
}

impl Screen {
    /// `None` if it would not pay. `squares` are the queries' squared lengths.
    pub fn new(queries: &[f32], squares: &[f32], dimension: usize, metric: Metric) -> Option<Self> {
        if squares.len() < LEAST_QUERIES || !squares.iter().all(|it| SOUND_SQUARES.contains(it)) {
            return None;
        }
        let (lanes, panel_width) = pulp::Arch::new().dispatch(Shape);
        let width = squares.len().next_multiple_of(lanes);
        let mut panels = Vec::with_capacity(width * dimension);
        for first in (0..width).step_by(panel_width) {
            for at in 0..dimension {
                let value = |query| queries.get(query * dimension + at).copied().unwrap_or(0.0);
                panels.extend((first..width.min(first + panel_width)).map(value));
            }
        }
        let size = |&square: &f32| if metric == Metric::L2 { square } else { square.sqrt() };
        Some(Self {
            metric,
            dimension,
            // Arrow aligns this copy, so that no load crosses a cache line.
            panels: Buffer::from_slice_ref(&panels).into(),
            sizes: squares.iter().map(size).collect(),
            width,
            error: (dimension + 8) as f32 * 2.0 * f32::EPSILON,
        })
    }

    /// Room for [`multiply`](Self::multiply).
    pub fn products(&self) -> Vec<f32> {
        vec![0.0; ROWS * self.width]
    }

    /// Finds the inner product of each row with each query.
    #[inline(never)]
    pub fn multiply(&self, rows: [&[f32]; ROWS], products: &mut [f32]) {
        pulp::Arch::new().dispatch(Multiply { screen: self, rows, products });
    }

    /// Collects the queries for which one of the rows may cost no more than their ceiling.
    /// `square` is its squared length.
    #[inline(always)]
    pub fn passing(
        &self,
        (products, row): (&[f32], usize),
        square: f32,
        ceilings: &[f32],
        queries: &mut Vec<usize>,
    ) {
        queries.clear();
        if !SOUND_SQUARES.contains(&square) {
            return queries.extend(0..self.sizes.len());
        }
        let (per_product, per_size, base) = match self.metric {
            Metric::InnerProduct => (-1.0, -self.error * square.sqrt(), 0.0),
            Metric::Cosine => (-1.0 / square.sqrt(), 0.0, -self.error),
            _ => (-2.0, 1.0 - self.error, (1.0 - self.error) * square),
        };
        let each = || products[row * self.width..].iter().zip(&self.sizes).zip(ceilings);
        let passes = |((product, size), ceiling): ((&f32, &f32), &f32)| {
            per_product * product + (per_size * size + base) <= *ceiling
        };
        // Nearly always none does, which a loop without branches finds soonest.
        if each().fold(false, |any, query| any | passes(query)) {
            queries.extend(each().enumerate().filter(|(_, it)| passes(*it)).map(|(at, _)| at));
        }
    }
}

/// The floats in a vector, and the queries in a panel.
struct Shape;

impl WithSimd for Shape {
    type Output = (usize, usize);

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> (usize, usize) {
        let lanes = size_of::<S::f32s>() / size_of::<f32>();
        (lanes, lanes * if S::REGISTER_COUNT >= 32 { 4 } else { 2 })
    }
}

struct Multiply<'a> {
    screen: &'a Screen,
    rows: [&'a [f32]; ROWS],
    products: &'a mut [f32],
}

impl WithSimd for Multiply<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { screen: &Screen { ref panels, dimension, width, .. }, rows, products } = self;
        let (lanes, panel_width) = Shape.with_simd(simd);
        let products = S::as_mut_simd_f32s(products).0;
        for (number, panel) in panels.chunks(panel_width * dimension).enumerate() {
            let out = (&mut products[number * panel_width / lanes..], width / lanes);
            let panel = S::as_simd_f32s(panel).0;
            match panel.len() / dimension {
                1 => multiply_panel::<S, 1>(simd, rows, panel, out),
                2 => multiply_panel::<S, 2>(simd, rows, panel, out),
                3 => multiply_panel::<S, 3>(simd, rows, panel, out),
                _ => multiply_panel::<S, 4>(simd, rows, panel, out),
            }
        }
    }
}

/// Each row's products go to `out`, `stride` vectors after those of the row before.
#[inline(always)]
fn multiply_panel<S: Simd, const VECTORS: usize>(
    simd: S,
    mut rows: [&[f32]; ROWS],
    panel: &[S::f32s],
    (out, stride): (&mut [S::f32s], usize),
) {
    let panel = panel.as_chunks::<VECTORS>().0;
    // Equal lengths spare the loop its bounds checks.
    for row in &mut rows {
        *row = &row[..panel.len()];
    }
    let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
    for (at, queries) in panel.iter().enumerate() {
        for (sums, row) in sums.iter_mut().zip(&rows) {
            let value = simd.splat_f32s(row[at]);
            for (sum, queries) in sums.iter_mut().zip(queries) {
                *sum = simd.mul_add_e_f32s(value, *queries, *sum);
            }
        }
    }
    for (row, sums) in sums.iter().enumerate() {
        out[row * stride..][..VECTORS].copy_from_slice(sums);
    }
}
