//! Giving new nodes their share of the stripes.
//!
//! A stripe moves to a new group whole, so that a failure still wakes the parity of one group. Within a
//! group, single segments move. Bytes flow only towards new nodes, so the moves come to an end.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::directives::Shift;
use super::map::PoolMap;
use super::member::Member;
use super::memory::Memory;
use super::report::{Copyset, GroupReport};
use super::role::Role;
use crate::id::{GroupId, NodeId};
use crate::placement::{is_apart, spread_over};
use crate::time::Timestamp;

/// The bytes in stripes, by node and by role.
struct StoredBytes<'a> {
    map: &'a PoolMap,
    by_node: BTreeMap<NodeId, u64>,
    by_role: BTreeMap<Role, RoleTotal>,
    /// What a data node holds on average.
    data_node_mean: u64,
}

/// What the nodes with one role hold between them.
#[derive(Clone, Copy, Default)]
struct RoleTotal {
    bytes: u64,
    nodes: u64,
}

/// How some stripes of one copyset could move.
struct StripeTransfer {
    stripes: u64,
    /// Each holder that changes, and its successor.
    moves: BTreeMap<NodeId, NodeId>,
}

impl<'a> StoredBytes<'a> {
    fn new<'s>(map: &'a PoolMap, copysets: impl Iterator<Item = &'s Copyset>) -> Self {
        let mut by_node = BTreeMap::<NodeId, u64>::new();
        for copyset in copysets {
            for node in copyset.holders() {
                *by_node.entry(node).or_default() += copyset.bytes / copyset.data.len() as u64;
            }
        }
        let mut by_role = BTreeMap::<Role, RoleTotal>::new();
        let mut data_nodes = RoleTotal::default();
        for member in map.members.iter().filter(|member| member.holds_role()) {
            let bytes = *by_node.entry(member.id).or_default();
            by_role.entry(member.role).or_default().add_node(bytes);
            if member.role.is_fundamental() {
                data_nodes.add_node(bytes);
            }
        }
        Self { map, by_node, by_role, data_node_mean: data_nodes.mean() }
    }

    /// Moves stripes of `copyset` whole to the group of `new`, if they lie in another group that has too much.
    fn move_between_groups(&self, copyset: &Copyset, new: &Member) -> Option<StripeTransfer> {
        let roles = Vec::from_iter(copyset.holders().filter_map(|node| Some(self.map.member(node)?.role)));
        let group = new.role.group()?;
        if roles.iter().any(|role| role.group() == Some(group)) {
            return None;
        }
        let source = self.by_role.get(&roles[0]).copied().unwrap_or_default();
        let target = self.by_role.get(&Role::Fundamental { group }).copied().unwrap_or_default();
        let excess = source.bytes.saturating_sub(self.data_node_mean * source.nodes);
        let room = (self.data_node_mean * target.nodes).saturating_sub(target.bytes);
        let stripes = count_to_move(copyset.bytes / copyset.count, excess, room)?;

        // Each place in the stripe, from the last parity backwards, goes to the emptiest node that can have it.
        let mut chosen = Vec::new();
        for index in (0..roles.len()).rev() {
            let role = crate::placement::role_at(group, copyset.data.len(), index);
            let mut nodes =
                Vec::from_iter(self.map.members.iter().filter(|member| member.role == role && is_fit(member)));
            nodes.sort_by_key(|member| self.by_node[&member.id]);
            let places = roles.len() - index;
            chosen = spread_over(self.map, chosen, nodes, places);
            if chosen.len() != places {
                return None;
            }
        }
        Some(StripeTransfer { stripes, moves: copyset.holders().zip(chosen.into_iter().rev()).collect() })
    }

    /// Gives `new` the segments of the fullest holder of `copyset` that has the same role.
    fn move_within_group(&self, copyset: &Copyset, new: &Member) -> Option<StripeTransfer> {
        let has_same_role = |&node: &NodeId| self.map.member(node).is_some_and(|member| member.role == new.role);
        let fullest = copyset.holders().filter(has_same_role).max_by_key(|node| self.by_node[node])?;
        if copyset.holders().any(|node| node == new.id) {
            return None;
        }
        let segment_bytes = copyset.bytes / copyset.count / copyset.data.len() as u64;
        let mean = self.by_role[&new.role].mean();
        let excess = self.by_node[&fullest].saturating_sub(mean);
        let room = mean.saturating_sub(self.by_node[&new.id]);
        let stripes = count_to_move(segment_bytes, excess, room)?;

        let others = Vec::from_iter(copyset.holders().filter(|&node| node != fullest));
        if !is_apart(self.map, new, &others) {
            return None;
        }
        Some(StripeTransfer { stripes, moves: [(fullest, new.id)].into() })
    }
}

