//! What the operator concludes from the symptoms that nodes report in one round.

use std::collections::BTreeMap;
use std::time::Duration;

use super::event::Event;
use super::map::PoolMap;
use super::replicas::Replicas;
use super::report::Report;
use super::sickness::{self, Answers, Sickness};
use super::symptoms::{BadCopy, ClosedShard, Flaw};
use super::verdict::{Shortfall, names};
use crate::id::{NodeId, ShardId};

#[derive(Clone, Debug, Default)]
pub struct Diagnosis {
    pub(super) sick: BTreeMap<NodeId, Sickness>,
    /// The bad copies under the present lists of replicas, by shard and replica.
    bad_copies: BTreeMap<(ShardId, NodeId), BadCopy>,
    /// A shard that its primary has been unable to serve for `failoverAfter`.
    closed_shard: Option<ClosedShard>,
    disk_errors: BTreeMap<NodeId, String>,
    /// The nodes with a rotten page in their database.
    rotten: Vec<NodeId>,
    /// The nodes that have started, and have yet to check what their disks hold.
    unchecked: Vec<NodeId>,
    /// Every awake node has answered, under the present map, and leads all of its shards.
    is_steady: bool,
}

fn all_copies_missing(map: &PoolMap, replica: NodeId) -> impl Iterator<Item = BadCopy> {
    let counted_on = map.shards().filter(move |(_, replicas)| replicas.counts_on(replica));
    counted_on.map(move |(shard, replicas)| BadCopy { shard, since: replicas.since, replica, flaw: Flaw::Missing })
}

impl Diagnosis {
    /// `reports` are from the nodes that have answered from their own disks.
    pub(super) fn of(map: &PoolMap, reports: &BTreeMap<NodeId, &Report>, failover_after: Duration) -> Self {
        let answers: Answers = reports.iter().map(|(&node, report)| (node, report.symptoms())).collect();
        let is_current = |copy: &BadCopy| map.replicas(copy.shard).is_some_and(|replicas| replicas.since == copy.since);
        let bad_copies = answers.values().flat_map(|symptoms| &symptoms.bad_copies).copied().filter(is_current);
        let emptied = reports.iter().filter(|(_, report)| report.has_lost_its_database());
        let bad_copies = bad_copies.chain(emptied.flat_map(|(&node, _)| all_copies_missing(map, node)));
        let closed_shard_of = |node| answers.get(&node)?.closed_shard.as_ref();
        let closed_shards = || map.awake().filter_map(|member| closed_shard_of(member.id));
        let is_informed = |node| reports.get(&node).is_some_and(|report| report.epoch == map.epoch);
        Self {
            sick: sickness::diagnose(map, &answers, failover_after),
            bad_copies: bad_copies.map(|copy| ((copy.shard, copy.replica), copy)).collect(),
            closed_shard: closed_shards().find(|closed| closed.lasted >= failover_after).cloned(),
            disk_errors: answers
                .iter()
                .filter_map(|(&node, symptoms)| Some((node, symptoms.disk_error.clone()?)))
                .collect(),
            rotten: answers.iter().filter(|(_, symptoms)| symptoms.has_rotten_page).map(|(&node, _)| node).collect(),
            unchecked: answers.iter().filter(|(_, symptoms)| symptoms.is_checking).map(|(&node, _)| node).collect(),
            is_steady: map.awake().all(|member| is_informed(member.id)) && closed_shards().next().is_none(),
        }
    }

    /// What is wrong with a node, for its status.
    pub fn ailment(&self, node: NodeId) -> Option<String> {
        if let Some(sickness) = self.sick.get(&node) {
            return Some(sickness.cause.clone());
        }
        if let Some(error) = self.disk_errors.get(&node) {
            return Some(format!("its disk refuses changes: {error}"));
        }
        if let Some(copy) = self.bad_copies.values().find(|copy| copy.replica == node) {
            return Some(format!("its copy of metadata shard {} is {}", copy.shard, copy.flaw));
        }
        self.rotten.contains(&node).then(|| "its database has a damaged page".into())
    }

    /// Why others must do the node's work, if they must.
    pub(super) fn cause_of_failover(&self, node: NodeId) -> Option<&str> {
        self.sick.get(&node).filter(|sickness| sickness.fails_over).map(|sickness| sickness.cause.as_str())
    }

    pub(super) fn is_checking(&self, node: NodeId) -> bool {
        self.unchecked.contains(&node)
    }

