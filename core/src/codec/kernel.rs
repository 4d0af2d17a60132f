//! The choice of a kernel, made at run time, so that one binary suits every processor.

use std::fmt;

use reed_solomon_erasure::galois_8::mul_slice_xor;

use super::factor::InputTerm;

/// The most outputs that one pass over the inputs makes. More would not fit in registers.
pub(super) const OUTPUTS_PER_PASS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    GfniAvx512,
    GfniAvx2,
    Avx2,
    Neon,
    /// The crate's table look-up, a byte at a time.
    Portable,
}

impl Kernel {
    /// Fastest first.
    pub const ALL: [Self; 5] = [Self::GfniAvx512, Self::GfniAvx2, Self::Avx2, Self::Neon, Self::Portable];

    pub fn fastest() -> Self {
        Self::ALL.into_iter().find(|kernel| kernel.is_supported()).unwrap_or(Self::Portable)
    }

    pub fn is_supported(self) -> bool {
        self == Self::Portable || self.vectorised(&[], &mut []).is_some()
    }

    /// Sets each output to the sum of the terms' products. All slices have one length.
    pub(super) fn combine(self, terms: &[InputTerm], outputs: &mut [&mut [u8]]) {
        let done = self.vectorised(terms, outputs).unwrap_or(0);
        for (index, output) in outputs.iter_mut().enumerate() {
            let rest = &mut output[done..];
            rest.fill(0);
            for term in terms {
                mul_slice_xor(term.factors[index].scalar, &term.bytes[done..], rest);
            }
        }
    }

    /// Does as many leading bytes as fill whole vectors, and says how many; `None` without the instructions.
    fn vectorised(self, terms: &[InputTerm], outputs: &mut [&mut [u8]]) -> Option<usize> {
        match (self, terms, outputs) {
            #[cfg(target_arch = "x86_64")]
            (Self::GfniAvx512, terms, outputs) => super::x86::gfni_avx512(terms, outputs),
            #[cfg(target_arch = "x86_64")]
            (Self::GfniAvx2, terms, outputs) => super::x86::gfni_avx2(terms, outputs),
            #[cfg(target_arch = "x86_64")]
            (Self::Avx2, terms, outputs) => super::x86::avx2(terms, outputs),
            #[cfg(target_arch = "aarch64")]
            (Self::Neon, terms, outputs) => super::neon::neon(terms, outputs),
            _ => None,
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::GfniAvx512 => "GFNI with AVX-512",
            Self::GfniAvx2 => "GFNI with AVX2",
            Self::Avx2 => "AVX2",
            Self::Neon => "NEON",
            Self::Portable => "portable",
        })
    }
}
