//! The loop that every vector kernel shares: each input is read once, while all the sums stay in registers.
//!
//! It is `unsafe` for two reasons. The instructions may be missing, which callers rule out. And it uses raw pointers,
//! which stay in bounds because every slice's length is checked before the loop.
#![allow(unsafe_code)]

use super::factor::{Factor, InputTerm};

/// A register of field elements.
///
/// Every method requires a processor with the implementation's instructions. All are inlined into a function that
/// enables those, or they would compile to calls.
pub(super) trait Vector: Copy {
    const BYTES: usize;

    unsafe fn zero() -> Self;
    /// Also requires `BYTES` readable bytes, at any alignment.
    unsafe fn load(from: *const u8) -> Self;
    /// Also requires `BYTES` writable bytes, at any alignment.
    unsafe fn store(self, to: *mut u8);
    /// `self + input * factor`.
    unsafe fn add_product(self, input: Self, factor: &Factor) -> Self;
}

/// Fills the outputs as far as whole steps reach, and returns how far that is.
///
/// # Safety
///
/// The processor has `V`'s instructions.
#[inline(always)]
pub(super) unsafe fn combine<V: Vector>(terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> usize {
    // SAFETY: the caller's promise is passed on.
    unsafe {
        match outputs.len() {
            1 => pass::<V, 1, 4>(terms, outputs),
            2 => pass::<V, 2, 4>(terms, outputs),
            3 => pass::<V, 3, 2>(terms, outputs),
            4 => pass::<V, 4, 2>(terms, outputs),
            5 => pass::<V, 5, 2>(terms, outputs),
            6 => pass::<V, 6, 2>(terms, outputs),
            7 => pass::<V, 7, 2>(terms, outputs),
            8 => pass::<V, 8, 2>(terms, outputs),
            _ => 0,
        }
    }
}

/// A step is `W` vectors wide, so that each coefficient is fetched less often.
#[inline(always)]
unsafe fn pass<V: Vector, const N: usize, const W: usize>(terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> usize {
    let step = W * V::BYTES;
    let length = outputs[0].len() / step * step;
    assert!(terms.iter().all(|term| term.bytes.len() >= length && term.factors.len() >= N));
    let outputs: [*mut u8; N] = std::array::from_fn(|index| outputs[index][..length].as_mut_ptr());

    for offset in (0..length).step_by(step) {
        // SAFETY: the caller vouches for the instructions. `offset + step <= length`, and as checked above every input
        // and output has `length` bytes and every term `N` factors. Outputs are `&mut`, so they overlap nothing.
        unsafe {
            let mut sums = [[V::zero(); W]; N];
            for term in terms {
                for lane in 0..W {
                    let input = V::load(term.bytes.as_ptr().add(offset + lane * V::BYTES));
                    for (sum, factor) in sums.iter_mut().zip(term.factors.get_unchecked(..N)) {
                        sum[lane] = sum[lane].add_product(input, factor);
                    }
                }
            }
            for (sum, output) in sums.iter().zip(&outputs) {
                for (lane, sum) in sum.iter().enumerate() {
                    sum.store(output.add(offset + lane * V::BYTES));
                }
            }
        }
    }
    length
}
