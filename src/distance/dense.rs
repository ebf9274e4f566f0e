//! L2, inner product and cosine on float, float16, bfloat16 and int8 vectors.
//!
//! Everything between the dispatch and the arithmetic is inlined, because only code inside the
//! dispatched function is compiled for the instructions that were detected.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{ArrowPrimitiveType, Float16Type, Float32Type, Int8Type, UInt16Type};
use pulp::{Simd, WithSimd};

use super::screen::{ROWS, Screen};
use super::{Metric, Scan};
use crate::kernels::touch;

/// Below this, squares that underflowed may have been a noticeable part of a squared length.
const LEAST_SOUND_SQUARE: f32 = 1e-25;
const SHORT_GAP_BYTES: usize = 2048;

#[derive(Debug)]
pub(super) struct Queries {
    /// One query after another; for cosine, each scaled to length 1.
    values: Vec<f32>,
    dimension: usize,
    metric: Metric,
    screen: Option<Screen>,
}

impl Queries {
    pub fn new(queries: &[&[f32]], dimension: usize, metric: Metric) -> Self {
        let mut values = queries.concat();
        if metric == Metric::Cosine {
            for query in values.chunks_exact_mut(dimension) {
                let length = wide_dot(query, query).sqrt().max(f64::MIN_POSITIVE);
                query.iter_mut().for_each(|value| *value = (f64::from(*value) / length) as f32);
            }
        }
        let squares = values.chunks_exact(dimension).map(|query| wide_dot(query, query) as f32);
        let screen = Screen::new(&values, &Vec::from_iter(squares), dimension, metric);
        Self { values, dimension, metric, screen }
    }

    /// `None` if the column is not of the field's type.
    pub fn scan(&self, column: &dyn Array, mut scan: Scan<'_>) -> Option<()> {
        let column = column.as_fixed_size_list_opt()?;
        if column.value_length() as usize != self.dimension {
            return None;
        }
        let elements = column.values();
        (self.scan_as::<Float32Type>(elements, &mut scan))
            .or_else(|| self.scan_as::<Float16Type>(elements, &mut scan))
            .or_else(|| self.scan_as::<UInt16Type>(elements, &mut scan))
            .or_else(|| self.scan_as::<Int8Type>(elements, &mut scan))
    }

    fn scan_as<T: Element>(&self, elements: &dyn Array, scan: &mut Scan<'_>) -> Option<()> {
        let elements = elements.as_primitive_opt::<T>()?.values();
        pulp::Arch::new().dispatch(Kernel::<T> { queries: self, elements, scan })
    }
}

/// A type that vectors are stored in.
trait Element: ArrowPrimitiveType {
    /// The vector as floats, in `scratch` if it has to be converted.
    fn widen<'a>(vector: &'a [Self::Native], scratch: &'a mut [f32]) -> &'a [f32];
}

impl Element for Float32Type {
    #[inline(always)]
    fn widen<'a>(vector: &'a [f32], _: &'a mut [f32]) -> &'a [f32] {
        vector
    }
}

impl Element for Float16Type {
    #[inline(always)]
    fn widen<'a>(vector: &'a [half::f16], scratch: &'a mut [f32]) -> &'a [f32] {
        for (wide, value) in scratch.iter_mut().zip(vector) {
            *wide = widen_half(value.to_bits());
        }
        scratch
    }
}

/// Has no branches, so that it vectorises inside the kernel, which `half`'s conversions cannot.
#[inline(always)]
pub(super) fn widen_half(bits: u16) -> f32 {
    const SUBNORMAL_UNIT: f32 = 1.0 / (1 << 24) as f32;
    let (sign, magnitude) = (u32::from(bits & 0x8000) << 16, u32::from(bits & 0x7FFF));
    let exponent_shift = if magnitude >= 0x7C00 { 255 - 31 } else { 127 - 15 };
    let normal = (magnitude << 13) + (exponent_shift << 23);
    let subnormal = (magnitude as f32 * SUBNORMAL_UNIT).to_bits();
    f32::from_bits(sign | if magnitude < 0x400 { subnormal } else { normal })
}

/// A bfloat16 is the upper half of a float.
impl Element for UInt16Type {
    #[inline(always)]
    fn widen<'a>(vector: &'a [u16], scratch: &'a mut [f32]) -> &'a [f32] {
        for (wide, bits) in scratch.iter_mut().zip(vector) {
            *wide = f32::from_bits(u32::from(*bits) << 16);
        }
        scratch
    }
}

impl Element for Int8Type {
    #[inline(always)]
    fn widen<'a>(vector: &'a [i8], scratch: &'a mut [f32]) -> &'a [f32] {
        for (wide, value) in scratch.iter_mut().zip(vector) {
            *wide = f32::from(*value);
        }
        scratch
    }
}

struct Kernel<'a, 'b, T: Element> {
    queries: &'a Queries,
    elements: &'a [T::Native],
    scan: &'a mut Scan<'b>,
}

impl<T: Element> WithSimd for Kernel<'_, '_, T> {
    type Output = Option<()>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Option<()> {
        match &self.queries.screen {
            Some(screen) => self.score_screened(simd, screen),
            None => self.score_all(simd),
        }
    }
}

