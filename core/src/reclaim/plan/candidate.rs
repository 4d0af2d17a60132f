//! A stripe that compaction might rewrite.

use super::worth::StripeBytes;
use crate::catalogue::{Piece, Stripe, Versioned};
use crate::id::{NodeId, SegmentId};
use crate::page::PAGE_BYTES;

/// A segment whose bytes lie in one of a stripe's data segments: that segment itself, or one that has been relocated
/// into it.
#[derive(Clone, Copy, Debug)]
pub struct Resident {
    pub segment: SegmentId,
    pub holder: NodeId,
    pub live_bytes: u64,
}

/// A stripe, and what is alive in it.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub row: Versioned<Stripe>,
    /// The live bytes in each data segment.
    pub live: Vec<u64>,
    pub residents: Vec<Resident>,
    /// How many segments have been relocated into the stripe.
    pub guests: usize,
    /// How many ranges the relocation records of those segments have.
    pub ranges: usize,
}

impl Candidate {
    /// The bytes of its data segments that no row names.
    pub(super) fn dead_bytes(&self) -> u64 {
        let data = self.row.record.pieces.iter().zip(&self.live);
        data.map(|(piece, &live)| piece.seal.len.saturating_sub(live)).sum()
    }

    /// The size of the stripe's files, each with its header page.
    pub(super) fn stored(&self) -> StripeBytes {
        let size = |pieces: &[Piece]| pieces.iter().map(|piece| piece.seal.len + PAGE_BYTES as u64).sum();
        StripeBytes { total: size(&self.row.record.pieces), parity: size(self.row.record.parity()) }
    }

    pub fn is_dead(&self) -> bool {
        self.live.iter().all(|&live| live == 0)
    }
}
