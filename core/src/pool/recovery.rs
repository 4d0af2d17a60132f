//! The way back from the loss of every copy of a shard.
//!
//! Such a shard waits for good, unless an administrator approves the operator's [`Offer`]. The shard then gets a single
//! replica, which restores it from its checkpoint and does not lead it meanwhile. Once that copy is stored the list of
//! replicas changes again, and the others join as after any failure.
//!
//! A shard is lost only if none of the nodes that the map counts on can serve it, by the same evidence that lets a
//! former replica take over. An approval names one offer, and acting on it changes the replicas from which that name is
//! made. So an approval that is old, repeated or restored from a backup does nothing.

use std::collections::{BTreeMap, BTreeSet};

use super::event::Event;
use super::life::Life;
use super::map::{PoolMap, Recovery};
use super::member::{Member, Presence};
use super::replicas::Replicas;
use super::report::{CheckpointReport, GroupReport};
use super::round::Round;
use super::symptoms::Flaw;
use super::verdict::{ConditionVerdict, Health};
use crate::checkpoint::{self, Manifest};
use crate::format::Version;
use crate::id::{Epoch, GroupId, NodeId, ShardId};
use crate::meta::Route;
use crate::object::rows;
use crate::placement::placement_candidates;

/// What approving a recovery would do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The name by which it is approved.
    pub id: String,
    pub lost: BTreeSet<ShardId>,
    /// The newest checkpoint of each lost shard that has one.
    pub checkpoints: BTreeMap<ShardId, Manifest>,
    /// The list of buckets and access keys is among what is lost.
    pub has_lost_directory: bool,
    /// The nodes that may hold files, and answer.
    pub holders: BTreeSet<NodeId>,
    /// The failed nodes, whose files and fragments of checkpoints cannot be counted on.
    pub silent: Vec<NodeId>,
}

/// Where a pool stands with shards that no node serves.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Prospect {
    #[default]
    NothingLost,
    /// These nodes are silent, and may still have the only copy of a shard.
    AwaitingReplicas(BTreeSet<NodeId>),
    /// Shards are lost at pool version 1, which has no checkpoints.
    Unsupported,
    /// Shards are lost, and these nodes have yet to say which checkpoints they hold.
    Searching(BTreeSet<NodeId>),
    Offered(Offer),
}

impl Prospect {
    /// Whether every node that may hold a file is to be awake, and to report its fragments of checkpoints.
    pub(super) fn needs_all_holders(&self) -> bool {
        matches!(self, Self::Searching(_) | Self::Offered(_))
    }
}

impl PoolMap {
    pub fn is_restoring(&self, shard: ShardId) -> bool {
        self.recovery.as_ref().is_some_and(|recovery| recovery.pending.contains_key(&shard))
    }

    /// The nodes that may hold segments or checkpoints, and can be asked for them.
    pub(super) fn possible_holders(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.disk.is_some() && !member.has_failed() && !member.is_spare())
    }
}

fn checkpoint_report<'a>(round: &'a Round, map: &PoolMap, node: NodeId) -> Option<&'a CheckpointReport> {
    round.report(map, map.member(node)?)?.checkpoints.as_ref()
}

/// Why a step of the recovery has failed on some node.
fn trouble<'a>(round: &'a Round, map: &PoolMap) -> Option<&'a String> {
    map.awake().find_map(|member| checkpoint_report(round, map, member.id)?.recovery_trouble.as_ref())
}

