//! Which nodes are the replicas of each shard of the metadata, and how that changes.
//!
//! One rule makes every change safe: a new list of in-sync replicas is drawn only from nodes that hold
//! every acknowledged write. Those are the in-sync replicas, learners that have caught up under the
//! present list, and former replicas.
//!
//! In each round the operator calls `reassign` for every shard. That draws the in-sync replicas by this rule, and
//! makes learners of the nodes that the shard should be on and is not.

use std::collections::BTreeSet;

use crate::format::Version;
use crate::id::{Epoch, NodeId, ShardId};
use crate::placement::{placement_candidates_near, preferred_group, spread_over};
use crate::pool::{Flaw, PoolMap, Replicas};

/// The number of a new pool's shards: enough to balance the pool, and few enough that a listing can merge them.
fn shard_count(data_nodes: usize) -> u32 {
    (data_nodes * 4).next_power_of_two().clamp(16, 4096) as u32
}

/// The replicas that `shard` should have, if `vacating` is to have no shard.
///
/// They lie in one recovery group where they can. Then the losses that destroy a shard would destroy stripes too, and
/// the metadata adds little to the chance of a loss.
fn desired(map: &PoolMap, shard: ShardId, vacating: Option<NodeId>) -> Vec<NodeId> {
    let salt = shard.0.to_le_bytes();
    let mut candidates = placement_candidates_near(map, preferred_group(map, &salt), &salt);
    candidates.retain(|member| Some(member.id) != vacating);
    spread_over(map, Vec::new(), candidates, map.redundancy.copies())
}

/// The shards of a new pool; `None` if its awake nodes span too few failure domains.
pub(crate) fn form(map: &PoolMap, epoch: Epoch) -> Option<Vec<Replicas>> {
    let data_nodes = map.members.iter().filter(|member| member.role.is_fundamental()).count();
    let mut shards = Vec::new();
    for shard in (0..shard_count(data_nodes)).map(ShardId) {
        let replicas = Replicas::new(epoch, desired(map, shard, None));
        if !replicas.takes_writes(map) {
            return None;
        }
        shards.push(replicas);
    }
    Some(shards)
}

/// What the operator knows of one node's copy of a shard.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReplicaEvidence {
    /// The node is a learner that has received a whole copy under the present list of replicas.
    pub has_caught_up: bool,
    /// The node is known to have stopped, by more than its silence.
    pub has_ended: bool,
    pub flaw: Option<Flaw>,
}

impl ReplicaEvidence {
    /// Whether the node is certain to answer no reads of the shard.
    fn serves_nothing(self) -> bool {
        self.has_ended || matches!(self.flaw, Some(Flaw::Missing | Flaw::Stale))
    }
}

/// The awake nodes that hold every acknowledged write, and may serve them. It is empty if the shard must wait.
fn successors(map: &PoolMap, old: &Replicas, evidence: &impl Fn(NodeId) -> ReplicaEvidence) -> Vec<NodeId> {
    let caught_up = old.learners.iter().copied().filter(|&node| evidence(node).has_caught_up);
    let whole: Vec<_> = old.in_sync.iter().copied().chain(caught_up).filter(|&node| map.is_awake(node)).collect();
    let whole_with = |flaw| Vec::from_iter(whole.iter().copied().filter(|&node| evidence(node).flaw == flaw));
    let sound = whole_with(None);
    if !sound.is_empty() {
        return sound;
    }

    let damaged = whole_with(Some(Flaw::Damaged));
    let heirs = heirs(map, old, &damaged, evidence);
    let first_heir_with = |flaw| heirs.iter().copied().find(|&node| evidence(node).flaw == flaw);
    if let Some(heir) = first_heir_with(None) {
        return vec![heir];
    }
    // A damaged copy still serves its other rows.
    if !damaged.is_empty() {
        return damaged;
    }
    Vec::from_iter(first_heir_with(Some(Flaw::Damaged)))
}

