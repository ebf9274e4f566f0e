//! Groups of 32 numbers, each in the same number of bits, lowest bit first.

pub const GROUP: usize = 32;
pub type Group = [u64; GROUP];

/// The widest group, and room for a 16-byte access at its last byte.
const WINDOW: usize = GROUP * 8 + 16;

/// A function for each width from 1 to 64. With the width a constant, so is every shift and offset.
macro_rules! for_each_width {
    ($function:ident) => {
        for_each_width!($function: 0 8 16 24 32 40 48 56)
    };
    ($function:ident: $($base:literal)+) => {
        [$(
            $function::<{ $base + 1 }>, $function::<{ $base + 2 }>, $function::<{ $base + 3 }>,
            $function::<{ $base + 4 }>, $function::<{ $base + 5 }>, $function::<{ $base + 6 }>,
            $function::<{ $base + 7 }>, $function::<{ $base + 8 }>,
        )+]
    };
}

const PACKERS: [fn(&Group, &mut Vec<u8>); 64] = for_each_width!(pack_as);
const UNPACKERS: [fn(&[u8; WINDOW]) -> Group; 64] = for_each_width!(unpack_as);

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
    if width > 0 {
        PACKERS[width - 1](values, out);
    }
}

fn pack_as<const WIDTH: usize>(values: &Group, out: &mut Vec<u8>) {
    // Eight values fill whole bytes, and are few enough for the compiler to unroll.
    for eight in values.as_chunks::<8>().0 {
        let mut words = [0; 9];
        for (index, &value) in eight.iter().enumerate() {
            let (word, shift) = (index * WIDTH / 64, index * WIDTH % 64);
            words[word] |= value << shift;
            words[word + 1] |= value.unbounded_shr(64 - shift as u32);
        }
        out.extend_from_slice(&words.map(u64::to_le_bytes).as_flattened()[..WIDTH]);
    }
}

/// The group at the start of `bytes`, which count as zero past their end. `width` is at most 64.
#[inline]
pub fn unpack(bytes: &[u8], width: usize) -> Group {
    if width == 0 {
        return [0; GROUP];
    }
    if let Some(window) = bytes.first_chunk() {
        return UNPACKERS[width - 1](window);
    }
    let mut window = [0; WINDOW];
    window[..bytes.len()].copy_from_slice(bytes);
    UNPACKERS[width - 1](&window)
}

fn unpack_as<const WIDTH: usize>(window: &[u8; WINDOW]) -> Group {
    std::array::from_fn(|index| {
        let (byte, shift) = (index * WIDTH / 8, index * WIDTH % 8);
        let word = window[byte..].first_chunk().map_or(0, |word| u128::from_le_bytes(*word));
        (word >> shift) as u64 & (u64::MAX >> (64 - WIDTH))
    })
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
