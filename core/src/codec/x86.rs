//! The x86-64 kernels.
//!
//! The vector types are private, and each is used only behind the run-time test for its instructions that `kernel!`
//! writes from the same list that enables them.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)]

use std::arch::x86_64::*;

use super::factor::{Factor, InputTerm};
use super::vector::{self, Vector};

macro_rules! kernel {
    ($name:ident, $vector:ty, $($feature:tt),+) => {
        pub(super) fn $name(terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> Option<usize> {
            $(#[target_feature(enable = $feature)])+
            unsafe fn enabled(terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> usize {
                vector::combine::<$vector>(terms, outputs)
            }
            if !($(is_x86_feature_detected!($feature))&&+) {
                return None;
            }
            // SAFETY: the processor has just been found to have the instructions.
            Some(unsafe { enabled(terms, outputs) })
        }
    };
}

kernel!(gfni_avx512, Affine512, "gfni", "avx512f", "avx512bw");
kernel!(gfni_avx2, Wide256<true>, "gfni", "avx2");
kernel!(avx2, Wide256<false>, "avx2");

#[derive(Clone, Copy)]
struct Affine512(__m512i);

impl Vector for Affine512 {
    const BYTES: usize = 64;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm512_setzero_si512())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm512_loadu_si512(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm512_storeu_si512(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn add_product(self, input: Self, factor: &Factor) -> Self {
        let product = _mm512_gf2p8affine_epi64_epi8::<0>(input.0, _mm512_set1_epi64(factor.matrix.cast_signed()));
        Self(_mm512_xor_si512(self.0, product))
    }
}

#[derive(Clone, Copy)]
struct Wide256<const GFNI: bool>(__m256i);

impl<const GFNI: bool> Vector for Wide256<GFNI> {
    const BYTES: usize = 32;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm256_setzero_si256())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm256_loadu_si256(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm256_storeu_si256(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn add_product(self, input: Self, factor: &Factor) -> Self {
        let product = if GFNI {
            _mm256_gf2p8affine_epi64_epi8::<0>(input.0, _mm256_set1_epi64x(factor.matrix.cast_signed()))
        } else {
            _mm256_xor_si256(look_up(&factor.low, input.0), look_up(&factor.high, _mm256_srli_epi64::<4>(input.0)))
        };
        Self(_mm256_xor_si256(self.0, product))
    }
}

/// The entry of `table` for the low nibble of each byte.
#[inline(always)]
unsafe fn look_up(table: &[u8; 16], bytes: __m256i) -> __m256i {
    let table = _mm256_broadcastsi128_si256(_mm_loadu_si128(table.as_ptr().cast()));
    _mm256_shuffle_epi8(table, _mm256_and_si256(bytes, _mm256_set1_epi8(0x0f)))
}
