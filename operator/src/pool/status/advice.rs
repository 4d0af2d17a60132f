//! What an administrator must do when a pool lacks a machine, with commands that can be pasted.

use ebb_core::pool::{Decision, Health, Member, PoolMap, Presence, Role};
use ebb_crds::StoragePool;

use crate::names::ResourceName;
use crate::platform::{PlatformState, Workload};

/// The advice for one pool after one round.
pub(super) struct Advisor<'a> {
    pool: ResourceName,
    map: &'a PoolMap,
    health: &'a Health,
    /// The embedded pool has no machines to add, and no kubectl.
    is_embedded: bool,
}

/// Whether the node has yet to run, and so needs a machine with a free volume.
fn is_pending(member: &Member) -> bool {
    member.disk.is_none() && member.should_run()
}

impl<'a> Advisor<'a> {
    pub fn new(pool: &StoragePool, decision: &'a Decision, platform_state: &PlatformState) -> Self {
        Self {
            pool: ResourceName::of(pool),
            map: &decision.map,
            health: &decision.health,
            is_embedded: platform_state.nodes.values().any(|workload| workload.dir.is_some()),
        }
    }

    fn lacks_spare(&self) -> bool {
        self.health.protected.reason == "NoSpare"
    }

    /// What lets a rebuild start, if it waits for a spare.
    pub fn how_to_get_spare(&self) -> Option<String> {
        if !self.lacks_spare() {
            return None;
        }
        let is_spare = |member: &&Member| {
            member.role == Role::Waiting && member.presence != Presence::Lost && !member.life.has_left()
        };
        let spares = Vec::from_iter(self.map.members.iter().filter(is_spare));
        if let Some(pending) = spares.iter().find(|spare| is_pending(spare)) {
            return Some(format!("add a machine with a free volume, on which {} can start", pending.name));
        }

        // The spares that there are cannot be used, so the spec must ask for one more than those.
        let waiting = self.map.waiting.max(spares.len()) + 1;
        if self.is_embedded {
            return Some(format!("raise nodes.waiting to {waiting}"));
        }
        let ResourceName { namespace, name } = &self.pool;
        let patch = serde_json::json!({"spec": {"nodes": {"waiting": waiting}}});
        Some(format!(
            "add a machine with a free volume, and raise nodes.waiting with \
             `kubectl -n {namespace} patch storagepool {name} --type=merge -p '{patch}'`"
        ))
    }

    /// What lets a new node have the machine of a lost `member`, if the pool needs a machine.
    pub fn how_to_reuse_machine(&self, member: &Member, workload: &Workload) -> Option<String> {
        let is_lost_with_volume = member.presence == Presence::Lost && member.disk.is_some();
        if self.is_embedded || !is_lost_with_volume || !self.needs_machine() || !self.can_do_without_lost_disks() {
            return None;
        }

        let ResourceName { namespace, name: pool } = &self.pool;
        let node = &member.name;
        let mut steps = Vec::new();
        if !member.life.has_ended() && member.retire_request.is_none() {
            steps.push(format!("run `ebb -n {namespace} --pool {pool} node retire --no-wait {node}`"));
        }
        if !workload.gone {
            steps.push(format!("run `kubectl -n {namespace} delete --ignore-not-found pvc/{node} pod/{node}-0`"));
        }
        steps.push("see that the machine has a free volume".into());
        Some(format!("to use its machine with a new disk, {}", steps.join(", then ")))
    }

    fn needs_machine(&self) -> bool {
        self.lacks_spare() || self.map.members.iter().any(is_pending)
    }

    /// Whether everything is known to be readable from the other nodes. Otherwise a lost disk may hold the only copy.
    fn can_do_without_lost_disks(&self) -> bool {
        self.health.ready.holds && (self.health.protected.holds || self.lacks_spare())
    }
}
