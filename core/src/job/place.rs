//! Where a job's workers run.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::id::NodeId;
use crate::meta::Totals;

/// How good a node is for one more worker. The fields are compared in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    has_core_and_split: bool,
    has_split: bool,
    bytes_per_worker: i64,
    fewest_workers: Reverse<i64>,
}

/// How many workers to start beside each node.
///
/// `homes` has each node's splits and bytes, and `cores` has the nodes that can take workers. Without a
/// number `wanted`, each node gets one for each of its cores. There are never more workers than splits.
pub fn place_workers(
    homes: &BTreeMap<NodeId, Totals>,
    cores: &BTreeMap<NodeId, u32>,
    wanted: Option<u32>,
) -> BTreeMap<NodeId, u32> {
    let share = |node: &NodeId| homes.get(node).copied().unwrap_or_default();
    let usable_cores = |node: &NodeId| i64::from(cores[node]).min(share(node).count);
    let wanted = match wanted {
        Some(wanted) => i64::from(wanted),
        None => cores.keys().map(usable_cores).sum::<i64>().max(1),
    };
    let splits: i64 = homes.values().map(|totals| totals.count).sum();

    let mut placed = BTreeMap::<NodeId, u32>::new();
    for _ in 0..wanted.min(splits) {
        let best = cores.keys().max_by_key(|node| {
            let workers = i64::from(placed.get(node).copied().unwrap_or(0));
            Merit {
                has_core_and_split: workers < usable_cores(node),
                has_split: workers < share(node).count,
                bytes_per_worker: share(node).bytes / (workers + 1),
                fewest_workers: Reverse(workers),
            }
        });
        let Some(&node) = best else { break };
        *placed.entry(node).or_default() += 1;
    }
    placed
}

/// Brings `placed` nearer to `desired`, within each node's `free` slots and by at most `limit` workers.
pub fn grow_workers(
    placed: &mut BTreeMap<NodeId, u32>,
    desired: &BTreeMap<NodeId, u32>,
    free: impl Fn(NodeId) -> u32,
    mut limit: u32,
) {
    for (&node, &count) in desired {
        let missing = count.saturating_sub(placed.get(&node).copied().unwrap_or(0));
        let more = missing.min(free(node)).min(limit);
        if more > 0 {
            *placed.entry(node).or_default() += more;
            limit -= more;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(splits: &[i64], awake: &[u32], wanted: Option<u32>) -> Vec<(u32, u32)> {
        let homes = (0..).map(NodeId).zip(splits.iter().map(|&count| Totals { count, bytes: count * 100 })).collect();
        let placed = place_workers(&homes, &awake.iter().map(|&node| (NodeId(node), 2)).collect(), wanted);
        placed.into_iter().map(|(node, workers)| (node.0, workers)).collect()
    }

    #[test]
    fn workers_follow_the_bytes() {
        assert_eq!(place(&[60, 20, 0], &[0, 1, 2], Some(6)), [(0, 4), (1, 2)]);
        assert_eq!(place(&[60, 1, 0], &[0, 1, 2], None), [(0, 2), (1, 1)]);
        assert_eq!(place(&[2, 1], &[0, 1], Some(8)), [(0, 2), (1, 1)]);
    }

    #[test]
    fn input_on_a_failed_node_still_gets_a_worker_and_no_input_gets_none() {
        assert_eq!(place(&[5, 0], &[1], None), [(1, 1)]);
        assert_eq!(place(&[0], &[0], Some(3)), []);
    }
}
