//! A coefficient, in each of the forms that the kernels multiply by. All are derived from the crate's own product.

use std::array;

use reed_solomon_erasure::galois_8::mul;

#[derive(Clone, Debug)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code, reason = "each architecture reads only its own forms"))]
pub(super) struct Factor {
    /// The products with every low nibble, and with every high nibble, for a byte shuffle to look up.
    pub low: [u8; 16],
    pub high: [u8; 16],
    /// The product as an 8 by 8 matrix of bits, for GFNI. Its own multiply instruction is for another polynomial.
    pub matrix: u64,
    pub scalar: u8,
}

impl Factor {
    pub fn new(scalar: u8) -> Self {
        // Row `bit` marks the input bits that flip that bit of the product. GFNI keeps row 0 in the top byte.
        let row = |bit| (0..8).map(|input| ((mul(scalar, 1 << input) >> bit) & 1) << input).sum();
        Self {
            low: array::from_fn(|nibble| mul(scalar, nibble as u8)),
            high: array::from_fn(|nibble| mul(scalar, (nibble as u8) << 4)),
            matrix: u64::from_be_bytes(array::from_fn(row)),
            scalar,
        }
    }
}

/// One input, and its coefficient in each output.
pub(super) struct InputTerm<'a> {
    pub bytes: &'a [u8],
    pub factors: &'a [Factor],
}
