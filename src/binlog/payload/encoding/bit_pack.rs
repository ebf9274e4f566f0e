//! Groups of 32 numbers, each in the same number of bits, lowest bit first.

pub const GROUP: usize = 32;
pub type Group = [u64; GROUP];

/// The widest group, and room for a 16-byte access at its last byte. An index that is a `u8`
/// therefore needs no bounds check.
const WINDOW: usize = GROUP * 8 + 16;
/// The widest value that fits a `u64` at any offset within a byte.
const NARROW: usize = 56;

/// The bits that `value` needs.
pub fn width_of(value: u64) -> usize {
    (u64::BITS - value.leading_zeros()) as usize
}

/// The bytes that a group takes.
pub fn group_bytes(width: usize) -> usize {
    width * GROUP / 8
}

/// Appends a group. No value has more than `width` bits, and `width` is at most 64.
#[inline]
pub fn pack(values: &Group, width: usize, out: &mut Vec<u8>) {
    let mut window = [0; WINDOW];
    let (mut byte, mut filled) = (0_u8, 0);
    // The same steps in two sizes of accumulator: the narrow one is twice as fast.
    macro_rules! pack_with {
        ($accumulator:ty) => {{
            let mut pending: $accumulator = 0;
            for &value in values {
                pending |= <$accumulator>::from(value) << filled;
                filled += width;
                window[usize::from(byte)..][..size_of::<$accumulator>()]
                    .copy_from_slice(&pending.to_le_bytes());
                byte = byte.wrapping_add((filled / 8) as u8);
                pending >>= filled & !7;
                filled &= 7;
            }
        }};
    }
    match width {
        0 => return,
        1..=NARROW => pack_with!(u64),
        _ => pack_with!(u128),
    }
    out.extend_from_slice(&window[..group_bytes(width)]);
}

/// The group at the start of `bytes`, which count as zero past their end. `width` is at most 64.
#[inline]
pub fn unpack(bytes: &[u8], width: usize) -> Group {
    if let Some(window) = bytes.first_chunk() {
        return unpack_window(window, width);
    }
    let mut window = [0; WINDOW];
    window[..bytes.len()].copy_from_slice(bytes);
    unpack_window(&window, width)
}

#[inline]
fn unpack_window(window: &[u8; WINDOW], width: usize) -> Group {
    macro_rules! unpack_with {
        ($accumulator:ty) => {{
            let mask = u64::MAX >> (64 - width);
            std::array::from_fn(|index| {
                let bit = index * width;
                let bytes = window[usize::from((bit / 8) as u8)..].first_chunk();
                let word = bytes.map_or(0, |bytes| <$accumulator>::from_le_bytes(*bytes));
                (word >> (bit % 8)) as u64 & mask
            })
        }};
    }
    match width {
        0 => [0; GROUP],
        1..=NARROW => unpack_with!(u64),
        _ => unpack_with!(u128),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_the_parquet_specification_packs_as_it_says() {
        let mut packed = Vec::new();
        pack(&std::array::from_fn(|index| index as u64 % 8), 3, &mut packed);
        assert_eq!(packed, [0b1000_1000, 0b1100_0110, 0b1111_1010].repeat(4));
    }

    #[test]
    fn every_width_comes_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for width in 0..=64 {
            let largest = u64::MAX.unbounded_shr(64 - width as u32);
            let values = std::array::from_fn(|_| random.u64(..=largest));
            let mut packed = Vec::new();
            pack(&values, width, &mut packed);
            assert_eq!(packed.len(), group_bytes(width));
            assert_eq!(unpack(&packed, width), values, "width {width}");
            packed.extend([0xFF; WINDOW]);
            assert_eq!(unpack(&packed, width), values, "width {width}, followed by more");
        }
    }
}
