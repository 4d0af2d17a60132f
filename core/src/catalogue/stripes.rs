//! Grouping sealed segments into stripes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::{Fill, Staged, Task, Versioned};
use crate::id::{GroupId, NodeId};
use crate::placement::{is_apart, rank, spread_over, targets};
use crate::pool::{PoolMap, Role};

/// The copy that stays when `staged` is encoded: the first on a fundamental node, of its own group if any is.
pub(super) fn keeper(map: &PoolMap, staged: &Staged) -> Option<NodeId> {
    let copies = staged.copies.iter().filter(|&&node| !map.is_vacated(node)).filter_map(|&node| map.member(node));
    let fundamental = copies.filter(|member| member.role.is_fundamental());
    fundamental.min_by_key(|member| member.role.group() != Some(staged.id.group)).map(|member| member.id)
}

/// A node for each partition from `partition` on, apart from each other and from `taken`, added to `taken`.
fn place_parity(
    map: &PoolMap,
    group: GroupId,
    partition: usize,
    taken: Vec<NodeId>,
    salt: &[u8],
) -> Option<Vec<NodeId>> {
    if partition == map.redundancy.parity {
        return Some(taken);
    }
    let mut nodes = targets(map, Role::Extended { group, partition }, &taken, None);
    nodes.retain(|member| member.is_awake());
    nodes.sort_by_key(|member| rank(salt, member.id));
    nodes
        .iter()
        .take(2)
        .find_map(|member| place_parity(map, group, partition + 1, [&taken[..], &[member.id]].concat(), salt))
}

/// Makes stripes of `sealed`, longest segments together. A short stripe costs as much parity as a
/// full one, so one is made only for a segment that `is_due`.
pub(super) fn form(
    map: &PoolMap,
    group: GroupId,
    sealed: Vec<Versioned<Staged>>,
    is_due: impl Fn(&Staged) -> bool,
) -> Vec<Task> {
    let mut queues = BTreeMap::<NodeId, Vec<Versioned<Staged>>>::new();
    for staged in sealed {
        if let Some(keeper) = keeper(map, &staged.record).filter(|&keeper| map.is_awake(keeper)) {
            queues.entry(keeper).or_default().push(staged);
        }
    }
    for queue in queues.values_mut() {
        queue.sort_by_key(|staged| staged.record.seal.map(|seal| seal.len));
    }

    let mut tasks = Vec::new();
    loop {
        let mut keepers: Vec<_> =
            queues.iter().filter_map(|(&node, queue)| Some((node, queue.len(), queue.last()?))).collect();
        keepers.sort_by_key(|(_, waiting, _)| Reverse(*waiting));
        let Some(&(first, _, staged)) = keepers.first() else { break };
        // Parity is placed next: it has fewer nodes to choose from than the rest of the data.
        let Some(nodes) = place_parity(map, group, 0, vec![first], &staged.record.id.uid.0) else {
            queues.remove(&first);
            continue;
        };
        let members = keepers.iter().filter_map(|&(node, ..)| map.member(node));
        let mut keepers = spread_over(map, nodes, members, map.redundancy.parity + map.redundancy.data);
        let parity = keepers.drain(1..=map.redundancy.parity).collect();
        keepers.sort();
        let data: Vec<_> = keepers.iter().filter_map(|node| Some((queues.get_mut(node)?.pop()?, *node))).collect();
        if data.len() == map.redundancy.data || data.iter().any(|(staged, _)| is_due(&staged.record)) {
            tasks.push(Task::Encode { data, parity });
        }
    }
    tasks
}

/// As [`form`], for a group that is short of room. A segment stays on whichever of its copies' nodes holds the least,
/// and not on its home. So stripes are full and nodes fill together wherever the blocks were written, and no byte moves.
pub(super) fn form_evenly(
    map: &PoolMap,
    group: GroupId,
    mut sealed: Vec<Versioned<Staged>>,
    mut fill: Fill,
    is_due: impl Fn(&Staged) -> bool,
) -> Vec<Task> {
    let len = |staged: &Staged| staged.seal.map_or(0, |seal| seal.len);
    sealed.sort_by_key(|staged| Reverse(len(&staged.record)));
    let mut waiting = VecDeque::from(sealed);

    let mut tasks = Vec::new();
    while let Some(longest) = waiting.pop_front() {
        let Some(first) = emptiest_keeper(map, &longest.record, &fill, &[]) else { continue };
        let Some(mut taken) = place_parity(map, group, 0, vec![first], &longest.record.id.uid.0) else { continue };
        let parity = taken[1..].to_vec();
        let mut data = vec![(longest, first)];
        while data.len() < map.redundancy.data {
            let with_keeper = |(index, staged): (usize, &Versioned<Staged>)| {
                Some((index, emptiest_keeper(map, &staged.record, &fill, &taken)?))
            };
            let Some((index, keeper)) = waiting.iter().enumerate().find_map(with_keeper) else { break };
            taken.push(keeper);
            data.extend(waiting.remove(index).map(|staged| (staged, keeper)));
        }
        if data.len() == map.redundancy.data || data.iter().any(|(staged, _)| is_due(&staged.record)) {
            data.sort_by_key(|(_, keeper)| *keeper);
            data.iter().for_each(|(staged, keeper)| fill.add_piece(*keeper, len(&staged.record)));
            tasks.push(Task::Encode { data, parity });
        }
    }
    tasks
}

/// Of the sound copies in the group of the usual [`keeper`], the one on the emptiest node that is apart from `taken`.
fn emptiest_keeper(map: &PoolMap, staged: &Staged, fill: &Fill, taken: &[NodeId]) -> Option<NodeId> {
    let role = map.member(keeper(map, staged)?)?.role;
    let can_keep = |node: &NodeId| {
        let is_sound = map.is_awake(*node) && !map.is_vacated(*node) && staged.damaged_at(*node).is_none();
        is_sound && map.member(*node).is_some_and(|member| member.role == role && is_apart(map, member, taken))
    };
    staged.copies.iter().copied().filter(can_keep).min_by_key(|&node| fill.of(node))
}
