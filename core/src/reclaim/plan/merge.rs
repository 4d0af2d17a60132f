//! One rewrite: the stripes that it reads, the stripe that it makes, and whether that pays.

use std::collections::BTreeMap;

use super::candidate::Candidate;
use super::worth::{StripeBytes, Worth};
use crate::catalogue::{Fill, Piece};
use crate::id::{NodeId, SegmentId};
use crate::page::PAGE_BYTES;
use crate::placement::is_apart;
use crate::pool::PoolMap;

/// The most segments in one merge, which keeps its relocation records within one transaction.
const MAX_SEGMENTS: usize = 2048;
/// The most ranges in those records, for the same reason.
pub const MAX_RANGES: usize = 64 << 10;

/// Stripes that become one. Live bytes stay on their node, so that records stay together, unless the merge is
/// evened out.
#[derive(Clone, Debug)]
pub struct Merge {
    pub sources: Vec<Candidate>,
    /// The holder of each parity.
    pub parity: Vec<NodeId>,
    /// The length of the new segment on each node.
    pub(super) live: BTreeMap<NodeId, u64>,
    /// The node that each segment goes to, if the merge is evened out.
    pub(super) destinations: BTreeMap<SegmentId, NodeId>,
    pub(super) worth: Worth,
    /// The size of the sources' files.
    pub(super) stored: StripeBytes,
    /// How many segments the sources have, with those that have been relocated into them.
    pub(super) segments: usize,
    /// How many ranges the sources' relocation records have.
    pub(super) ranges: usize,
}

impl Merge {
    pub(super) fn empty(parity: &[Piece], worth: Worth) -> Self {
        Self {
            sources: Vec::new(),
            parity: parity.iter().filter_map(|piece| piece.holder).collect(),
            live: BTreeMap::new(),
            destinations: BTreeMap::new(),
            worth,
            stored: StripeBytes::default(),
            segments: 0,
            ranges: 0,
        }
    }

    /// This merge's totals with `candidate` added where it lies, and no sources.
    pub(super) fn with(&self, candidate: &Candidate) -> Self {
        let mut live = self.live.clone();
        for (piece, &bytes) in candidate.row.record.pieces.iter().zip(&candidate.live) {
            if bytes > 0
                && let Some(holder) = piece.holder
            {
                *live.entry(holder).or_default() += bytes;
            }
        }
        let added = candidate.stored();
        Self {
            sources: Vec::new(),
            parity: self.parity.clone(),
            live,
            destinations: BTreeMap::new(),
            worth: self.worth,
            stored: StripeBytes { total: self.stored.total + added.total, parity: self.stored.parity + added.parity },
            segments: self.segments + candidate.guests + candidate.row.record.pieces.len(),
            ranges: self.ranges + candidate.ranges,
        }
    }

    /// The node that is to hold the live bytes of `segment`, which lie on `holder`.
    pub fn destination(&self, segment: SegmentId, holder: NodeId) -> NodeId {
        self.destinations.get(&segment).copied().unwrap_or(holder)
    }

    /// The length of the new stripe's longest data segment, and so of its parity.
    pub(super) fn longest(&self) -> u64 {
        self.live.values().copied().max().unwrap_or(0)
    }

    pub(super) fn new_files(&self) -> Fill {
        let mut files = Fill::default();
        for (&node, &len) in &self.live {
            files.add_piece(node, len);
        }
        for &node in &self.parity {
            files.add_piece(node, self.longest());
        }
        files
    }

    /// Whether the new stripe is no wider than the code, and its nodes lie in distinct failure domains.
    pub(super) fn is_apart(&self, map: &PoolMap) -> bool {
        let nodes = Vec::from_iter(self.live.keys().chain(&self.parity).copied());
        let apart =
            |index: usize| map.member(nodes[index]).is_some_and(|member| is_apart(map, member, &nodes[..index]));
        self.live.len() <= map.redundancy.data && (0..nodes.len()).all(apart)
    }

    pub(super) fn fits(&self, map: &PoolMap, longest_piece: u64) -> bool {
        self.longest() <= longest_piece
            && self.segments <= MAX_SEGMENTS
            && self.ranges <= MAX_RANGES
            && self.is_apart(map)
    }

    /// The bytes that the merge frees; `None` if it is not worth the work.
    pub(super) fn saving(&self) -> Option<u64> {
        let data: u64 = self.live.values().map(|len| len + PAGE_BYTES as u64).sum();
        let parity = self.parity.len() as u64 * (self.longest() + PAGE_BYTES as u64);
        let needed = StripeBytes { total: data + parity, parity };
        self.worth.is_met(self.stored, needed).then(|| self.stored.total - needed.total)
    }

    /// Whether the merge makes a sound stripe, and is worth it, now that the `live` bytes on each node are known.
    pub fn still_pays(&self, map: &PoolMap, live: &BTreeMap<NodeId, u64>) -> bool {
        let known = Self { live: live.clone(), ..self.clone() };
        known.is_apart(map) && known.saving().is_some()
    }

    pub fn segments(&self) -> usize {
        self.segments
    }
}
