//! Finding new nodes for a stripe's pieces one at a time, while its other pieces stay where they are.
//!
//! The operator and the group coordinator both go through a stripe here, so that the operator wakes the nodes that the
//! group coordinator will want. Where this finds no node, [`rearrange`](super::rearrange()) may.

use super::role_at;
use crate::id::{GroupId, NodeId};
use crate::pool::{PoolMap, Role};

/// Where one piece of a stripe is to lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    /// The piece's index in the stripe.
    pub index: usize,
    pub node: NodeId,
}

/// What a new holder of one piece must be like.
pub(crate) struct HolderRequirements<'a> {
    /// The piece's index in the stripe.
    pub index: usize,
    pub role: Role,
    /// The nodes that keep a piece or have been chosen for one. The new holder must lie apart from all of them.
    pub taken: &'a [NodeId],
}

/// Offers each piece of a stripe to `choose`, which names its new holder, or `None` to leave it where it is.
///
/// The stripe is in the catalogue of `catalogue`. The first `data` of its `holders` have data, and the rest parity.
pub(crate) fn relocate_singly(
    map: &PoolMap,
    catalogue: GroupId,
    holders: &[Option<NodeId>],
    data: usize,
    mut choose: impl FnMut(HolderRequirements) -> Option<NodeId>,
) -> Vec<Target> {
    let nodes = holders.iter().flatten().copied();
    let group = map.group_holding(catalogue, nodes.clone());
    let mut taken = Vec::from_iter(nodes.filter(|&node| !map.is_vacated(node)));

    let mut targets = Vec::new();
    // Parity goes first, because it has fewer nodes to choose from.
    for index in (data..holders.len()).chain(0..data) {
        let role = role_at(group, data, index);
        if let Some(node) = choose(HolderRequirements { index, role, taken: &taken }) {
            taken.push(node);
            targets.push(Target { index, node });
        }
    }
    targets
}
