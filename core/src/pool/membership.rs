//! Which nodes are there, and who takes a lost one's place.

use std::time::Duration;

use super::event::Event;
use super::life::{Life, RetireRequest};
use super::map::PoolMap;
use super::member::{Member, Outage, Presence};
use super::memory::Memory;
use super::report::{NodeObservation, Report};
use super::role::Role;
use super::round::Round;
use crate::id::NodeId;
use crate::time::Timestamp;

/// A waking node is given this many usual boot times before others are woken in its stead.
const BOOT_PATIENCE: u32 = 3;

/// Updates each member's presence from its answer or its silence.
pub(super) fn observe(round: &Round, map: &mut PoolMap, memory: &mut Memory) -> Vec<Event> {
    release_returned_nodes(map, memory);
    let incompatible_nodes = map.members.iter().filter(|member| round.is_incompatible(map, member)).count();
    // If the pool could not do without them, it is the operator that does not fit, and they go on as they are.
    let may_fail_over = incompatible_nodes <= map.redundancy.parity;

    let mut events = Vec::new();
    for index in 0..map.members.len() {
        let is_incompatible = round.is_incompatible(map, &map.members[index]);
        let report = round.report(map, &map.members[index]);
        let has_wrong_disk = round.has_wrong_disk(map, &map.members[index]);
        let member = &mut map.members[index];
        let observation = round.observations.get(&member.id);

        member.retire_request = retire_request(round, member);
        if let Some(observation) = observation
            && !observation.address.is_empty()
        {
            member.address.clone_from(&observation.address);
        }
        let has_lost_its_volume = has_wrong_disk || observation.is_some_and(|observation| observation.gone);
        let has_no_role = member.replaced_by.is_some() || member.role == Role::Waiting;
        if member.presence == Presence::Lost && has_no_role && has_lost_its_volume && memory.protected {
            member.life = if member.life.has_left() { Life::Retired } else { Life::Discarded };
        }
        if member.life.has_ended() {
            continue;
        }

        let has_run = member.disk.is_some();
        let event = if member.presence == Presence::Asleep {
            // A sleeper whose volume would follow it to any machine has left the domain of its last one.
            if let Some(domain) = observation.and_then(|observation| observation.domain.as_ref()) {
                member.domain.clone_from(domain);
            }
            asleep(round, member, memory)
        } else if has_run && let Some(cause) = round.diagnosis.cause_of_failover(member.id) {
            sick(round, member, memory, cause)
        } else if let Some(report) = report
            && let Some(observation) = observation
            && (has_run || observation.domain.is_some())
        {
            memory.silent_since.remove(&member.id);
            note_location(member, observation);
            heard(member, report)
        } else if is_incompatible {
            incompatible(round, member, memory, may_fail_over)
        } else if has_run {
            silent(round, member, memory, has_wrong_disk)
        } else {
            None
        };
        events.extend(event);
    }
    events
}

/// A node that came back after it was replaced becomes an ordinary spare once no catalogue and no shard names it.
fn release_returned_nodes(map: &mut PoolMap, memory: &Memory) {
    // An older scan may omit what was put on the node just before it failed.
    if !memory.knows_all_groups(map) || !memory.has_scans_since(map.epoch) {
        return;
    }
    for member in map.members.iter_mut().filter(|member| member.life.former_role().is_some()) {
        let is_named = memory.nodes_in_catalogues().any(|node| node == member.id)
            || map.shards.iter().any(|replicas| replicas.kept_by(member.id));
        if !is_named {
            member.life = Life::Active;
        }
    }
}

/// This goes by the stored presence, since the request may be older than this round's finding.
fn retire_request(round: &Round, member: &Member) -> Option<RetireRequest> {
    if !round.spec.overrides.retire.contains(&member.name) {
        None
    } else if !member.has_failed() || member.retire_request == Some(RetireRequest::Answered) {
        Some(RetireRequest::Answered)
    } else {
        Some(RetireRequest::SilentThroughout)
    }
}

/// Records where the node runs. What the platform does not say stays as it was.
fn note_location(member: &mut Member, observation: &NodeObservation) {
    if let Some(domain) = &observation.domain {
        member.domain.clone_from(domain);
    }
    if observation.zone.is_some() {
        member.zone.clone_from(&observation.zone);
    }
    if observation.machine.is_some() {
        member.machine.clone_from(&observation.machine);
    }
}

/// A sleeper cannot answer, so the platform speaks for it. Once it is unreachable it is asked to run, like any other.
fn asleep(round: &Round, member: &mut Member, memory: &mut Memory) -> Option<Event> {
    let observation = round.observations.get(&member.id);
    if observation.is_some_and(|observation| observation.gone) {
        memory.silent_since.remove(&member.id);
        member.presence = Presence::Lost;
        member.lost_at = round.now;
        return Some(Event::new(member, "NodeLost", "is lost: its volume or machine went while it slept"));
    }
    // An administrator who has cordoned a machine may well switch it off.
    if !observation.is_some_and(|observation| observation.machine_down && !observation.cordoned) {
        memory.silent_since.remove(&member.id);
        return None;
    }
    if time_missed(round, member, memory) < round.spec.policy.failover_after {
        return None;
    }
    member.presence = Presence::Unreachable;
    Some(Event::new(member, "NodeUnreachable", "is unreachable: its machine went down while it slept"))
}

/// For how long the pool has been without the node, counted from the first round that asks.
fn time_missed(round: &Round, member: &Member, memory: &mut Memory) -> Duration {
    let since = *memory.silent_since.entry(member.id).or_insert(round.monotonic);
    round.monotonic.since(since)
}

