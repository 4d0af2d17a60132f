//! Which nodes take new data, rebuilt data and metadata.

mod matching;
mod rearrange;
mod relocate;

use std::cmp::Reverse;

pub(crate) use self::matching::one_of_each;
pub(crate) use self::rearrange::{Availability, StripeHolders, rearrange};
pub use self::relocate::Target;
pub(crate) use self::relocate::relocate_singly;
use crate::id::{GroupId, NodeId};
use crate::meta::Route;
use crate::pool::{Member, PoolMap, Presence, Role, Set};
use crate::repair::LoadBalancer;

/// A pseudo-random order of nodes for each `salt`. A node's rank does not depend on the others, so
/// the order changes little when nodes come and go (rendezvous hashing).
pub(crate) fn rank(salt: &[u8], node: NodeId) -> Reverse<u64> {
    Reverse(Route::of(&[salt, &node.0.to_le_bytes()]).0)
}

/// Adds `candidates` to `chosen`, in order, until there are `count`, at most one to a failure domain.
pub(crate) fn spread_over<'a>(
    map: &PoolMap,
    mut chosen: Vec<NodeId>,
    candidates: impl IntoIterator<Item = &'a Member>,
    count: usize,
) -> Vec<NodeId> {
    for candidate in candidates {
        if chosen.len() < count && is_apart(map, candidate, &chosen) {
            chosen.push(candidate.id);
        }
    }
    chosen
}

/// Whether `candidate` shares a failure domain with none of `others`.
pub(crate) fn is_apart(map: &PoolMap, candidate: &Member, others: &[NodeId]) -> bool {
    others
        .iter()
        .filter_map(|&id| map.member(id))
        .all(|other| other.id != candidate.id && other.domain != candidate.domain)
}

/// The holders whose piece must move because another piece of the stripe lies in their failure domain. That happens
/// when a lost node returns after its domain was given to another piece, and when a machine changes its domain.
///
/// The first `data` of the `holders` have data. Data stays before parity, and among data the lower node id does.
pub(crate) fn displaced(map: &PoolMap, holders: &[NodeId], data: usize) -> Vec<NodeId> {
    let mut by_precedence = holders.to_vec();
    by_precedence[..data.min(holders.len())].sort_unstable();
    let mut domains = Vec::new();
    let mut displaced = Vec::new();
    for member in by_precedence.into_iter().filter(|&node| !map.is_vacated(node)).filter_map(|node| map.member(node)) {
        if domains.contains(&&member.domain) {
            displaced.push(member.id);
        } else {
            domains.push(&member.domain);
        }
    }
    displaced
}

/// The awake nodes that may hold staged copies and metadata, best first: the data nodes, and
/// then the parity nodes, which stand in when those are too few.
pub(crate) fn placement_candidates<'a>(map: &'a PoolMap, salt: &[u8]) -> Vec<&'a Member> {
    let mut members: Vec<_> = map.awake().filter(|member| member.role != Role::Waiting).collect();
    members.sort_by_cached_key(|member| (!member.role.is_fundamental(), rank(salt, member.id)));
    members
}

/// As [`placement_candidates`], but by group, from `group` on. So a group's staged segments lie on few sets of nodes
/// however large the pool is, and its report does not grow with their number.
pub(crate) fn placement_candidates_near<'a>(map: &'a PoolMap, group: Option<GroupId>, salt: &[u8]) -> Vec<&'a Member> {
    let mut members = placement_candidates(map, salt);
    members.sort_by_key(|member| (!member.role.is_fundamental(), member.role.group() < group, member.role.group()));
    members
}

/// A group for `salt`, chosen in proportion to its data nodes. A node's absence does not change the choice.
pub(crate) fn preferred_group(map: &PoolMap, salt: &[u8]) -> Option<GroupId> {
    let fundamental = map.members.iter().filter(|member| member.role.is_fundamental() && member.holds_role());
    fundamental.min_by_key(|member| rank(salt, member.id))?.role.group()
}

/// The nodes that may become a block's home, best first. Consecutive hints take the nodes in turn.
pub fn write_leaders(map: &PoolMap, hint: u64) -> Vec<NodeId> {
    let mut write_leaders: Vec<_> =
        map.awake().filter(|member| member.role.is_fundamental()).map(|member| member.id).collect();
    let first = hint % write_leaders.len().max(1) as u64;
    write_leaders.rotate_left(first as usize);
    write_leaders
}

