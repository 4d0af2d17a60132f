//! Who owns each shard of the metadata, and how that changes.
//!
//! One rule makes every change safe: a new list of in-sync owners is drawn only from nodes that hold
//! every acknowledged write. Those are the in-sync owners, joiners that have caught up under the
//! present list, and former owners.

use crate::id::{Epoch, NodeId, ShardId};
use crate::placement::{keepers, spread_over};
use crate::pool::{Owners, PoolMap};

/// Enough shards to balance the pool, and few enough that a listing can merge them.
fn shard_count(fundamental: usize) -> u32 {
    (fundamental * 4).next_power_of_two().clamp(16, 4096) as u32
}

fn desired(map: &PoolMap, shard: ShardId) -> Vec<NodeId> {
    spread_over(map, Vec::new(), keepers(map, &shard.0.to_le_bytes()), map.redundancy.copies())
}

/// The shards of a new pool; `None` if its awake nodes span too few failure domains.
pub(crate) fn form(map: &PoolMap, epoch: Epoch) -> Option<Vec<Owners>> {
    let fundamental = map.members.iter().filter(|member| member.role.is_fundamental()).count();
    let owners = |shard| {
        let in_sync = desired(map, ShardId(shard));
        let owners = Owners { since: epoch, in_sync, joining: Vec::new(), former: Vec::new() };
        owners.takes_writes(map).then_some(owners)
    };
    (0..shard_count(fundamental)).map(owners).collect()
}

/// The next owners of `shard`. `caught_up` tells whether a joiner has a whole copy under `old`.
pub(crate) fn reassign(
    map: &PoolMap,
    shard: ShardId,
    old: &Owners,
    caught_up: impl Fn(NodeId) -> bool,
    has_ended: impl Fn(NodeId) -> bool,
    epoch: Epoch,
) -> Owners {
    let promoted = old.joining.iter().copied().filter(|&node| caught_up(node));
    let mut in_sync: Vec<_> = old.in_sync.iter().copied().chain(promoted).filter(|&node| map.is_awake(node)).collect();
    if in_sync.is_empty() {
        // A former owner grants no leases, so owners that are merely cut off would go on serving reads beside it,
        // however long they have been silent.
        let all_ended = old.in_sync.iter().all(|&node| has_ended(node));
        match old.former.iter().find(|&&node| all_ended && map.is_awake(node)) {
            Some(&node) => in_sync.push(node),
            None => return old.clone(),
        }
    }

    let desired = desired(map, shard);
    let joining: Vec<_> = desired.iter().copied().filter(|node| !in_sync.contains(node)).collect();
    if joining.is_empty() && desired.len() == map.redundancy.copies() {
        in_sync = desired;
    }
    let mut new = Owners { since: old.since, in_sync, joining, former: Vec::new() };
    // Once writes are acknowledged again, the copies of former owners fall behind.
    if !new.takes_writes(map) {
        new.former =
            old.former.iter().chain(&old.in_sync).copied().filter(|node| !new.in_sync.contains(node)).collect();
    }
    if new != *old {
        new.since = epoch;
    }
    new
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::pool::fixture::running;
    use crate::pool::{Life, Presence};

    const SHARD: ShardId = ShardId(0);

    fn step(map: &mut PoolMap, caught_up: impl Fn(NodeId) -> bool) -> Owners {
        map.epoch.0 += 1;
        let has_ended = |node| map.member(node).is_some_and(|member| member.life.has_ended());
        map.shards[0] = reassign(map, SHARD, &map.shards[0], caught_up, has_ended, map.epoch);
        map.shards[0].clone()
    }

    #[test]
    fn a_silent_owner_is_replaced_and_writes_wait_for_its_successor() {
        let mut map = running(4, 2, 4, 0);
        let old = map.shards[0].clone();
        assert_eq!(step(&mut map, |_| true), old);
        map.members[old.first().0 as usize].presence = Presence::Unreachable;
        let short = step(&mut map, |_| false);
        assert_eq!((&short.in_sync[..], &short.former[..]), (&old.in_sync[1..], &old.in_sync[..1]));
        assert!(!short.takes_writes(&map));
        let whole = step(&mut map, |_| true);
        assert!(whole.takes_writes(&map) && whole.former.is_empty() && whole.since > short.since);
    }

    #[test]
    fn a_former_owner_returns_only_when_the_others_have_ended() {
        let mut map = running(4, 2, 4, 0);
        let [a, b, c] = map.shards[0].in_sync[..] else { panic!("three owners") };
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
                let copied: Vec<_> = old.joining.iter().copied().filter(|_| reachable && random.random()).collect();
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
