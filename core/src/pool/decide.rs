//! One round of the operator's work on a pool.
//!
//! The steps change one draft of the next map, and pass their findings on through [`Memory`]. So their order matters:
//!
//! 1. **Isolation** comes first, since an operator that is cut off must draw no conclusion from silence.
//! 2. **Members.** Each node's presence is updated. Then nodes are added and retired, and spares take the roles that
//!    either step has left vacant.
//! 3. **Metadata.** Shards get their replicas from among those members. Only a shard that still has none is lost, so
//!    the search for lost shards follows.
//! 4. **Background work.** Encoding comes before checkpoints, which follow its passes. Rebalancing comes before
//!    maintenance, which gives it a share of the rate.
//! 5. **Power.** Everything above may need nodes awake, so only now is it known which may sleep. A node may go for a
//!    drain or a restart once those that cover for it are awake.
//! 6. **Restart and version.** A node is restarted by the outage that step 5 has granted. Tenants are admitted, and
//!    the newer ways to store objects are allowed, once the version is high enough for every node to know them.
//! 7. **Conditions** describe the finished map.
//!
//! Three findings reach an earlier step, and so take effect a round later: whether the pool is protected (from 7 to 2,
//! 4 and 5), which node is to hand over its shards (from 5 to 3), and whether the pool is quiet enough to rebalance
//! (within 4).

use std::collections::{BTreeMap, BTreeSet};

use super::clocks::Clocks;
use super::diagnosis::Diagnosis;
use super::directives::Directives;
use super::event::Event;
use super::isolation::Isolation;
use super::maintenance::{self, MaintenanceStatus};
use super::map::PoolMap;
use super::memory::Memory;
use super::needs::Needs;
use super::recovery::{self, Prospect};
use super::report::NodeObservation;
use super::round::Round;
use super::spec::PoolSpec;
use super::verdict::{ConditionVerdict, Health};
use super::{balance, encoding, health, load, membership, outage, power, resize, restart, shards, upgrade};
use crate::format::Version;
use crate::id::{Epoch, NodeId};
use crate::time::Timestamp;

/// What one round has decided.
#[derive(Clone, Debug)]
pub struct Decision {
    /// One epoch later than the current map if it differs from it. It must be stored by
    /// compare-and-swap before any node sees it or is stopped because of it.
    pub map: PoolMap,
    pub directives: Directives,
    pub events: Vec<Event>,
    pub health: Health,
    pub repair: MaintenanceStatus,
    /// The one outdated node that is to be restarted now.
    pub restart: Option<NodeId>,
    pub diagnosis: Diagnosis,
    /// The operator has not heard most nodes for `failoverAfter`, and takes the fault to be its own.
    pub is_cut_off: bool,
    /// What can be done about metadata that no node serves.
    pub prospect: Prospect,
    /// The checkpoints hold every change to the metadata up to this time, if this operator knows of one.
    pub checkpointed: Option<Timestamp>,
}

/// Decides the pool's next map from what its nodes and their platform say at the moment that `clocks` show.
pub fn decide(
    spec: &PoolSpec,
    current: &PoolMap,
    observations: &BTreeMap<NodeId, NodeObservation>,
    memory: &mut Memory,
    clocks: impl Into<Clocks>,
) -> Decision {
    let round = Round::new(spec, current, observations, clocks.into());
    let next = Epoch(current.epoch.0 + 1);
    memory.note_reports(&round, current);
    if let Some(isolation) = Isolation::detect(&round, current, memory) {
        return stand_still(round, current, memory, &isolation);
    }

    let mut map = current.clone();
    let mut events = update_members(&round, current, &mut map, memory, next);
    let vacating = memory.turns.vacating(&map);
    events.extend(place_metadata(&round, current, &mut map, memory, vacating, next));
    let repair = schedule_background_work(&round, &mut map, memory);
    let disruption = switch_nodes(&round, &mut map, memory, &mut events);
    if memory.turns.vacating(&map) != vacating {
        memory.ring_at_rest = None;
    }
    memory.sleepers.record(&round, current, &mut map);

    let restart = restart::choose(&round, &map, &BTreeSet::new(), &mut memory.last_restart);
    let upgraded = upgrade::raise(&round, &mut map);
    if map.version >= Version::V2 {
        map.tenants.clone_from(&spec.overrides.tenants);
        memory.directives.encode_on_arrival_from = Some(spec.policy.encode_on_arrival_from);
        memory.directives.tiny_object_bytes = Some(spec.policy.tiny_object_bytes);
    }
    if map != *current {
        map.epoch = next;
    }

    let health = health::assess(&round, &map, memory, disruption, upgraded, &repair.deferred);
    memory.protected = health::has_every_file(&health.protected);
    let is_unchanged = map.epoch == current.epoch;
    memory.directives.replace_database = if is_unchanged { round.diagnosis.database_to_replace(&map) } else { None };
    Decision {
        map,
        directives: memory.directives.clone(),
        events,
        health,
        repair,
        restart,
        diagnosis: round.diagnosis,
        is_cut_off: false,
        prospect: memory.prospect.clone(),
        checkpointed: memory.checkpoints.complete_as_of,
    }
}

