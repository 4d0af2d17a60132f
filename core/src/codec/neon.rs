//! The AArch64 kernel. Its vector type is private, and used only behind the run-time test for NEON.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)]

use std::arch::aarch64::*;

use super::factor::{Factor, InputTerm};
use super::vector::{self, Vector};

pub(super) fn neon(terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> Option<usize> {
    #[target_feature(enable = "neon")]
    unsafe fn enabled(terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> usize {
        vector::combine::<Neon>(terms, outputs)
    }
    if !std::arch::is_aarch64_feature_detected!("neon") {
        return None;
    }
    // SAFETY: the processor has just been found to have the instructions.
    Some(unsafe { enabled(terms, outputs) })
}

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Vector for Neon {
    const BYTES: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(vdupq_n_u8(0))
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(vld1q_u8(from))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        vst1q_u8(to, self.0);
    }

    #[inline(always)]
    unsafe fn add_product(self, input: Self, factor: &Factor) -> Self {
        let low = vqtbl1q_u8(vld1q_u8(factor.low.as_ptr()), vandq_u8(input.0, vdupq_n_u8(0x0f)));
        let high = vqtbl1q_u8(vld1q_u8(factor.high.as_ptr()), vshrq_n_u8::<4>(input.0));
        Self(veorq_u8(self.0, veorq_u8(low, high)))
    }
}
