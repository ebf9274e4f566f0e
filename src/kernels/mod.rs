//! The innermost loops that several layers share, shaped for the processor.

mod extremes;
pub(crate) mod json;

use arrow::buffer::{BooleanBuffer, Buffer};

pub(crate) use extremes::{extremes, text_extremes};

/// Runs `work` compiled for the vector instructions that the processor has, which a portable build
/// cannot assume. That reaches only code inlined into it, so mark the closure `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorized<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

const CACHE_LINE_BYTES: usize = 64;
/// Past so many bytes on end, the processor reads ahead by itself.
const MOST_PREFETCHED_BYTES: usize = 512;

/// Brings values into the cache, by reading one from each line.
#[inline(always)]
pub(crate) fn touch<T: Copy>(values: &[T]) {
    for value in values.iter().step_by(CACHE_LINE_BYTES / size_of::<T>()) {
        std::hint::black_box(*value);
    }
}

/// As [`touch`], for a few bytes. Where the processor allows, other work goes on while they come.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8]) {
    let bytes = &bytes[..bytes.len().min(MOST_PREFETCHED_BYTES)];
    for byte in bytes.iter().step_by(CACHE_LINE_BYTES).chain(bytes.last()) {
        #[cfg(target_arch = "x86_64")]
        if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
            sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(std::ptr::from_ref(byte).cast());
            continue;
        }
        std::hint::black_box(*byte);
    }
}

/// Whether no value is less than the one before.
pub(crate) fn is_ascending(values: &[i64]) -> bool {
    const BLOCK: usize = 256;
    let later = values.get(1..).unwrap_or_default();
    vectorized(
        #[inline(always)]
        || {
            for (before, after) in values.chunks(BLOCK).zip(later.chunks(BLOCK)) {
                if before.iter().zip(after).fold(false, |falls, (a, b)| falls | (a > b)) {
                    return false;
                }
            }
            true
        },
    )
}

/// A bit for each value.
pub(crate) fn pack<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    let (groups, rest) = values.as_chunks::<64>();
    let mut words = vec![0; groups.len() + 1];
    vectorized(
        #[inline(always)]
        || {
            for (word, group) in words.iter_mut().zip(groups) {
                *word = pack_word(group, &test);
            }
        },
    );
    words[groups.len()] = pack_word(rest, &test);
    BooleanBuffer::new(Buffer::from_vec(words), 0, values.len())
}

/// Tests up to 64 values into a byte each, which vectorises, then gathers the bytes' low bits.
#[inline(always)]
fn pack_word<T: Copy>(values: &[T], test: &impl Fn(T) -> bool) -> u64 {
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut answers = [0; 64];
    for (answer, value) in answers.iter_mut().zip(values) {
        *answer = u8::from(test(*value));
    }
    let mut word = [0; 8];
    for (byte, eight) in word.iter_mut().zip(answers.as_chunks::<8>().0) {
        *byte = (u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56) as u8;
    }
    u64::from_ne_bytes(word)
}

/// Cells up to this long are copied as a block of this size.
pub(crate) const SHORT_CELL_BYTES: usize = 64;

/// Appends the first `length` bytes of `source`. Copying a fixed block and cutting it back takes a few
/// instructions, where a copy of any length is a call; it needs that much spare capacity to pay.
#[inline]
pub(crate) fn append_cell(out: &mut Vec<u8>, source: &[u8], length: usize) {
    match source.first_chunk::<SHORT_CELL_BYTES>() {
        Some(block) if length <= SHORT_CELL_BYTES => {
            let end = out.len() + length;
            out.extend_from_slice(block);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&source[..length]),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_fall_is_seen_at_every_position() {
        let level = vec![7; 600];
        assert!([0, 1, 600].into_iter().all(|length| super::is_ascending(&level[..length])));
        for at in 1..level.len() {
            let mut values = level.clone();
            values[at..].fill(6);
            assert!(!super::is_ascending(&values), "{at}");
        }
    }
}