impl RoleTotal {
    fn add_node(&mut self, bytes: u64) {
        self.bytes += bytes;
        self.nodes += 1;
    }

    fn mean(self) -> u64 {
        self.bytes / self.nodes.max(1)
    }
}

/// How many things of `size` may go from where there is an `excess` to where there is `room`; `None` if none may.
fn count_to_move(size: u64, excess: u64, room: u64) -> Option<u64> {
    let size = size.max(1);
    let count = excess.div_ceil(size).min(room / size);
    (count > 0).then_some(count)
}

fn is_fit(member: &Member) -> bool {
    member.holds_role() && member.disk.is_some() && !member.has_failed()
}

/// Sets the one shift that is to run now, and ends the filling when there is none left.
pub(super) fn schedule(map: &mut PoolMap, memory: &mut Memory, now: Timestamp) {
    let last_shift = std::mem::take(&mut memory.directives.shifts).pop_first();
    let new_nodes = Vec::from_iter(map.members.iter().filter(|member| member.life.is_filling() && is_fit(member)));
    if new_nodes.is_empty() || !memory.protected || !memory.knows_all_groups(map) {
        return;
    }
    let stored = StoredBytes::new(map, memory.copysets().filter(|copyset| !copyset.staged));
    let movable = movable_copysets(map, &memory.groups, last_shift);

    for plan_move in [StoredBytes::move_between_groups, StoredBytes::move_within_group] {
        for &(group, copyset) in &movable {
            for new in &new_nodes {
                let Some(transfer) = plan_move(&stored, copyset, new) else { continue };
                let shift = Shift {
                    data: copyset.data.clone(),
                    parity: copyset.parity.clone(),
                    keep: copyset.count.saturating_sub(transfer.stripes),
                    moves: transfer.moves,
                    due: memory.directives.deadline(new.lost_at),
                };
                if memory.directives.maintenance(group).allows(shift.due, now) {
                    memory.directives.shifts.insert(group, shift);
                }
                return;
            }
        }
    }

    let has_yet_to_start = |member: &Member| member.life.is_filling() && member.disk.is_none();
    if !map.members.iter().any(has_yet_to_start) {
        for member in &mut map.members {
            member.life.stop_filling();
        }
    }
}

/// The copysets of whole stripes, each with the group of its catalogue, the largest first. But the copyset of the
/// `last_shift` leads, so that the nodes that are awake for it go on with it.
fn movable_copysets<'a>(
    map: &PoolMap,
    summaries: &'a BTreeMap<GroupId, GroupReport>,
    last_shift: Option<(GroupId, Shift)>,
) -> Vec<(GroupId, &'a Copyset)> {
    let is_sound = |holder: &Option<NodeId>| holder.and_then(|node| map.member(node)).is_some_and(is_fit);
    let mut movable = Vec::new();
    for (&group, summary) in summaries {
        for copyset in &summary.copysets {
            if !copyset.staged && copyset.data.iter().chain(&copyset.parity).all(is_sound) {
                movable.push((group, copyset));
            }
        }
    }
    let was_moving = |group: GroupId, copyset: &Copyset| {
        let Some((last_group, shift)) = &last_shift else { return false };
        *last_group == group && shift.data == copyset.data && shift.parity == copyset.parity
    };
    movable.sort_by_key(|&(group, copyset)| (!was_moving(group, copyset), Reverse(copyset.bytes)));
    movable
}
