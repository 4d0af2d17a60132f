//! Applying coefficients to members of unequal length.

use super::factor::{Factor, InputTerm};
use super::kernel::{Kernel, OUTPUTS_PER_PASS};

/// How to make some members of a stripe from others. It applies to any range of bytes, the same in each member.
#[derive(Clone, Debug)]
pub struct Recipe {
    kernel: Kernel,
    targets: usize,
    /// By source, then by target.
    factors: Vec<Vec<Factor>>,
}

impl Recipe {
    pub(super) fn new(
        kernel: Kernel,
        sources: usize,
        targets: usize,
        coefficient: impl Fn(usize, usize) -> u8,
    ) -> Self {
        let row = |source| (0..targets).map(|target| Factor::new(coefficient(source, target))).collect();
        Self { kernel, targets, factors: (0..sources).map(row).collect() }
    }

    /// Overwrites `outputs`, one for each target, from `inputs`, one for each source.
    ///
    /// An input shorter than the outputs counts as padded with zeros, and the excess of a longer one is ignored.
    ///
    /// # Panics
    ///
    /// If there are not as many inputs as sources and as many outputs as targets, or the outputs differ in length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.factors.len(), "one input for each source");
        assert_eq!(outputs.len(), self.targets, "one output for each target");
        let length = outputs.first().map_or(0, |output| output.len());
        assert!(outputs.iter().all(|output| output.len() == length), "outputs of one length");

        // Zeros add nothing to a sum, so the padding is never made: an input just drops out where it ends.
        let mut start = 0;
        while start < length {
            let end = inputs.iter().map(|input| input.len()).filter(|end| *end > start).fold(length, usize::min);
            for (pass, outputs) in outputs.chunks_mut(OUTPUTS_PER_PASS).enumerate() {
                let terms = inputs.iter().zip(&self.factors).filter_map(|(input, factors)| {
                    Some(InputTerm { bytes: input.get(start..end)?, factors: &factors[pass * OUTPUTS_PER_PASS..] })
                });
                let mut spans: Vec<_> = outputs.iter_mut().map(|output| &mut output[start..end]).collect();
                self.kernel.combine(&terms.collect::<Vec<_>>(), &mut spans);
            }
            start = end;
        }
    }
}