    pub(super) fn has_bad_copies(&self) -> bool {
        !self.bad_copies.is_empty()
    }

    pub(super) fn flaw(&self, shard: ShardId, replica: NodeId) -> Option<Flaw> {
        self.bad_copies.get(&(shard, replica)).map(|copy| copy.flaw)
    }

    /// Whether the replica of `copy` is still in sync under the next map.
    fn stays_in_sync(next: &PoolMap, copy: &BadCopy) -> bool {
        next.replicas(copy.shard).is_some_and(|replicas| replicas.in_sync.contains(&copy.replica))
    }

    /// One event for each node whose bad copies the next map gives up.
    pub(super) fn events(&self, next: &PoolMap) -> Vec<Event> {
        let given_up = self.bad_copies.values().filter(|copy| !Self::stays_in_sync(next, copy));
        let flaws: BTreeMap<NodeId, Flaw> = given_up.map(|copy| (copy.replica, copy.flaw)).collect();
        let event = |(node, flaw)| Event {
            node,
            reason: "MetadataCopyReplaced",
            message: format!("{} had metadata that was {flaw}: it is copied again from other nodes", next.name(node)),
            warning: true,
        };
        flaws.into_iter().map(event).collect()
    }

    /// The node that is to replace its rotten database. That costs it all of its copies, so one node does it at a
    /// time, while every shard can spare a copy and has one with no known rot.
    pub(super) fn database_to_replace(&self, next: &PoolMap) -> Option<NodeId> {
        let are_shards_whole =
            next.shards.iter().all(|replicas| replicas.takes_writes(next) && replicas.learners.is_empty());
        let is_safe = self.is_steady && are_shards_whole && !self.has_bad_copies() && self.unchecked.is_empty();
        if !is_safe {
            return None;
        }
        let has_sound_replica =
            |replicas: &Replicas| replicas.in_sync.iter().any(|replica| !self.rotten.contains(replica));
        let is_dispensable = |node: &NodeId| {
            next.shards.iter().filter(|replicas| replicas.in_sync.contains(node)).all(has_sound_replica)
        };
        self.rotten.iter().copied().find(is_dispensable)
    }

    /// Why requests fail under the next map, though every shard's primary is awake there.
    pub(super) fn ready(&self, next: &PoolMap) -> Result<(), Shortfall> {
        let is_in_the_way =
            |node: NodeId| next.member(node).is_some_and(|member| member.is_awake() && member.holds_role());
        if let Some((&node, sickness)) = self.sick.iter().find(|&(&node, _)| is_in_the_way(node)) {
            let message = format!("{} is sick, and no other node can do its work: {}", next.name(node), sickness.cause);
            return Err(Shortfall::new("NodeSick", message));
        }
        let is_useless = |copy: &&BadCopy| copy.flaw != Flaw::Damaged && Self::stays_in_sync(next, copy);
        if let Some(copy) = self.bad_copies.values().find(is_useless) {
            let message = format!("metadata shard {} has no sound copy on any node that answers", copy.shard);
            return Err(Shortfall::new("MetadataUnavailable", message));
        }
        match &self.closed_shard {
            Some(closed) => Err(Shortfall::new("MetadataUnavailable", closed.cause.clone())),
            None => Ok(()),
        }
    }

    /// Why the metadata could not tolerate its losses under the next map.
    pub(super) fn protected(&self, next: &PoolMap) -> Result<(), Shortfall> {
        let is_damaged = |node: NodeId| {
            let has_bad_copy =
                self.bad_copies.values().any(|copy| copy.replica == node && Self::stays_in_sync(next, copy));
            let is_replica = next.shards.iter().any(|replicas| replicas.in_sync.contains(&node));
            has_bad_copy || (is_replica && self.rotten.contains(&node))
        };
        let may_be_damaged = self.has_bad_copies() || !self.rotten.is_empty();
        if may_be_damaged && let Some(names) = names(next, |member| is_damaged(member.id)) {
            return Err(Shortfall::new(
                "MetadataDamaged",
                format!("the metadata on {names} is damaged, and not yet replaced"),
            ));
        }
        // A sleeper that has just woken counts as it did while it slept.
        match names(next, |member| member.role.is_fundamental() && member.is_awake() && self.is_checking(member.id)) {
            Some(names) => {
                Err(Shortfall::new("Checking", format!("waiting for {names} to check the disk after a start")))
            }
            None => Ok(()),
        }
    }
}