/// Looks for shards that the replicas in `map` cannot serve. While a recovery is in trouble, those that it has yet to
/// restore count as lost, so that it can be approved anew with what is left.
///
/// `diskless` has the lost nodes that were last heard without their disks. A lost node is not heard in every round.
pub(super) fn assess(round: &Round, map: &PoolMap, diskless: &mut BTreeSet<NodeId>) -> Prospect {
    for member in &map.members {
        if member.presence != Presence::Lost || round.report(map, member).is_some() {
            diskless.remove(&member.id);
        } else if round.has_wrong_disk(map, member) {
            diskless.insert(member.id);
        }
    }
    let mut lost = BTreeSet::new();
    let mut awaited = BTreeSet::new();
    let is_in_trouble = map.recovery.is_some() && trouble(round, map).is_some();
    for (shard, replicas) in map.shards() {
        let may_have_copy = |node: &NodeId| {
            let is_useless = matches!(round.diagnosis.flaw(shard, *node), Some(Flaw::Missing | Flaw::Stale));
            let has_ended = map.member(*node).is_none_or(|member| round.has_ended(map, member));
            !is_useless && !has_ended && !diskless.contains(node)
        };
        if map.is_restoring(shard) {
            if is_in_trouble {
                lost.insert(shard);
            }
        } else if !(map.is_awake(replicas.primary()) && may_have_copy(&replicas.primary())) {
            // A learner that is silent may have caught up.
            let silent_learners = replicas.learners.iter().filter(|&&node| !map.is_awake(node));
            let candidates = replicas.in_sync.iter().chain(&replicas.former).chain(silent_learners);
            let possible_replicas = Vec::from_iter(candidates.copied().filter(may_have_copy));
            if possible_replicas.is_empty() {
                lost.insert(shard);
            }
            awaited.extend(possible_replicas.into_iter().filter(|&node| !map.is_awake(node)));
        }
    }
    if !awaited.is_empty() {
        Prospect::AwaitingReplicas(awaited)
    } else if lost.is_empty() {
        Prospect::NothingLost
    } else if map.version < Version::V2 {
        Prospect::Unsupported
    } else {
        search(round, map, lost)
    }
}

fn search(round: &Round, map: &PoolMap, lost: BTreeSet<ShardId>) -> Prospect {
    let mut fragments = Vec::new();
    let mut unheard = BTreeSet::new();
    for member in map.possible_holders() {
        match checkpoint_report(round, map, member.id).and_then(|report| report.fragments.as_ref()) {
            Some(held) if member.is_awake() => fragments.extend(held.iter().map(|&fragment| (member.id, fragment))),
            _ => {
                unheard.insert(member.id);
            }
        }
    }
    if !unheard.is_empty() {
        return Prospect::Searching(unheard);
    }
    let checkpoints = checkpoint::newest(&checkpoint::readable(fragments), &lost);
    let is_silent = |member: &&Member| member.has_failed() && !matches!(member.life, Life::Discarded | Life::Retired);
    let holders = map.possible_holders().map(|member| member.id).collect();
    Prospect::Offered(Offer {
        id: offer_id(map, &lost, &checkpoints, &holders),
        has_lost_directory: map.shard_of(rows::directory()).is_some_and(|shard| lost.contains(&shard)),
        silent: map.members.iter().filter(is_silent).map(|member| member.id).collect(),
        lost,
        checkpoints,
        holders,
    })
}

fn offer_id(
    map: &PoolMap,
    lost: &BTreeSet<ShardId>,
    checkpoints: &BTreeMap<ShardId, Manifest>,
    holders: &BTreeSet<NodeId>,
) -> String {
    let mut terms = Vec::from_iter(holders.iter().flat_map(|node| node.0.to_be_bytes()));
    for (shard, replicas) in map.shards().filter(|(shard, _)| lost.contains(shard)) {
        terms.extend(shard.0.to_be_bytes());
        terms.extend(replicas.since.0.to_be_bytes());
        terms.extend(checkpoints.get(&shard).map(|manifest| manifest.id).unwrap_or_default().0);
    }
    format!("{:016x}", Route::of(&[&map.pool.0, &terms]).0)
}

/// Makes an awake node the only replica of `shard`. Returns false if no node can be.
fn appoint_restorer(map: &mut PoolMap, shard: ShardId, next: Epoch) -> bool {
    let Some(restorer) = placement_candidates(map, &shard.0.to_le_bytes()).first().map(|member| member.id) else {
        return false;
    };
    map.shards[shard.0 as usize] = Replicas::new(next, vec![restorer]);
    true
}