fn heard(member: &mut Member, report: &Report) -> Option<Event> {
    let before = std::mem::replace(&mut member.presence, Presence::Awake);
    member.disk = Some(report.disk);
    if member.replaced_by.is_some() && !member.life.has_left() {
        member.replaced_by = None;
        member.life = Life::Returned { former_role: member.role };
        member.role = Role::Waiting;
        return Some(Event::new(member, "NodeReturned", "is back after it was replaced, and becomes a spare"));
    }
    match before {
        Presence::Awake | Presence::Asleep => None,
        Presence::Waking => Some(Event::new(member, "NodeAwake", "is awake")),
        Presence::Unreachable | Presence::Lost => Some(Event::new(member, "NodeReturned", "is back, with its disk")),
    }
}

/// A node that answers has its data, so it is never lost. Others may do its work meanwhile.
fn incompatible(round: &Round, member: &mut Member, memory: &mut Memory, may_fail_over: bool) -> Option<Event> {
    if member.has_failed() || member.disk.is_none() || !may_fail_over {
        memory.silent_since.remove(&member.id);
        return None;
    }
    if time_missed(round, member, memory) < round.spec.policy.failover_after {
        return None;
    }
    member.presence = Presence::Unreachable;
    Some(Event::new(member, "NodeIncompatible", "runs a release that cannot work in this pool: others do its work"))
}

/// A sick node has had its symptoms for `failoverAfter` already. From then on it fares as a silent one does.
fn sick(round: &Round, member: &mut Member, memory: &mut Memory, cause: &str) -> Option<Event> {
    let missed = time_missed(round, member, memory);
    match member.presence {
        Presence::Awake | Presence::Waking => {
            member.presence = Presence::Unreachable;
            Some(Event::new(member, "NodeSick", format_args!("is sick, and others do its work: {cause}")))
        }
        Presence::Unreachable if missed >= round.spec.policy.grace_period => {
            member.presence = Presence::Lost;
            member.lost_at = round.now;
            Some(Event::new(member, "NodeLost", format_args!("is lost: {cause}")))
        }
        Presence::Unreachable | Presence::Lost | Presence::Asleep => None,
    }
}

/// A node that has run before, and has not answered from its own disk in this round.
fn silent(round: &Round, member: &mut Member, memory: &mut Memory, has_wrong_disk: bool) -> Option<Event> {
    let policy = &round.spec.policy;
    let observation = round.observations.get(&member.id).filter(|observation| !observation.gone);
    // Neither a slow boot nor a drain is a death. The grace period starts when they end.
    let is_expected = observation.is_some_and(|seen| seen.booting || (seen.cordoned && member.outage != Outage::None));
    if is_expected && member.presence == Presence::Unreachable {
        memory.silent_since.insert(member.id, round.monotonic);
    }
    let silence = time_missed(round, member, memory);

    let has_failed_to_start = observation.is_some_and(|seen| seen.machine_down || seen.crashed);
    let has_left_as_allowed = member.presence == Presence::Awake && member.outage == Outage::Granted;
    let patience = match member.presence {
        Presence::Awake if has_left_as_allowed => Duration::ZERO,
        Presence::Awake => policy.failover_after,
        Presence::Waking if has_failed_to_start => policy.failover_after,
        Presence::Waking => policy.model.boot_time.saturating_mul(BOOT_PATIENCE).max(policy.failover_after),
        Presence::Unreachable => policy.grace_period,
        Presence::Asleep | Presence::Lost => return None,
    };
    if silence < patience {
        return None;
    }

    let symptom = if has_wrong_disk { "running without its disk" } else { "silent" };
    let cause = format!("{symptom} for {}s", silence.as_secs());
    if member.presence == Presence::Unreachable {
        member.presence = Presence::Lost;
        member.lost_at = round.now;
        return Some(Event::new(member, "NodeLost", format_args!("is lost: {cause}")));
    }
    member.presence = Presence::Unreachable;
    if has_left_as_allowed {
        let event = Event::new(member, "NodeLeft", "is away for a drain or a restart, as planned");
        Some(Event { warning: false, ..event })
    } else {
        Some(Event::new(member, "NodeUnreachable", format_args!("is unreachable: {cause}")))
    }
}

/// Gives the roles of lost and retiring nodes to the spares that are awake, in the order of [`PoolMap::vacancies`].
pub(super) fn replace_lost(map: &mut PoolMap, now: Timestamp) -> Vec<Event> {
    let vacancies: Vec<NodeId> = map.vacancies().iter().map(|member| member.id).collect();
    let mut events = Vec::new();
    for vacancy in vacancies {
        let vacancy = vacancy.0 as usize;
        let Some(spare) = map.spares_for(&map.members[vacancy]).find(|spare| spare.is_awake()) else { continue };
        let spare = spare.id;

        let predecessor = &mut map.members[vacancy];
        let role = predecessor.role;
        let was_filling = predecessor.life.is_filling();
        let what = format!("takes the place of {}", predecessor.name);
        predecessor.life.stop_filling();
        predecessor.replaced_by = Some(spare);

        let successor = &mut map.members[spare.0 as usize];
        successor.role = role;
        successor.life = Life::in_role(was_filling);
        if was_filling {
            successor.lost_at = now;
        }
        events.push(Event::new(successor, "NodeReplaced", what));

        if map.members[vacancy].life.is_retiring() {
            events.push(map.members[vacancy].leave(now));
        }
    }
    events
}
