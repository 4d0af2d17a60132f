//! Which node leaves when a pool has more than its spec asks for.

use std::collections::BTreeSet;

use super::role_counts::{Partition, RoleCounts};
use crate::id::{GroupId, NodeId};
use crate::placement::{one_of_each, role_at};
use crate::pool::{Member, PoolMap, PoolSpec, Redundancy, Role};

/// The reasons for a data node to be the one that leaves, the weightiest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DataNodeRank {
    leaves_room_for_a_stripe: bool,
    leaves_enough_domains: bool,
    is_asked_to_retire: bool,
    is_idle: bool,
    /// So whole groups go before others are broken up.
    is_in_uneven_group: bool,
}

/// The same for a parity node.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ParityNodeRank {
    leaves_room_for_a_stripe: bool,
    leaves_enough_domains: bool,
    is_asked_to_retire: bool,
    is_in_small_group: bool,
    excess: isize,
    is_idle: bool,
}

/// A node that is one too many. Data nodes go before parity nodes, and of equals the newest goes.
pub(super) fn choose(spec: &PoolSpec, map: &PoolMap) -> Option<NodeId> {
    let counts = RoleCounts::of(map);
    if counts.all_data_nodes() > spec.fundamental {
        choose_data_node(spec, map, &counts)
    } else if counts.all_parity_nodes() > spec.extended {
        choose_parity_node(spec, map, &counts)
    } else {
        None
    }
}

fn choose_data_node(spec: &PoolSpec, map: &PoolMap, counts: &RoleCounts) -> Option<NodeId> {
    let mut ranked = Vec::new();
    for member in map.members.iter().filter(|member| member.holds_role()) {
        let Role::Fundamental { group } = member.role else { continue };
        let rank = DataNodeRank {
            leaves_room_for_a_stripe: leaves_room_for_a_stripe(map, group, member),
            leaves_enough_domains: leaves_enough_data_domains(map, member),
            is_asked_to_retire: spec.overrides.retire.contains(&member.name),
            is_idle: is_idle(member),
            is_in_uneven_group: counts.has_remainder(group),
        };
        ranked.push((rank, member.id));
    }
    ranked.into_iter().max().map(|(_, node)| node)
}

fn choose_parity_node(spec: &PoolSpec, map: &PoolMap, counts: &RoleCounts) -> Option<NodeId> {
    let mut ranked = Vec::new();
    for member in map.members.iter().filter(|member| member.holds_role()) {
        let Role::Extended { group, partition: index } = member.role else { continue };
        let partition = Partition { group, index };
        // A small group is about to join another, and needs no parity node of its own.
        if counts.parity_nodes[&partition] == 1 && !counts.is_small(group) {
            continue;
        }
        let rank = ParityNodeRank {
            leaves_room_for_a_stripe: leaves_room_for_a_stripe(map, group, member),
            leaves_enough_domains: !is_last_parity_apart(map, member),
            is_asked_to_retire: spec.overrides.retire.contains(&member.name),
            is_in_small_group: counts.is_small(group),
            excess: counts.excess(partition),
            is_idle: is_idle(member),
        };
        ranked.push((rank, member.id));
    }
    ranked.into_iter().max().map(|(_, node)| node)
}

fn is_idle(member: &Member) -> bool {
    member.disk.is_none() || member.has_failed()
}

fn holders(map: &PoolMap, role: Role) -> impl Iterator<Item = &Member> {
    map.members.iter().filter(move |member| member.role == role && member.holds_role())
}

/// Whether `group` can still put the pieces of a full stripe in distinct failure domains without `leaving`. That
/// counts as true if it cannot with that node either.
fn leaves_room_for_a_stripe(map: &PoolMap, group: GroupId, leaving: &Member) -> bool {
    let Redundancy { data, parity } = map.redundancy;
    let mut candidates = Vec::new();
    for index in 0..data + parity {
        let nodes = holders(map, role_at(group, data, index));
        candidates.push(Vec::from_iter(nodes.filter(|member| member.disk.is_some())));
    }
    if one_of_each(&candidates).is_none() {
        return true;
    }
    for nodes in &mut candidates {
        nodes.retain(|member| member.id != leaving.id);
    }
    one_of_each(&candidates).is_some()
}

/// Whether the other data nodes of the member's group span enough failure domains for a stripe, or as many as now.
fn leaves_enough_data_domains(map: &PoolMap, member: &Member) -> bool {
    let others = holders(map, member.role).filter(|other| other.id != member.id && other.disk.is_some());
    let domains = BTreeSet::from_iter(others.map(|other| &other.domain));
    member.disk.is_none() || domains.len() >= map.redundancy.data || domains.contains(&member.domain)
}

/// Whether `member` is the only node of its partition whose failure domain has no data node of its group.
/// Without it, a stripe might have no place for that parity.
fn is_last_parity_apart(map: &PoolMap, member: &Member) -> bool {
    let Role::Extended { group, .. } = member.role else { return false };
    let is_apart = |parity: &Member| {
        parity.disk.is_some() && holders(map, Role::Fundamental { group }).all(|data| data.domain != parity.domain)
    };
    let others = Vec::from_iter(holders(map, member.role).filter(|other| other.id != member.id));
    is_apart(member) && !others.is_empty() && !others.into_iter().any(is_apart)
}