/// Begins the recovery that `prospect` offers, if an administrator has approved that very offer.
pub(super) fn begin_if_approved(round: &Round, map: &mut PoolMap, prospect: &Prospect, next: Epoch) -> Option<Event> {
    let Prospect::Offered(offer) = prospect else { return None };
    if round.spec.overrides.recover.as_ref() != Some(&offer.id) {
        return None;
    }
    let mut pending = BTreeMap::new();
    for &shard in &offer.lost {
        if appoint_restorer(map, shard, next) {
            pending.insert(shard, offer.checkpoints.get(&shard).map(|manifest| manifest.id));
        }
    }
    let node = map.replicas(*pending.keys().next()?)?.primary();
    let message = format!("as asked, {} lost metadata shards are restored from checkpoints", pending.len());
    // The shards of an earlier approval stay pending. Otherwise a node would begin to serve a shard that it has not
    // finished restoring.
    for (&shard, &checkpoint) in map.recovery.iter().flat_map(|earlier| &earlier.pending) {
        pending.entry(shard).or_insert(checkpoint);
    }
    map.recovery = Some(Recovery { since: next, pending, holders: offer.holders.clone() });
    map.recovered_at = Some(round.now);
    Some(Event { node, reason: "RecoveryBegun", message, warning: true })
}

/// Hands the shards that have been restored to their replicas, and ends the recovery once the pool serves again.
pub(super) fn follow(
    round: &Round,
    map: &mut PoolMap,
    groups: &BTreeMap<GroupId, GroupReport>,
    next: Epoch,
) -> Option<Event> {
    let mut recovery = map.recovery.take()?;
    for shard in Vec::from_iter(recovery.pending.keys().copied()) {
        let replicas = map.shards[shard.0 as usize].clone();
        let report = checkpoint_report(round, map, replicas.primary());
        if !map.is_awake(replicas.primary()) {
            appoint_restorer(map, shard, next);
        } else if report.is_some_and(|report| report.restored.contains(&(shard, replicas.since))) {
            map.shards[shard.0 as usize].since = next;
            recovery.pending.remove(&shard);
            recovery.since = next;
        }
    }

    let directory_replica = map.replicas(map.shard_of(rows::directory())?)?.primary();
    let report = checkpoint_report(round, map, directory_replica);
    let has_sheltered_strays = report.is_some_and(|report| report.has_sheltered_strays == Some(recovery.since));
    // Until then, the pool's conditions would go by catalogues that are no more.
    let is_scanned = groups.values().all(|summary| summary.epoch >= recovery.since);
    if recovery.pending.is_empty() && has_sheltered_strays && is_scanned {
        let message = "the lost metadata has been restored: `ebb fsck` names any object that cannot be read".into();
        return Some(Event { node: directory_replica, reason: "RecoveryEnded", message, warning: false });
    }
    map.recovery = Some(recovery);
    None
}

/// Has `Ready` and `Protected` tell of a loss, or of a recovery that has not ended.
pub(super) fn qualify(round: &Round, map: &PoolMap, prospect: &Prospect, health: &mut Health) {
    let Some(recovery) = &map.recovery else {
        if *prospect != Prospect::NothingLost && !health.ready.holds {
            health.ready.message.push_str("; `ebb recover` says what can be done");
        }
        return;
    };
    let mut message = match recovery.pending.len() {
        0 if health.ready.holds => "the restored metadata is being checked".into(),
        0 => format!("the metadata has been restored, and {}", health.ready.message),
        count => format!("{count} metadata shards are being restored from checkpoints"),
    };
    if let Some(trouble) = trouble(round, map) {
        message.push_str(&format!("; last error: {trouble}"));
    }
    health.ready = ConditionVerdict { holds: false, reason: "Recovering", message };
    health.protected = health.ready.clone();
}
