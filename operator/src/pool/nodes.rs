//! The operator's calls to a pool's nodes: polls for their reports, and the map and directives that they are sent.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_core::pool::{Decision, Fault, Member, NodeObservation, Outage, PoolMap, Presence, Report};
use ebb_crds::StoragePool;
use ebb_protocol::Error;
use ebb_protocol::calls::control::{self, EndpointConfig, Order, Poll};
use ebb_protocol::transport::{Client, Peer};
use futures::FutureExt;
use futures::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use crate::names::ResourceName;
use crate::platform::{MachineState, PlatformState, Switch, Workload};

/// A node whose disk has kept it waiting for this long is sent nothing, since the round would wait for that disk too.
const BUSY_DISK: Duration = Duration::from_secs(2);

pub(super) type Observations = BTreeMap<NodeId, NodeObservation>;

/// The report of each node that has answered.
pub(super) fn reports(observations: &Observations) -> BTreeMap<NodeId, &Report> {
    observations.iter().filter_map(|(&node, observation)| Some((node, observation.report.as_ref()?))).collect()
}

/// The operator's contact with one node, for as long as the node runs at one address.
struct Contact {
    peer: Peer,
    poll: Option<AbortOnDropHandle<ebb_protocol::Result<Report>>>,
    /// Why the last poll failed.
    poll_fault: Option<Fault>,
    /// Why the node did not take its last instructions.
    refusal: Option<Fault>,
}

impl Contact {
    fn start_poll(&mut self) {
        if self.poll.is_none() {
            let peer = self.peer.clone();
            self.poll = Some(AbortOnDropHandle::new(ebb_runtime::spawn(async move { peer.call(&Poll).await })));
        }
    }

    /// Waits for the poll, unless the node has already failed: a dead machine drops packets, and would slow every
    /// round. Such a node's answer counts in a later round.
    async fn finish_poll(&mut self, pool: &ResourceName, member: &Member) -> Option<Report> {
        let poll = self.poll.take_if(|poll| poll.is_finished() || !member.has_failed())?;
        let answer = poll.await.unwrap_or_else(|panic| Err(panic.into()));
        let was_silent = self.poll_fault.take().is_some();
        // A node that is starting is not expected to answer yet.
        let is_expected = member.is_awake() || member.has_failed();
        match answer {
            Ok(report) => {
                if was_silent && is_expected {
                    tracing::info!(%pool, node = member.name, "the node answers again");
                }
                Some(report)
            }
            Err(error) => {
                if !was_silent && is_expected && member.outage == Outage::None {
                    tracing::warn!(%pool, node = member.name, %error, "the node does not answer");
                }
                self.poll_fault = Some(fault_of(error));
                None
            }
        }
    }

    fn fault(&self) -> Option<Fault> {
        self.poll_fault.as_ref().or(self.refusal.as_ref()).cloned()
    }
}

fn fault_of(error: Error) -> Fault {
    match error {
        Error::Unavailable(cause) => Fault::NoAnswer(cause),
        Error::Incompatible(cause) => Fault::Incompatible(cause),
        other => Fault::Refused(other.to_string()),
    }
}

pub(super) struct Nodes {
    pool: ResourceName,
    client: Client,
    contacts: BTreeMap<NodeId, Contact>,
}

impl Nodes {
    pub fn new(pool: ResourceName, client: Client) -> Self {
        Self { pool, client, contacts: BTreeMap::new() }
    }

    pub fn peer(&self, node: NodeId) -> Option<&Peer> {
        self.contacts.get(&node).map(|contact| &contact.peer)
    }

    /// Polls the nodes that should run, and joins their answers with what the platform knows of them.
    pub async fn observe(
        &mut self,
        pool: &StoragePool,
        map: &PoolMap,
        platform_state: &PlatformState,
        machines: &BTreeMap<String, MachineState>,
    ) -> Observations {
        for member in &map.members {
            let address = platform_state.nodes.get(&member.id).and_then(|workload| workload.dial.as_deref());
            self.set_address(member.id, if member.should_run() { address } else { None });
            if let Some(contact) = self.contacts.get_mut(&member.id) {
                contact.start_poll();
            }
        }

        let mut observations = Observations::new();
        for member in &map.members {
            let Some(workload) = platform_state.nodes.get(&member.id) else { continue };
            let mut report = None;
            let mut fault = None;
            if let Some(contact) = self.contacts.get_mut(&member.id) {
                report = contact.finish_poll(&self.pool, member).await;
                fault = contact.fault();
            }
            let from_platform = platform_observation(pool, member, workload, machines);
            observations.insert(member.id, NodeObservation { report, fault, ..from_platform });
        }
        observations
    }

    /// Forgets the node's calls and faults if its address has changed.
    fn set_address(&mut self, node: NodeId, address: Option<&str>) {
        if self.peer(node).map(Peer::address) == address {
            return;
        }
        self.contacts.remove(&node);
        if let Some(address) = address {
            let peer = self.client.peer(address, node);
            self.contacts.insert(node, Contact { peer, poll: None, poll_fault: None, refusal: None });
        }
    }