impl<T: Element> Kernel<'_, '_, T> {
    #[inline(always)]
    fn score_all<S: Simd>(self, simd: S) -> Option<()> {
        let Self { queries: &Queries { ref values, dimension, metric, .. }, elements, scan } = self;
        let mut scratch = vec![0.0; dimension];
        let queries: Vec<_> = values.chunks_exact(dimension).collect();
        let mut next_row = 0;
        for row in scan.rows.set_indices() {
            read_through(elements.get(next_row * dimension..row * dimension)?);
            next_row = row + 1;
            let stored = T::widen(elements.get(row * dimension..)?.get(..dimension)?, &mut scratch);
            let square =
                if metric == Metric::Cosine { sum::<S, false>(simd, stored, stored) } else { 0.0 };
            for (position, query) in queries.iter().enumerate() {
                scan.offer(position, row, distance(simd, metric, stored, square, query));
            }
        }
        Some(())
    }

    #[inline(always)]
    fn score_screened<S: Simd>(self, simd: S, screen: &Screen) -> Option<()> {
        let Self { queries: &Queries { ref values, dimension, metric, .. }, elements, scan } = self;
        let (mut scratch, mut products) = (vec![0.0; ROWS * dimension], screen.products());
        let (mut ceilings, mut passing) = (scan.top.ceilings(), Vec::new());
        for rows in Vec::from_iter(scan.rows.set_indices()).chunks(ROWS) {
            let mut vectors = [&values[..dimension]; ROWS];
            let room = vectors.iter_mut().zip(scratch.chunks_exact_mut(dimension));
            for ((vector, scratch), row) in room.zip(rows) {
                *vector = T::widen(elements.get(row * dimension..)?.get(..dimension)?, scratch);
            }
            screen.multiply(vectors, &mut products);
            for (at, (&row, stored)) in rows.iter().zip(vectors).enumerate() {
                let square = sum::<S, false>(simd, stored, stored);
                screen.passing((&products, at), square, &ceilings, &mut passing);
                for &position in &passing {
                    let query = &values[position * dimension..][..dimension];
                    scan.offer(position, row, distance(simd, metric, stored, square, query));
                    ceilings[position] = scan.top.ceiling(position);
                }
            }
        }
        Some(())
    }
}

/// For cosine, `square` is the squared length of `stored`.
#[inline(always)]
fn distance<S: Simd>(simd: S, metric: Metric, stored: &[f32], square: f32, query: &[f32]) -> f32 {
    match metric {
        Metric::InnerProduct => inner_product(simd, stored, query),
        Metric::Cosine => cosine(simd, stored, square, query),
        _ => sum::<S, true>(simd, stored, query),
    }
}

/// Touches each cache line of a short run of skipped rows. Jumping over it would stop the
/// processor's read-ahead, which costs more than the reading.
#[inline(always)]
fn read_through<T: Copy>(skipped: &[T]) {
    if (1..=SHORT_GAP_BYTES).contains(&size_of_val(skipped)) {
        touch(skipped);
    }
}

#[inline(always)]
fn inner_product<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    let product = sum::<S, false>(simd, a, b);
    // Terms that overflow a float may still cancel.
    if product.is_finite() { product } else { wide_dot(a, b) as f32 }
}

/// `square` is the squared length of `stored`, and `unit` has length 1 or 0.
#[inline(always)]
fn cosine<S: Simd>(simd: S, stored: &[f32], square: f32, unit: &[f32]) -> f32 {
    let cosine = if (LEAST_SOUND_SQUARE..=f32::MAX).contains(&square) {
        sum::<S, false>(simd, stored, unit) / square.sqrt()
    } else {
        (wide_dot(stored, unit) / wide_dot(stored, stored).sqrt().max(f64::MIN_POSITIVE)) as f32
    };
    cosine.clamp(-1.0, 1.0)
}

#[cold]
fn wide_dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(a, b)| f64::from(*a) * f64::from(*b)).sum()
}

/// The sum of the squared differences if `L2`, or else of the products.
#[inline(always)]
fn sum<S: Simd, const L2: bool>(simd: S, a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_tail), (b, b_tail)) = (S::as_simd_f32s(a), S::as_simd_f32s(b));
    let ((a_fours, a_rest), (b_fours, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    // Four sums, so that an addition need not wait for the one before.
    let mut sums = [simd.splat_f32s(0.0); 4];
    for (a, b) in a_fours.iter().zip(b_fours) {
        for lane in 0..4 {
            sums[lane] = add_term::<S, L2>(simd, sums[lane], a[lane], b[lane]);
        }
    }
    let mut total = simd.add_f32s(simd.add_f32s(sums[0], sums[1]), simd.add_f32s(sums[2], sums[3]));
    for (a, b) in a_rest.iter().zip(b_rest) {
        total = add_term::<S, L2>(simd, total, *a, *b);
    }
    if !a_tail.is_empty() {
        let (a, b) = (simd.partial_load_f32s(a_tail), simd.partial_load_f32s(b_tail));
        total = add_term::<S, L2>(simd, total, a, b);
    }
    simd.reduce_sum_f32s(total)
}

#[inline(always)]
fn add_term<S: Simd, const L2: bool>(simd: S, sum: S::f32s, a: S::f32s, b: S::f32s) -> S::f32s {
    if L2 {
        let difference = simd.sub_f32s(a, b);
        simd.mul_add_e_f32s(difference, difference, sum)
    } else {
        simd.mul_add_e_f32s(a, b, sum)
    }
}