/// Step 2: which nodes are there, and which has each role.
fn update_members(round: &Round, current: &PoolMap, map: &mut PoolMap, memory: &mut Memory, next: Epoch) -> Vec<Event> {
    let mut events = membership::observe(round, map, memory);
    memory.note_failures(current, map, next);
    events.extend(resize::follow(round, map, memory));
    events.extend(membership::replace_lost(map, round.now));
    memory.note_returns(current, map, next);
    events
}

/// Step 3: which nodes hold each shard, and what can be done about shards that none holds.
fn place_metadata(
    round: &Round,
    current: &PoolMap,
    map: &mut PoolMap,
    memory: &mut Memory,
    vacating: Option<NodeId>,
    next: Epoch,
) -> Vec<Event> {
    let mut events = Vec::new();
    if let Some(ended) = recovery::follow(round, map, &memory.groups, next) {
        memory.checkpoints.hurry();
        events.push(ended);
    }
    events.extend(shards::follow(round, current, map, memory, vacating, next));
    memory.prospect = recovery::assess(round, map, &mut memory.diskless);
    if let Some(begun) = recovery::begin_if_approved(round, map, &memory.prospect, next) {
        memory.prospect = Prospect::NothingLost;
        events.push(begun);
    }
    memory.directives.report_fragments = memory.prospect.needs_all_holders().then_some(true);
    events
}

/// Step 4: the directives for encoding, checkpoints, rebalancing and maintenance.
fn schedule_background_work(round: &Round, map: &mut PoolMap, memory: &mut Memory) -> MaintenanceStatus {
    encoding::schedule(round, map, memory);
    let checkpoint_pass = memory.checkpoints.advance(round, map, &memory.groups, &memory.directives.encode);
    memory.directives.checkpoint_pass = checkpoint_pass;
    balance::schedule(map, memory, round.now);
    maintenance::schedule(round, map, memory)
}

/// Step 5: which nodes run. The verdict says whether a node that wants to go for a drain or a restart may.
fn switch_nodes(round: &Round, map: &mut PoolMap, memory: &mut Memory, events: &mut Vec<Event>) -> ConditionVerdict {
    memory.load.follow(round, map);
    load::serve_without_data_nodes(map);
    memory.sleepers.schedule(round, map);
    let leaving = outage::candidate(round, map, &mut memory.turns);
    let needs = Needs::of(round, map, memory, leaving);
    events.extend(power::switch(round, map, &mut memory.hysteresis, &needs.reasons));
    outage::grant(round, map, &mut memory.turns, memory.protected, leaving, &needs.cover, events)
}

/// The round of an operator that may be cut off from the nodes. It leaves the map as it is.
fn stand_still(round: Round, current: &PoolMap, memory: &mut Memory, isolation: &Isolation) -> Decision {
    let repair = maintenance::schedule(&round, current, memory);
    let upgraded = upgrade::raise(&round, &mut current.clone());
    let verdict = isolation.verdict(current);
    let mut health = health::assess(&round, current, memory, verdict.clone(), upgraded, &repair.deferred);
    let mut restart = None;
    if isolation.is_lasting {
        health.ready = verdict.clone();
        health.protected = verdict;
        memory.protected = false;
        // It may be their outdated pods that keep the nodes from being heard.
        restart = restart::choose(&round, current, &isolation.unheard, &mut memory.last_restart);
    }
    memory.directives.replace_database = None;
    Decision {
        map: current.clone(),
        directives: memory.directives.clone(),
        events: Vec::new(),
        health,
        repair,
        restart,
        diagnosis: round.diagnosis,
        is_cut_off: isolation.is_lasting,
        prospect: memory.prospect.clone(),
        checkpointed: memory.checkpoints.complete_as_of,
    }
}
