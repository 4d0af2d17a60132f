//! The step of a round that gives each shard its replicas, by the rules of `crate::ring`.

use super::event::Event;
use super::map::PoolMap;
use super::member::Member;
use super::memory::Memory;
use super::replicas::Replicas;
use super::round::Round;
use crate::id::{Epoch, NodeId, ShardId};
use crate::ring;

/// Brings the shards of `map` into line with its members. A `vacating` node is to hand over all of its shards.
///
/// A pool may have thousands of shards, so this is skipped while nothing that it depends on has changed.
pub(super) fn follow(
    round: &Round,
    current: &PoolMap,
    map: &mut PoolMap,
    memory: &mut Memory,
    vacating: Option<NodeId>,
    next: Epoch,
) -> Vec<Event> {
    if memory.ring_at_rest == Some(current.epoch) && map == current && !round.diagnosis.has_bad_copies() {
        return Vec::new();
    }
    if map.shards.is_empty() {
        form_if_ready(map, next);
    } else {
        map.shards = reassigned(round, map, vacating, next);
    }
    let is_steady = |replicas: &Replicas| replicas.learners.is_empty() && replicas.former.is_empty();
    let is_at_rest = map == current && map.shards.iter().all(is_steady);
    memory.ring_at_rest = is_at_rest.then_some(current.epoch);
    round.diagnosis.events(map)
}

/// A new pool gets its shards once all of its data nodes are awake.
fn form_if_ready(map: &mut PoolMap, next: Epoch) {
    let is_awaited =
        |member: &Member| member.role.is_fundamental() && member.replaced_by.is_none() && !member.is_awake();
    if !map.members.iter().any(is_awaited) {
        map.shards = ring::form(map, next).unwrap_or_default();
    }
}

fn reassigned(round: &Round, map: &PoolMap, vacating: Option<NodeId>, next: Epoch) -> Vec<Replicas> {
    let reassign = |(shard, replicas): (ShardId, &Replicas)| {
        if map.is_restoring(shard) {
            return replicas.clone();
        }
        let evidence_of = |node| evidence(round, map, shard, replicas, node);
        ring::reassign(map, shard, replicas, evidence_of, vacating, next)
    };
    map.shards().map(reassign).collect()
}

/// What this round knows of the copy of `shard` on `node`.
fn evidence(round: &Round, map: &PoolMap, shard: ShardId, replicas: &Replicas, node: NodeId) -> ring::ReplicaEvidence {
    let Some(member) = map.member(node) else { return ring::ReplicaEvidence::default() };
    let report = round.report(map, member);
    ring::ReplicaEvidence {
        has_caught_up: report.is_some_and(|report| report.caught_up.contains(&(shard, replicas.since))),
        has_ended: round.has_ended(map, member),
        flaw: round.diagnosis.flaw(shard, node),
    }
}