/// The awake former replicas that may take a shard over when no replica has a sound copy, and those of `damaged` have
/// damaged ones.
///
/// A former replica grants no leases unless it is a learner, so replicas that are merely cut off would go on serving
/// reads beside it, however long they have been silent.
fn heirs(
    map: &PoolMap,
    old: &Replicas,
    damaged: &[NodeId],
    evidence: &impl Fn(NodeId) -> ReplicaEvidence,
) -> Vec<NodeId> {
    let none_serves = old.in_sync.iter().all(|&node| evidence(node).serves_nothing());
    let may_inherit = |node: NodeId| {
        let replaces_damaged_primary = old.learners.contains(&node) && damaged.contains(&old.primary());
        replaces_damaged_primary || none_serves
    };
    old.former.iter().copied().filter(|&node| map.is_awake(node) && may_inherit(node)).collect()
}

/// Nodes take writes to a shard once it has enough replicas, wherever those stand. So if the `candidates` are enough
/// only because some share a failure domain, one of each domain is left, and a `desired` one where there is a choice.
fn thinned_to_domains(map: &PoolMap, mut candidates: Vec<NodeId>, desired: &[NodeId]) -> Vec<NodeId> {
    let copies = map.redundancy.copies();
    let mut members = Vec::from_iter(candidates.iter().filter_map(|&node| map.member(node)));
    members.sort_by_key(|member| !desired.contains(&member.id));
    let apart = spread_over(map, Vec::new(), members, copies);
    if candidates.len() >= copies && apart.len() < copies {
        candidates.retain(|node| apart.contains(node));
    }
    candidates
}

/// The nodes that are not in sync under the `new` replicas, have a sound copy from earlier, and will probably need it.
fn absent(
    map: &PoolMap,
    old: &Replicas,
    new: &Replicas,
    evidence: &impl Fn(NodeId) -> ReplicaEvidence,
    vacating: Option<NodeId>,
) -> Vec<NodeId> {
    if map.version < Version::V2 {
        return Vec::new();
    }
    let is_expected_back = |node: NodeId| {
        let Some(member) = map.member(node) else { return false };
        let is_away = member.has_failed() || vacating == Some(node);
        let has_ended = member.life.has_ended() || evidence(node).has_ended;
        new.learners.contains(&node) || (is_away && member.holds_role() && !has_ended)
    };
    let is_sound = |node: NodeId| evidence(node).flaw.is_none() && !new.unsound.contains(&node);
    let dropped = old.absent.iter().chain(&old.in_sync).copied().filter(|node| !new.in_sync.contains(node));
    dropped.filter(|&node| is_sound(node) && is_expected_back(node)).collect()
}

/// The nodes whose copies have been found bad, and that are `learners` or may yet become some.
fn unsound(
    map: &PoolMap,
    old: &Replicas,
    learners: &[NodeId],
    evidence: &impl Fn(NodeId) -> ReplicaEvidence,
) -> Vec<NodeId> {
    let found_bad = old.active().chain(old.former.iter().copied()).filter(|&node| evidence(node).flaw.is_some());
    let all_bad: BTreeSet<_> = old.unsound.iter().copied().chain(found_bad).collect();
    // A node that has failed may come back with its bad copy.
    let may_return = |node: NodeId| !map.is_awake(node) && !evidence(node).has_ended;
    all_bad.into_iter().filter(|&node| learners.contains(&node) || may_return(node)).collect()
}

/// The nodes that are not in sync under the `new` replicas, and still hold every acknowledged write.
fn former(old: &Replicas, new: &Replicas, evidence: &impl Fn(NodeId) -> ReplicaEvidence) -> Vec<NodeId> {
    let dropped = old.former.iter().chain(&old.in_sync).copied().filter(|node| !new.in_sync.contains(node));
    // A damaged copy is given up only for a better one.
    let flaw_of_primary = evidence(new.primary()).flaw;
    let is_worth_keeping = |&node: &NodeId| {
        let flaw = evidence(node).flaw;
        flaw.is_none() || flaw == flaw_of_primary
    };
    dropped.filter(is_worth_keeping).collect()
}

