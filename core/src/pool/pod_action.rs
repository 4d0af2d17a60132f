//! What is done to a storage node's pod in one round.
//!
//! [`decide`](super::decide()) says which node is restarted and which may be absent. This module turns that into the
//! pod's labels and its deletion, in an order that is safe for the S3 Service.

use super::{Member, Outage, Role};

/// The labels by which the operator steers a pod that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PodLabels {
    /// The S3 Service sends clients to the pod.
    pub serving: bool,
    /// The disruption budget lets the pod be evicted.
    pub evictable: bool,
}

impl PodLabels {
    /// The labels for a pod of `member` that is not about to be restarted.
    pub fn of(member: &Member) -> Self {
        let is_idle_spare = member.role == Role::Waiting && !member.life.has_left();
        Self {
            serving: member.is_serving(),
            evictable: member.outage == Outage::Granted || member.has_failed() || is_idle_spare,
        }
    }
}

/// What the operator sees of a pod that exists and is not being deleted.
#[derive(Clone, Copy, Debug)]
pub struct PodFacts {
    /// The pod is outdated, and its node is the one that is restarted now.
    pub is_restart_due: bool,
    /// The pod cannot start, and its StatefulSet now has another template.
    pub is_stuck_on_old_template: bool,
    /// The pool's map is being recovered, so the nodes' roles are not known.
    pub is_map_provisional: bool,
    /// The pod's labels now. Each is `None` if it is missing or malformed.
    pub serving: Option<bool>,
    pub evictable: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PodAction {
    Keep,
    Relabel(PodLabels),
    Delete,
}

pub fn decide(member: &Member, pod: PodFacts) -> PodAction {
    // A pod that cannot start has nothing to lose by a new template. One that runs waits for its turn.
    if pod.is_stuck_on_old_template {
        return PodAction::Delete;
    }
    // The Service lets go of the pod first, in case the API server is lost as the pod stops.
    if pod.is_restart_due && pod.serving == Some(false) {
        return PodAction::Delete;
    }

    let mut labels = PodLabels::of(member);
    if pod.is_restart_due {
        labels.serving = false;
    }
    let has_labels = pod.serving == Some(labels.serving) && pod.evictable == Some(labels.evictable);
    if has_labels || pod.is_map_provisional { PodAction::Keep } else { PodAction::Relabel(labels) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::id::Uid;
    use crate::pool::{PoolMap, Presence, fixture};

    const SERVING: PodFacts = PodFacts {
        is_restart_due: false,
        is_stuck_on_old_template: false,
        is_map_provisional: false,
        serving: Some(true),
        evictable: Some(false),
    };

    fn data_node(presence: Presence) -> Member {
        let mut member = PoolMap::create(Uid::default(), &fixture::spec(2, 1, 2, 0)).members.remove(0);
        member.presence = presence;
        member
    }

    #[test]
    fn a_pod_leaves_the_service_before_it_is_restarted() {
        let node = data_node(Presence::Awake);
        assert_eq!(decide(&node, SERVING), PodAction::Keep);
        let due = PodFacts { is_restart_due: true, ..SERVING };
        assert_eq!(decide(&node, due), PodAction::Relabel(PodLabels { serving: false, evictable: false }));
        assert_eq!(decide(&node, PodFacts { serving: Some(false), ..due }), PodAction::Delete);
    }

    #[test]
    fn a_stuck_pod_does_not_wait_for_its_turn() {
        let stuck = PodFacts { is_stuck_on_old_template: true, ..SERVING };
        assert_eq!(decide(&data_node(Presence::Waking), stuck), PodAction::Delete);
    }

    #[test]
    fn a_failed_nodes_pod_may_be_evicted_but_not_by_a_provisional_map() {
        let node = data_node(Presence::Unreachable);
        assert_eq!(decide(&node, SERVING), PodAction::Relabel(PodLabels { serving: false, evictable: true }));
        assert_eq!(decide(&node, PodFacts { is_map_provisional: true, ..SERVING }), PodAction::Keep);
    }
}