/// The nodes for a new segment of `home`, which comes first; `None` if too few are left without `avoid`.
pub fn staging(map: &PoolMap, home: NodeId, salt: &[u8], avoid: &[NodeId]) -> Option<Vec<NodeId>> {
    let count = map.redundancy.copies();
    let mut candidates = placement_candidates_near(map, map.member(home)?.role.group(), salt);
    // Copies that spilled from full nodes onto parity nodes would take the room that encoding needs.
    let fundamental = || candidates.iter().copied().filter(|member| member.role.is_fundamental());
    if spread_over(map, Vec::new(), fundamental(), count).len() == count {
        candidates = fundamental().collect();
    }
    candidates.retain(|member| !avoid.contains(&member.id));
    let copies = spread_over(map, vec![home], candidates, count);
    (copies.len() == count).then_some(copies)
}

/// The role of a stripe's member at `index`, where the first `data` members are data.
pub(crate) fn role_at(group: GroupId, data: usize, index: usize) -> Role {
    match index.checked_sub(data) {
        None => Role::Fundamental { group },
        Some(partition) => Role::Extended { group, partition },
    }
}

/// The working nodes that could take a piece for `role` from `lost`, apart from `others`.
///
/// Those with that role come before all others of their set, which widen what a later failure wakes.
/// There is none while a spare is on its way.
pub(crate) fn targets<'a>(map: &'a PoolMap, role: Role, others: &[NodeId], lost: Option<NodeId>) -> Vec<&'a Member> {
    let is_near =
        |member: &&Member| member.role == role && member.presence != Presence::Lost && is_apart(map, member, others);
    let is_far = |member: &&Member| {
        Set::of(member.role) == Set::of(role) && !member.has_failed() && is_apart(map, member, others)
    };
    if lost.is_some_and(|lost| map.spare_is_coming(lost)) {
        return Vec::new();
    }
    let near = Vec::from_iter(map.members.iter().filter(is_near));
    if near.is_empty() && lost.is_some() {
        return map.members.iter().filter(is_far).collect();
    }
    near
}

/// An awake one of the [`targets`]: the spare that replaced `lost` if that will do, or else the balancer's choice.
pub(crate) fn holder(
    map: &PoolMap,
    role: Role,
    others: &[NodeId],
    lost: Option<NodeId>,
    salt: &[u8],
    balancer: &mut LoadBalancer,
) -> Option<NodeId> {
    let spare = lost.and_then(|id| map.member(id)?.replaced_by);
    let awake = targets(map, role, others, lost).into_iter().filter(|member| member.is_awake());
    let mut awake = Vec::from_iter(awake.map(|member| member.id));
    awake.sort_by_key(|&node| rank(salt, node));
    spare.filter(|spare| awake.contains(spare)).or_else(|| balancer.pick(awake))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::fixture::running;

    #[test]
    fn staging_uses_fundamental_nodes_in_distinct_domains() {
        let mut map = running(4, 2, 4, 1);
        map.members[1].domain = map.members[0].domain.clone();
        for salt in 0..20 {
            let mut copies = staging(&map, NodeId(0), &[salt], &[]).unwrap();
            copies.sort();
            assert_eq!(copies, [NodeId(0), NodeId(2), NodeId(3)]);
        }
    }

    #[test]
    fn staging_never_makes_do_with_fewer_copies_and_uses_parity_nodes_only_for_failed_ones() {
        let mut map = running(4, 2, 4, 1);
        map.members[2].presence = Presence::Unreachable;
        assert_eq!(staging(&map, NodeId(0), b"", &[NodeId(3)]), None);
        map.members[4].presence = Presence::Awake;
        assert_eq!(staging(&map, NodeId(0), b"", &[NodeId(3)]), None);
        map.members[3].presence = Presence::Unreachable;
        assert_eq!(staging(&map, NodeId(0), b"", &[]), Some(vec![NodeId(0), NodeId(1), NodeId(4)]));
    }

    #[test]
    fn staging_stays_in_the_group_of_the_home_and_then_takes_the_next() {
        let map = running(4, 2, 12, 0);
        let group = |node| map.member(node).unwrap().role.group().unwrap().0;
        let last = Vec::from_iter(map.awake().map(|member| member.id).filter(|&node| group(node) == 2));
        for salt in 0..20 {
            let groups = |avoid| Vec::from_iter(staging(&map, last[0], &[salt], avoid).unwrap().into_iter().map(group));
            assert_eq!((groups(&[]), groups(&last[2..])), (vec![2, 2, 2], vec![2, 2, 0]));
        }
    }

    #[test]
    fn consecutive_runs_take_the_homes_in_turn() {
        let map = running(4, 2, 4, 1);
        assert_eq!((6..10).map(|hint| write_leaders(&map, hint)[0].0).collect::<Vec<_>>(), [2, 3, 0, 1]);
    }
}