/// The next replicas of `shard`. A `vacating` node is about to go, and hands the shard over once another has a copy.
pub(crate) fn reassign(
    map: &PoolMap,
    shard: ShardId,
    old: &Replicas,
    evidence: impl Fn(NodeId) -> ReplicaEvidence,
    vacating: Option<NodeId>,
    epoch: Epoch,
) -> Replicas {
    let mut in_sync = successors(map, old, &evidence);
    if in_sync.is_empty() {
        return old.clone();
    }

    let desired = desired(map, shard, vacating);
    if in_sync != old.in_sync {
        in_sync = thinned_to_domains(map, in_sync, &desired);
    }
    let learners: Vec<_> = desired.iter().copied().filter(|node| !in_sync.contains(node)).collect();
    let has_reached_desired = learners.is_empty() && desired.len() == map.redundancy.copies();
    if has_reached_desired {
        in_sync = desired;
    }
    let unsound = unsound(map, old, &learners, &evidence);
    let mut new = Replicas { learners, unsound, ..Replicas::new(old.since, in_sync) };
    // Once writes are acknowledged again, the copies of former replicas fall behind.
    if !new.takes_writes(map) {
        new.former = former(old, &new, &evidence);
    }
    new.absent = absent(map, old, &new, &evidence, vacating);
    if new != *old {
        new.since = epoch;
    }
    new
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::pool::fixture::running;
    use crate::pool::{Life, Member, Presence, Role};

    const SHARD: ShardId = ShardId(0);

    fn step(map: &mut PoolMap, caught_up: impl Fn(NodeId) -> bool) -> Replicas {
        step_with_flaws(map, caught_up, &[])
    }

    fn step_with_flaws(map: &mut PoolMap, caught_up: impl Fn(NodeId) -> bool, flaws: &[(NodeId, Flaw)]) -> Replicas {
        map.epoch.0 += 1;
        let evidence = |node| ReplicaEvidence {
            has_caught_up: caught_up(node),
            has_ended: map.member(node).is_some_and(|member| member.life.has_ended()),
            flaw: flaws.iter().find(|(replica, _)| *replica == node).map(|&(_, flaw)| flaw),
        };
        map.shards[0] = reassign(map, SHARD, &map.shards[0], evidence, None, map.epoch);
        map.shards[0].clone()
    }

    #[test]
    fn a_bad_copy_is_filled_anew_and_never_counted_on_meanwhile() {
        for flaw in [Flaw::Missing, Flaw::Stale, Flaw::Damaged] {
            let mut map = running(4, 2, 4, 0);
            let [a, b, c] = map.shards[0].in_sync[..] else { panic!("three replicas") };
            let short = step_with_flaws(&mut map, |_| false, &[(a, flaw)]);
            assert_eq!(short, Replicas { learners: vec![a], unsound: vec![a], ..Replicas::new(map.epoch, vec![b, c]) });
            assert_eq!(step(&mut map, |_| false), short);
            assert_eq!(step(&mut map, |_| true), Replicas::new(map.epoch, vec![a, b, c]));
        }
    }

    #[test]
    fn a_former_replica_that_has_returned_takes_over_from_a_last_copy_that_is_stale_or_damaged() {
        for flaw in [Flaw::Stale, Flaw::Damaged] {
            let mut map = running(2, 1, 2, 0);
            let [a, b] = map.shards[0].in_sync[..] else { panic!("two replicas") };
            for presence in [Presence::Unreachable, Presence::Awake] {
                map.members[b.0 as usize].presence = presence;
                step(&mut map, |_| false);
            }
            let after = step_with_flaws(&mut map, |_| false, &[(a, flaw)]);
            assert_eq!(after, Replicas { learners: vec![a], unsound: vec![a], ..Replicas::new(map.epoch, vec![b]) });
        }
    }

    #[test]
    fn with_no_sound_copy_a_damaged_one_serves_and_a_stale_or_missing_one_does_not() {
        let mut map = running(4, 2, 4, 0);
        let old = map.shards[0].clone();
        let [a, b, c] = old.in_sync[..] else { panic!("three replicas") };
        map.members[c.0 as usize].presence = Presence::Unreachable;
        assert_eq!(step_with_flaws(&mut map, |_| false, &[(a, Flaw::Missing), (b, Flaw::Stale)]), old);
        let short = step_with_flaws(&mut map, |_| false, &[(a, Flaw::Missing), (b, Flaw::Damaged)]);
        assert_eq!((short.in_sync, short.former), (vec![b], vec![c]));

        map.members[c.0 as usize].presence = Presence::Awake;
        assert_eq!(step_with_flaws(&mut map, |_| false, &[(b, Flaw::Missing)]).in_sync, [c]);
    }

    #[test]
    fn a_former_replica_with_a_damaged_copy_takes_over_when_no_other_is_left() {
        let mut map = running(2, 1, 2, 0);
        let [a, b] = map.shards[0].in_sync[..] else { panic!("two replicas") };
        map.members[b.0 as usize].presence = Presence::Unreachable;
        step(&mut map, |_| false);
        map.members[b.0 as usize].presence = Presence::Awake;
        assert_eq!(step_with_flaws(&mut map, |_| false, &[(a, Flaw::Missing), (b, Flaw::Damaged)]).in_sync, [b]);
    }

    #[test]
    fn a_shards_replicas_lie_in_one_group_and_every_group_has_shards() {
        let map = running(6, 2, 96, 0);
        let groups_of = |replicas: &Replicas| {
            BTreeSet::from_iter(replicas.active().map(|node| map.members[node.0 as usize].role.group()))
        };
        assert!(map.shards.iter().all(|replicas| groups_of(replicas).len() == 1));
        assert_eq!(BTreeSet::from_iter(map.shards.iter().flat_map(groups_of)).len(), 16);
    }

    #[test]
    fn a_silent_replica_is_replaced_and_writes_wait_for_its_successor() {
        let mut map = running(4, 2, 4, 0);
        let old = map.shards[0].clone();
        assert_eq!(step(&mut map, |_| true), old);
        map.members[old.primary().0 as usize].presence = Presence::Unreachable;
        let short = step(&mut map, |_| false);
        assert_eq!((&short.in_sync[..], &short.former[..]), (&old.in_sync[1..], &old.in_sync[..1]));
        assert!(!short.takes_writes(&map));
        let whole = step(&mut map, |_| true);
        assert!(whole.takes_writes(&map) && whole.former.is_empty() && whole.since > short.since);
    }

    #[test]
    fn a_stand_in_and_a_replica_in_one_failure_domain_are_not_enough_for_writes() {
        let mut map = running(2, 2, 3, 0);
        let [a, b, c] = map.shards[0].in_sync[..] else { panic!("three replicas") };
        let stand_in = NodeId(3);
        map.members[stand_in.0 as usize].presence = Presence::Awake;
        map.members[stand_in.0 as usize].domain = map.members[c.0 as usize].domain.clone();
        map.shards[0] = Replicas { learners: vec![c], ..Replicas::new(map.epoch, vec![a, b, stand_in]) };

        map.members[b.0 as usize].presence = Presence::Unreachable;
        let short = step(&mut map, |node| node == c);
        assert_eq!((&short.in_sync[..], &short.former[..]), (&[a, c][..], &[b, stand_in][..]));

        map.members[b.0 as usize].presence = Presence::Awake;
        assert!(!step(&mut map, |_| false).takes_writes(&map));
        assert_eq!(step(&mut map, |_| true), Replicas::new(map.epoch, vec![a, b, c]));
    }

    #[test]
    fn a_leaving_node_and_its_successor_in_one_failure_domain_are_not_enough_for_writes() {
        let mut map = running(2, 1, 2, 1);
        let [other, leaving] = map.shards[0].in_sync[..] else { panic!("two replicas") };
        let successor = NodeId(3);
        let like_leaving = map.members[leaving.0 as usize].clone();
        map.members[successor.0 as usize] = Member { id: successor, ..like_leaving };
        map.members[leaving.0 as usize].role = Role::Waiting;

        assert_eq!(step_with_flaws(&mut map, |_| false, &[(other, Flaw::Missing)]).in_sync, [leaving]);
        let short = step(&mut map, |node| node == successor);
        assert_eq!((short.in_sync, short.former), (vec![successor], vec![leaving]));
    }

    #[test]
    fn a_replica_whose_machine_changes_its_domain_serves_until_another_has_a_copy() {
        let mut map = running(4, 2, 4, 0);
        let old = map.shards[0].in_sync.clone();
        map.members[old[2].0 as usize].domain = map.members[old[0].0 as usize].domain.clone();
        assert_eq!(step(&mut map, |_| false).in_sync, old);
        assert!(!step(&mut map, |_| true).in_sync.contains(&old[2]));
    }

    #[test]
    fn a_failed_replica_is_absent_until_it_is_in_sync_again_or_is_replaced_and_never_at_version_1() {
        let mut map = running(4, 2, 4, 0);
        let away = map.shards[0].primary();
        map.members[away.0 as usize].presence = Presence::Unreachable;
        assert_eq!(step(&mut PoolMap { version: Version::V1, ..map.clone() }, |_| false).absent, []);
        assert_eq!(step(&mut map, |_| false).absent, [away]);
        let covered = step(&mut map, |_| true);
        assert!(covered.takes_writes(&map) && !covered.kept_by(away));
        assert_eq!(covered.absent, [away]);

        let mut replaced = map.clone();
        replaced.members[away.0 as usize].replaced_by = Some(NodeId(5));
        assert_eq!(step(&mut replaced, |_| false).absent, []);

        map.members[away.0 as usize].presence = Presence::Awake;
        assert_eq!(step(&mut map, |_| false).absent, [away]);
        assert_eq!(step(&mut map, |_| true).absent, []);
    }

    #[test]
    fn a_replica_that_hands_a_shard_over_is_absent_and_its_stand_in_never_is() {
        let mut map = running(4, 2, 4, 0);
        let leaving = map.shards[0].primary();
        let has_caught_up = |_| ReplicaEvidence { has_caught_up: true, ..ReplicaEvidence::default() };
        for (vacating, absent) in [(Some(leaving), vec![leaving]), (None, Vec::new())] {
            for _ in 0..2 {
                map.epoch.0 += 1;
                map.shards[0] = reassign(&map, SHARD, &map.shards[0], has_caught_up, vacating, map.epoch);
            }
            assert_eq!(map.shards[0].absent, absent);
        }
    }

    #[test]
    fn a_former_replica_returns_only_when_the_others_have_ended() {
        let mut map = running(4, 2, 4, 0);
        let [a, b, c] = map.shards[0].in_sync[..] else { panic!("three replicas") };
        map.members[c.0 as usize].presence = Presence::Unreachable;
        step(&mut map, |_| false);
        map.members[c.0 as usize].presence = Presence::Awake;
        for (retired, expected) in [(false, vec![a, b]), (true, vec![c])] {
            for member in [a, b].map(|node| node.0 as usize) {
                map.members[member].presence = Presence::Lost;
                map.members[member].life = if retired { Life::Discarded } else { Life::Active };
            }
            assert_eq!(step(&mut map, |_| false).in_sync, expected);
        }
    }

    #[test]
    fn whatever_fails_the_map_names_enough_nodes_with_every_write() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut map = running(4, 2, 4, 0);
            let mut whole: BTreeSet<_> = map.shards[0].active().collect();
            for _ in 0..60 {
                let presence = [Presence::Awake, Presence::Awake, Presence::Unreachable, Presence::Lost];
                let member = &mut map.members[random.random_range(0..6)];
                member.presence = presence[random.random_range(0..4)];
                member.life = if member.presence == Presence::Lost { Life::Discarded } else { Life::Active };
                let old = map.shards[0].clone();
                let reachable = old.active().all(|node| map.is_awake(node));
                let copied: Vec<_> = old.learners.iter().copied().filter(|_| reachable && random.random()).collect();
                whole.extend(&copied);
                if old.takes_writes(&map) && random.random() {
                    whole.retain(|node| old.in_sync.contains(node) || copied.contains(node));
                }
                let new = step(&mut map, |node| copied.contains(&node));
                whole.retain(|&node| new.kept_by(node));
                let trusted: BTreeSet<_> = new.in_sync.iter().chain(&new.former).copied().collect();
                assert!(trusted.is_subset(&whole) && trusted.len() >= 3, "seed {seed}: {new:?}, whole on {whole:?}");
            }
        }
    }
}
