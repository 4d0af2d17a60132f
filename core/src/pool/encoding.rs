//! When staged data is encoded, and when new data is encoded as it arrives.

use std::time::Duration;

use super::map::PoolMap;
use super::memory::Memory;
use super::parity_room::ParityRoom;
use super::report::{Copyset, GroupReport};
use super::role::Role;
use super::round::Round;
use crate::id::{GroupId, NodeId};
use crate::placement::spread_over;

/// With less than this share of a node's room free, parity wakes for each full stripe.
const LOW_SPACE_DIVISOR: u64 = 4;
/// With less than this, everything is encoded, though a short stripe takes as much parity as a full one.
const LAST_SPACE_DIVISOR: u64 = 10;
/// An encoding pass takes in newer segments no more often than this.
const SHORTEST_PASS: Duration = Duration::from_secs(3);

/// Whether a holder of `copysets` has less than this share of its room free.
pub(super) fn is_crowded<'a>(
    round: &Round,
    map: &PoolMap,
    copysets: impl Iterator<Item = &'a Copyset>,
    divisor: u64,
) -> bool {
    let is_short = |node: NodeId| {
        let report = map.member(node).and_then(|member| round.report(map, member));
        report.is_some_and(|report| {
            // A small disk's reserve is more than the usual twentieth, and is no room for new data.
            let room = report.free_bytes + report.used_bytes;
            report.free_bytes < room / divisor + map.sizes.reserve(room) - room / 20
        })
    };
    copysets.flat_map(Copyset::holders).any(is_short)
}

fn staged(summary: &GroupReport) -> impl Iterator<Item = &Copyset> {
    summary.copysets.iter().filter(|copyset| copyset.staged && copyset.bytes > 0)
}

/// Whether the group's parity has been woken, so that more work now may save a later boot.
pub(super) fn parity_is_up_anyway(round: &Round, map: &PoolMap, group: GroupId) -> bool {
    let group = map.host(group);
    let parity = || map.members.iter().filter(|member| member.holds_parity_of(group) && member.replaced_by.is_none());
    parity().all(|member| member.is_awake())
        && parity().any(|member| !round.spec.policy.keeps_awake(member.role) && member.wakeups > 0)
}

/// Whether the group's parity is known to have no room for another stripe.
pub(super) fn is_full(memory: &Memory, group: GroupId) -> bool {
    memory.parity_room.get(&group).is_some_and(ParityRoom::is_exhausted)
}

/// Whether the group's parity should be up. Full stripes are made whenever it is, with no pass.
pub(super) fn is_due(round: &Round, map: &PoolMap, memory: &Memory, group: GroupId) -> bool {
    if let Some(room) = memory.parity_room.get(&group).filter(|room| room.is_exhausted()) {
        return room.is_look_due(round.now);
    }
    let makes_room =
        |summary: &GroupReport| summary.fills_a_stripe && is_crowded(round, map, staged(summary), LOW_SPACE_DIVISOR);
    memory.directives.encode.contains_key(&group) || memory.groups.get(&group).is_some_and(makes_room)
}

/// Whether the group's parity should be up for a sustained ingest, which could then be encoded as it arrives.
pub(super) fn is_due_on_arrival(round: &Round, map: &PoolMap, memory: &Memory, group: GroupId) -> bool {
    let has_room = !is_full(memory, group) && memory.ingest.has_room(round, group);
    let data_nodes = || map.awake().filter(|member| member.role == Role::Fundamental { group });
    let has_full_width = || spread_over(map, Vec::new(), data_nodes(), usize::MAX).len() >= map.redundancy.data;
    memory.ingest.is_sustained(round, group) && has_room && has_full_width()
}

/// Starts an encoding pass in each group whose staged data is due, and ends those that are done.
pub(super) fn schedule(round: &Round, map: &PoolMap, memory: &mut Memory) {
    let policy = &round.spec.policy;
    memory.ingest.follow(round, map, &memory.directives);
    for (&group, summary) in &memory.groups {
        let room = memory.parity_room.entry(group).or_default();
        *room = room.next(round, map, summary);
        // Parity that is up for another reason encodes once in that wake, which may save the next boot.
        let is_up = parity_is_up_anyway(round, map, group);
        if !is_up {
            memory.shared_wake.remove(&group);
        }
        let cutoffs = &mut memory.directives.encode;
        let Some(oldest) = summary.oldest_staged else {
            cutoffs.remove(&group);
            continue;
        };
        // A segment that was opened by a wrong clock is due at once. Its pass ends with it, or would take in all others.
        let is_old = round.now.since(oldest) >= policy.encode_after || oldest.is_far_ahead_of(round.now);
        if cutoffs.get(&group).is_some_and(|cutoff| cutoff.is_far_ahead_of(round.now.max(oldest))) {
            cutoffs.remove(&group);
        }
        let crowded = |divisor| is_crowded(round, map, staged(summary), divisor);
        let is_first_in_this_wake = is_up && !memory.shared_wake.contains(&group);
        if is_first_in_this_wake {
            memory.shared_wake.insert(group);
        }
        let shares_the_wake = is_first_in_this_wake && !crowded(LOW_SPACE_DIVISOR);
        if shares_the_wake || is_old || crowded(LAST_SPACE_DIVISOR) {
            let cutoff = cutoffs.entry(group).or_default();
            // A pass has a fixed end, or a steady writer would have every new segment sealed at once.
            // It moves on when it is done, or when one stuck segment has held it for a whole period.
            if *cutoff < oldest || round.now.since(*cutoff) >= policy.encode_after.max(SHORTEST_PASS) {
                *cutoff = round.now.max(oldest);
            }
        } else if cutoffs.get(&group).is_some_and(|&cutoff| cutoff < oldest) {
            cutoffs.remove(&group);
        }
    }
}
