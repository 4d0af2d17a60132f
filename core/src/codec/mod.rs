//! The erasure code: Reed-Solomon over GF(2^8), exactly as `reed-solomon-erasure` defines it.
//!
//! A stripe's members are numbered data first, then parity. Any `data` of them determine the rest, so encoding and
//! rebuilding are one operation: a [`Recipe`] makes some members from others. The crate supplies the coefficients,
//! and the fastest [`Kernel`] that the processor has multiplies by them. Every kernel gives the same bytes.

mod factor;
mod kernel;
#[cfg(target_arch = "aarch64")]
mod neon;
mod recipe;
mod signature;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::Arc;

use reed_solomon_erasure::galois_8::ReedSolomon;

pub use kernel::Kernel;
pub use recipe::Recipe;
pub use signature::Signer;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodecError {
    #[error("there is no {data}+{parity} code: it takes 1 to 255 data members, and at most 256 members in all")]
    Shape { data: usize, parity: usize },
    #[error("the code needs exactly {needed} sources, not {given}")]
    SourceCount { needed: usize, given: usize },
    #[error("member {0} is a source twice")]
    RepeatedSource(usize),
    #[error("there is no member {member} in a stripe of {members}")]
    NoSuchMember { member: usize, members: usize },
    #[error("this processor cannot run the {0} kernel")]
    Unsupported(Kernel),
}

/// A code of one shape. With one data member, every parity is a plain copy of it.
#[derive(Clone, Debug)]
pub struct Code {
    definition: Arc<ReedSolomon>,
    members: usize,
    kernel: Kernel,
}

impl Code {
    pub fn new(data: usize, parity: usize) -> Result<Self, CodecError> {
        let shape = CodecError::Shape { data, parity };
        let members = data.checked_add(parity).filter(|members| *members <= 256).ok_or(shape.clone())?;
        // The crate insists on a parity. A code without any never refers to the one that it is given here.
        let definition = ReedSolomon::new(data, parity.max(1)).map_err(|_| shape)?;
        Ok(Self { definition: Arc::new(definition), members, kernel: Kernel::fastest() })
    }

    /// The same code on a kernel of the caller's choice, for tests and measurements.
    pub fn with_kernel(self, kernel: Kernel) -> Result<Self, CodecError> {
        if kernel.is_supported() { Ok(Self { kernel, ..self }) } else { Err(CodecError::Unsupported(kernel)) }
    }

    /// How to make the members `targets` from the members `sources`, of which there are exactly `data`, in any order.
    pub fn recipe(&self, sources: &[usize], targets: &[usize]) -> Result<Recipe, CodecError> {
        let data = self.definition.data_shard_count();
        if sources.len() != data {
            return Err(CodecError::SourceCount { needed: data, given: sources.len() });
        }
        if let Some(&member) = sources.iter().chain(targets).find(|member| **member >= self.members) {
            return Err(CodecError::NoSuchMember { member, members: self.members });
        }

        // The code is linear. So if source `i` holds the `i`th unit vector, byte `i` of any member that is rebuilt
        // from the sources is the coefficient of source `i` in that member.
        let mut stripe = vec![None; self.definition.total_shard_count()];
        for (position, &member) in sources.iter().enumerate() {
            let unit: Vec<u8> = (0..data).map(|index| u8::from(index == position)).collect();
            if stripe[member].replace(unit).is_some() {
                return Err(CodecError::RepeatedSource(member));
            }
        }
        self.definition.reconstruct(&mut stripe).expect("`data` distinct members of one length are present");
        let stripe: Vec<Vec<u8>> = stripe.into_iter().flatten().collect();
        Ok(Recipe::new(self.kernel, data, targets.len(), |source, target| stripe[targets[target]][source]))
    }
}
