//! Which nodes hold a checkpoint, and how its stream is cut into their fragments.
//!
//! The stream is cut into *slices*, so that it can be coded in bounded memory. Each slice is divided into equal
//! *shares*, one for each data fragment, from which the parity's shares are computed. A fragment is its header's page,
//! followed by its share of every slice.

use minicbor::{Decode, Encode};

use crate::id::{NodeId, ShardId};
use crate::page::{PAYLOAD_BYTES, padded};
use crate::placement::{placement_candidates, spread_over};
use crate::pool::{PoolMap, Redundancy};

/// The most that one slice of the stream adds to each fragment.
const MAX_SHARE_BYTES: u64 = 64 * PAYLOAD_BYTES as u64;

/// The erasure code of one checkpoint: its numbers of data fragments and of parity fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct FragmentCode {
    #[n(0)]
    pub data: usize,
    #[n(1)]
    pub parity: usize,
}

/// A part of the stream that is coded on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodedSlice {
    /// How many bytes of the stream the slice holds.
    pub stream_bytes: u64,
    /// Where its share lies in each fragment, counted from the end of the header's page.
    pub offset: u64,
    /// The length of that share, in whole pages. The stream is padded with zeros to fill the shares.
    pub share_bytes: u64,
}

impl FragmentCode {
    /// A shard is lost with all of its copies, so its checkpoint must tolerate the loss of that many nodes.
    pub fn widest(redundancy: Redundancy) -> Self {
        Self { data: redundancy.data, parity: redundancy.copies() }
    }

    pub fn fragments(self) -> usize {
        self.data + self.parity
    }

    /// How many bytes of the stream are in every slice but the last.
    pub fn full_slice_bytes(self) -> u64 {
        self.data as u64 * MAX_SHARE_BYTES
    }

    /// The slice with this `number`, which has `stream_bytes` of the stream.
    pub fn slice(self, number: u64, stream_bytes: u64) -> CodedSlice {
        let share_bytes = padded(stream_bytes.div_ceil(self.data as u64));
        CodedSlice { stream_bytes, offset: number * MAX_SHARE_BYTES, share_bytes }
    }

    /// All slices of a stream of this length.
    pub fn slices(self, stream_bytes: u64) -> impl Iterator<Item = CodedSlice> {
        let full_bytes = self.full_slice_bytes();
        (0..stream_bytes.div_ceil(full_bytes)).map(move |number| {
            let remaining_bytes = stream_bytes - number * full_bytes;
            self.slice(number, remaining_bytes.min(full_bytes))
        })
    }
}

/// Where the fragments of one checkpoint lie.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FragmentLayout {
    pub code: FragmentCode,
    /// The holder of each fragment.
    pub holders: Vec<NodeId>,
}

impl FragmentLayout {
    /// Spreads a checkpoint over awake nodes in distinct failure domains, apart from `avoid`. It takes data
    /// nodes first, and of those the ones outside the group of the shard's replicas. With too few nodes for the widest
    /// code it gives up data fragments before parity. `None` if it would tolerate fewer losses than the pool does.
    pub fn choose(map: &PoolMap, shard: ShardId, avoid: &[NodeId]) -> Option<Self> {
        let widest = FragmentCode::widest(map.redundancy);
        let replicas_group = map.member(map.replicas(shard)?.primary())?.role.group();
        let mut candidates = placement_candidates(map, &shard.0.to_be_bytes());
        candidates.retain(|member| !avoid.contains(&member.id));
        candidates.sort_by_key(|member| {
            let is_in_replicas_group = member.role.group() == replicas_group;
            // `false` sorts first.
            (!member.role.is_fundamental(), is_in_replicas_group)
        });
        let holders = spread_over(map, Vec::new(), candidates, widest.fragments());
        if holders.len() < map.redundancy.copies() {
            return None;
        }
        let parity = widest.parity.min(holders.len() - 1);
        let data = holders.len() - parity;
        Some(Self { code: FragmentCode { data, parity }, holders })
    }

    /// Whether a checkpoint with this layout still tolerates as many losses as one with the layout `new` would.
    pub fn is_as_safe_as(&self, new: &Self, map: &PoolMap) -> bool {
        let is_present =
            |&node: &NodeId| !map.is_vacated(node) && map.member(node).is_some_and(|member| !member.has_failed());
        self.code.parity >= new.code.parity && self.holders.iter().all(is_present)
    }
}
