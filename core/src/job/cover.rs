//! Weighted set cover: where work that lies on several nodes runs, and who sends it the rest.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::id::NodeId;
use crate::meta::Route;
use crate::placement::write_leaders;
use crate::pool::PoolMap;

/// Only the nodes that keep the most are weighed as the home.
const MAX_CANDIDATES: usize = 64;

/// A node's blocks, one to a bit, and the cost of using it.
#[derive(Clone, Copy, Debug)]
pub struct SenderOffer {
    pub blocks: u64,
    pub cost: u32,
}

/// The indices of offers that together have every block that any has.
///
/// The greedy rule takes the offer with the least cost for each new block. It is run once from each offer
/// as the first pick, offers that later ones have made needless are dropped, and the cheapest result wins.
pub fn cover(offers: &[SenderOffer]) -> Vec<usize> {
    let cost = |chosen: &Vec<usize>| (chosen.iter().map(|&index| offers[index].cost).sum::<u32>(), chosen.len());
    (0..offers.len()).map(|first| greedy_cover(offers, first)).min_by_key(cost).unwrap_or_default()
}

/// The blocks that the offers with these indices have together.
fn union(offers: &[SenderOffer], indices: impl Iterator<Item = usize>) -> u64 {
    indices.fold(0, |blocks, index| blocks | offers[index].blocks)
}

/// The greedy rule's cover if `first` is its first pick, the cheapest offer first.
fn greedy_cover(offers: &[SenderOffer], first: usize) -> Vec<usize> {
    let all = union(offers, 0..offers.len());
    let mut chosen = vec![first];
    let mut missing = all & !offers[first].blocks;
    loop {
        let new_blocks = |index: usize| u64::from((offers[index].blocks & missing).count_ones());
        // In fixed point.
        let cost_per_block = |index: usize| (u64::from(offers[index].cost) << 16) / new_blocks(index);
        let useful = (0..offers.len()).filter(|&index| new_blocks(index) > 0);
        let Some(next) = useful.min_by_key(|&index| cost_per_block(index)) else { break };
        chosen.push(next);
        missing &= !offers[next].blocks;
    }

    chosen.sort_by_key(|&index| offers[index].cost);
    for at in (0..chosen.len()).rev() {
        let others = chosen.iter().copied().filter(|&other| other != chosen[at]);
        if union(offers, others) == all {
            chosen.remove(at);
        }
    }
    chosen
}

/// For each block, which of its `holders` should send it to a node that is at `distance` from each.
pub fn sources(holders: &[&[NodeId]], distance: impl Fn(NodeId) -> u32) -> Vec<Option<NodeId>> {
    holders.chunks(u64::BITS as usize).flat_map(|batch| sources_of_batch(batch, &distance)).collect()
}

/// [`sources`] for as many blocks as a [`SenderOffer`] has bits.
fn sources_of_batch(holders: &[&[NodeId]], distance: impl Fn(NodeId) -> u32) -> Vec<Option<NodeId>> {
    // Each node's offer has the same index as the node.
    let mut nodes = Vec::new();
    let mut offers = Vec::<SenderOffer>::new();
    for (block, &block_holders) in holders.iter().enumerate() {
        for &node in block_holders {
            match nodes.iter().position(|&known| known == node) {
                Some(index) => offers[index].blocks |= 1 << block,
                None => {
                    nodes.push(node);
                    offers.push(SenderOffer { blocks: 1 << block, cost: distance(node) });
                }
            }
        }
    }

    // A node's own blocks are free, even if a chosen sender has them too.
    let mut chosen = Vec::from_iter((0..offers.len()).filter(|&index| offers[index].cost == 0));
    chosen.extend(cover(&offers));
    let source_of = |block: usize| {
        let index = chosen.iter().find(|&&index| offers[index].blocks & (1 << block) != 0)?;
        Some(nodes[*index])
    };
    (0..holders.len()).map(source_of).collect()
}

/// A home for the slice of a tiny object, whose bytes are in the split's row and so beside no node. Keys spread evenly.
pub fn any_home(map: &PoolMap, key: &str) -> Option<NodeId> {
    write_leaders(map, Route::of(&[key.as_bytes()]).0).first().copied()
}

/// The node from which `pieces` cost least to read. Each has its size and its holders, the one that keeps
/// it for good first. Only nodes that `take_work` are chosen, unless there is none.
pub fn best_home(
    pieces: &[(u64, &[NodeId])],
    takes_work: impl Fn(NodeId) -> bool,
    distance: impl Fn(NodeId, NodeId) -> u32,
) -> Option<NodeId> {
    let mut bytes_by_holders = BTreeMap::<&[NodeId], u64>::new();
    let mut kept_bytes = BTreeMap::<NodeId, u64>::new();
    for &(bytes, holders) in pieces {
        *bytes_by_holders.entry(holders).or_default() += bytes;
        for (rank, &node) in holders.iter().enumerate() {
            let kept = kept_bytes.entry(node).or_default();
            if rank == 0 {
                *kept += bytes;
            }
        }
    }

    let holders = Vec::from_iter(bytes_by_holders.keys().copied());
    let cost_of_reading_at = |node: NodeId| {
        let senders = sources(&holders, |other| distance(node, other));
        let mut cost = 0;
        for (sender, bytes) in senders.into_iter().zip(bytes_by_holders.values()) {
            if let Some(sender) = sender {
                cost += bytes * u64::from(distance(node, sender));
            }
        }
        cost
    };

    // `false` sorts first, so a node that takes work beats any that does not.
    let mut candidates = Vec::from_iter(kept_bytes.keys().copied());
    candidates.sort_by_cached_key(|&node| (!takes_work(node), Reverse(kept_bytes[&node]), node));
    candidates.truncate(MAX_CANDIDATES);
    candidates.into_iter().min_by_key(|&node| (!takes_work(node), cost_of_reading_at(node)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes<const N: usize>(ids: [u32; N]) -> [NodeId; N] {
        ids.map(NodeId)
    }

    #[test]
    fn it_escapes_the_trap_of_the_greedy_rule() {
        let offers =
            [(0b001, 2), (0b010, 3), (0b100, 6), (0b111, 7)].map(|(blocks, cost)| SenderOffer { blocks, cost });
        assert_eq!(cover(&offers), [3]);
        assert_eq!(cover(&[]), [0; 0]);
    }

    #[test]
    fn local_blocks_stay_local_and_the_rest_come_from_few_near_nodes() {
        let found = sources(&[&nodes([1, 0]), &nodes([2, 1]), &nodes([3, 1]), &nodes([9, 4]), &[]], |node| {
            node.0.max(2) * node.0.min(1)
        });
        assert_eq!(found, [Some(0), Some(1), Some(1), Some(4), None].map(|id| id.map(NodeId)));
    }

    #[test]
    fn work_runs_where_the_least_has_to_travel() {
        let zones = |a: NodeId, b: NodeId| {
            if a == b {
                0
            } else if a.0 / 10 == b.0 / 10 {
                1
            } else {
                8
            }
        };
        let far = nodes([10]);
        let near = nodes([1]);
        let nearer = nodes([2]);
        let pieces = [(5, &far[..]), (4, &near), (3, &nearer)];
        assert_eq!(best_home(&pieces, |_| true, zones), Some(NodeId(1)));
        assert_eq!(best_home(&pieces, |node| node.0 != 1, zones), Some(NodeId(2)));
        assert_eq!(best_home(&[(1, &nodes([7, 3, 5]))], |_| true, zones), Some(NodeId(7)));
    }
}