    fn addresses_not_in(&self, map: &PoolMap) -> Option<BTreeMap<NodeId, String>> {
        let mut addresses = BTreeMap::new();
        for member in &map.members {
            if let Some(peer) = self.peer(member.id)
                && peer.address() != member.address
            {
                addresses.insert(member.id, peer.address().to_string());
            }
        }
        Some(addresses).filter(|addresses| !addresses.is_empty())
    }

    /// Sends the map, the directives and the endpoint's configuration to the nodes that answered. A node that misses
    /// them gets them in the next round.
    pub async fn instruct(&mut self, decision: &Decision, observations: &Observations, endpoint: &EndpointConfig) {
        let map = &decision.map;
        // A disk is bound to the first pool whose map it takes, so it gets none before the pool has formed.
        if map.shards.is_empty() {
            return;
        }
        let endpoint_digest = endpoint.digest();
        let map_json = LazyLock::new(|| bytes::Bytes::from(map.to_json()));
        let order = Order { directives: decision.directives.clone(), addresses: self.addresses_not_in(map) };
        let instruct = async |peer: &Peer, report: &Report| {
            if report.epoch < map.epoch {
                control::publish_map(peer, map_json.clone()).await?;
            }
            let digest_on_node = peer.call(&order).await?;
            if digest_on_node != Some(endpoint_digest) {
                peer.call(endpoint).await?;
            }
            Ok::<(), Error>(())
        };

        let mut calls = Vec::new();
        for (&node, observation) in observations {
            if let Some(report) = &observation.report
                && report.symptoms().disk_wait < BUSY_DISK
                && !map.is_forked_from(report)
                && let Some(peer) = self.peer(node)
            {
                calls.push(instruct(peer, report).map(move |outcome| (node, outcome)));
            }
        }
        let outcomes = join_all(calls).await;
        for (node, outcome) in outcomes {
            let Some(contact) = self.contacts.get_mut(&node) else { continue };
            if let Err(error) = &outcome
                && contact.refusal.is_none()
            {
                let node = map.name(node);
                tracing::warn!(pool = %self.pool, epoch = %map.epoch, node, %error, "cannot instruct the node");
            }
            contact.refusal = outcome.err().map(fault_of);
        }
    }
}

/// What is known of a node without asking it.
fn platform_observation(
    pool: &StoragePool,
    member: &Member,
    workload: &Workload,
    machines: &BTreeMap<String, MachineState>,
) -> NodeObservation {
    let machine = workload.machine.clone().or(member.machine.clone());
    let machine_state = machine.as_ref().and_then(|name| machines.get(name));
    let phase = machine_state.and_then(MachineState::phase);
    let is_switched_off = pool.switching().explains_absence(phase, ebb_runtime::now());
    // A sleeper whose volume would follow it to any machine does not depend on the one where it last ran.
    let is_between_machines =
        workload.roams && workload.machine.is_none() && matches!(member.presence, Presence::Asleep | Presence::Waking);
    let machine_state = machine_state.filter(|_| !is_between_machines);
    NodeObservation {
        address: workload.address.clone(),
        domain: workload.domain.clone(),
        zone: workload.zone.clone(),
        gone: workload.gone,
        switched: machine.as_ref().is_some_and(|name| Switch::of(pool, name).is_some()),
        booting: pool.switching().is_booting(phase, ebb_runtime::now()),
        machine_down: machine_state.is_some_and(|state| !state.ready) && !is_switched_off,
        crashed: workload.crashed,
        cordoned: machine_state.is_some_and(|state| state.cordoned && state.claim.is_none()),
        outdated: workload.outdated,
        other_release: workload.other_release,
        ready: workload.ready,
        stopping: workload.stopping,
        machine,
        report: None,
        fault: None,
    }
}

#[cfg(test)]
mod tests {
    use ebb_core::id::Uid;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_sleeper_depends_on_its_last_machine_only_if_its_volume_is_there() {
        let spec = json!({"redundancy": {"replication": {"copies": 2}}, "nodes": {"fundamental": 2}, "storage": {"size": "1Gi"}});
        let pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
        let mut member = PoolMap::create(Uid::default(), &pool.model()).members.remove(2);
        member.machine = Some("old".into());
        let machines =
            [("old".into(), MachineState { ready: false, ..MachineState::new(&pool, true, None, None) })].into();

        for (presence, roams, depends) in
            [(Presence::Asleep, false, true), (Presence::Asleep, true, false), (Presence::Awake, true, true)]
        {
            member.presence = presence;
            let seen = platform_observation(&pool, &member, &Workload { roams, ..Workload::default() }, &machines);
            assert_eq!([seen.cordoned, seen.machine_down], [depends; 2], "{presence:?}, {roams}");
        }
    }
}
