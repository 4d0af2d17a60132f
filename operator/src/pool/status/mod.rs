//! A round's outcome as a pool's status.

mod advice;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use ebb_core::id::NodeId;
use ebb_core::pool::{
    ConditionVerdict, Decision, Fault, Health, LastSeen, Life, MaintenanceStatus, Member, NodeObservation, Outage,
    PoolMap, Presence, Report, Role,
};
use ebb_core::time::Timestamp;
use ebb_crds::{Backlog, NodeSet, NodeState, NodeStatus, PoolVersion, RepairStatus, StoragePool, StoragePoolStatus};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use self::advice::Advisor;
use crate::platform::{PlatformState, RefusedGrowth, Workload};

/// A node's use of its disk is rounded up to this, so that the status changes less often.
const USED_BYTES_STEP: u64 = 1 << 20;

pub(super) fn time(at: Timestamp) -> Option<Time> {
    k8s_openapi::jiff::Timestamp::from_second((at.0 / 1000) as i64).ok().map(Time)
}

/// When the node last answered. `None` if neither this round nor the map knows, so that the last status stands.
fn last_seen(member: &Member, report: Option<&Report>, now: Timestamp) -> Option<Timestamp> {
    let recorded = member.last_seen.and_then(LastSeen::exactly);
    match member.presence {
        Presence::Asleep => recorded,
        // The time is rounded down to the minute, so that the status changes less often.
        _ if report.is_some() => match recorded {
            Some(recorded) if recorded <= now => Some(recorded.max(now.whole_minute())),
            _ => Some(now.whole_minute()),
        },
        Presence::Awake => None,
        Presence::Waking | Presence::Unreachable | Presence::Lost => recorded,
    }
}

fn maintenance(maintenance: &MaintenanceStatus) -> RepairStatus {
    // The load is rounded to 10% while no repair is due. Otherwise the status would be written in every round.
    let step = if maintenance.backlog.due.is_some() { 1.0 } else { 10.0 };
    let [g1, g2, g3, g4] = maintenance.backlog.counts;
    RepairStatus {
        utilization: maintenance.load.map(|load| ((load / step).round() * step) as u8),
        backlog: Backlog { g1, g2, g3, g4 },
        backlog_bytes: maintenance.backlog.bytes,
        deadline: maintenance.deadline.and_then(time),
        rate: maintenance.rate,
        verified_since: maintenance.verified.and_then(time),
        reclaimable_bytes: maintenance.reclaimable,
    }
}

/// Why a node is not heard, or does not do as it is told.
fn trouble(map: &PoolMap, member: &Member, observation: &NodeObservation) -> Option<String> {
    if let Some(cause) = observation.incompatibility(map.version) {
        return Some(format!("it is incompatible: {cause}"));
    }
    if observation.report.as_ref().is_some_and(|report| map.is_forked_from(report)) {
        return Some("its pool map and the stored one have forked, as after a restore".into());
    }
    if observation.machine_down && observation.report.is_none() {
        return Some("its machine is not ready".into());
    }
    match observation.fault.as_ref()? {
        // A node that is starting is not expected to answer yet.
        Fault::NoAnswer(_) if member.presence == Presence::Waking => None,
        Fault::NoAnswer(cause) | Fault::Incompatible(cause) => Some(cause.clone()),
        Fault::Refused(cause) => Some(format!("it refuses the operator: {cause}")),
    }
}

fn node_set(role: Role) -> NodeSet {
    match role {
        Role::Fundamental { .. } => NodeSet::Fundamental,
        Role::Extended { .. } => NodeSet::Extended,
        Role::Waiting => NodeSet::Waiting,
    }
}

fn node_state(member: &Member, workload: &Workload) -> NodeState {
    match member.presence {
        Presence::Awake if member.life.has_left() => NodeState::Leaving,
        Presence::Awake => NodeState::Awake,
        Presence::Waking if member.disk.is_none() => NodeState::Pending,
        Presence::Waking => NodeState::Waking,
        Presence::Asleep if workload.running => NodeState::Stopping,
        Presence::Asleep => NodeState::Asleep,
        Presence::Unreachable => NodeState::Unreachable,
        Presence::Lost if member.life == Life::Retired => NodeState::Retired,
        Presence::Lost => NodeState::Lost,
    }
}

/// A node that went in its turn has not failed, unless it has since crashed or lost its volume.
fn is_away_as_planned(member: &Member, workload: &Workload) -> bool {
    let has_gone_in_its_turn = member.presence == Presence::Unreachable && member.outage == Outage::Granted;
    has_gone_in_its_turn && !workload.crashed && !workload.gone
}

/// The message for a node's status: the first of its problems, from the most basic to the least.
fn node_message(
    decision: &Decision,
    member: &Member,
    workload: &Workload,
    observation: Option<&NodeObservation>,
    now: Timestamp,
) -> Option<String> {
    if let Some(obstacle) = &workload.message {
        return Some(obstacle.clone());
    }
    if let Some(ailment) = decision.diagnosis.ailment(member.id) {
        return Some(ailment);
    }
    let observation = observation?;
    if let Some(trouble) = trouble(&decision.map, member, observation) {
        return Some(trouble);
    }
    let report = observation.report.as_ref()?;
    match report.symptoms().stopped_sweep {
        Some(stopped_sweep) => Some(stopped_sweep.to_string()),
        None => report.clock_skew(now),
    }
}

/// A node's status. What only the node can say stays as it is in `old` while the node does not answer.
fn node_status(
    decision: &Decision,
    member: &Member,
    workload: &Workload,
    observation: Option<&NodeObservation>,
    old: Option<&NodeStatus>,
    now: Timestamp,
) -> NodeStatus {
    let report = observation.and_then(|observation| observation.report.as_ref());
    // Only the embedded pool's nodes have a folder, and their machines are only their own names.
    let machine = match workload.dir {
        Some(_) => None,
        None => workload.machine.clone().or(member.machine.clone()),
    };
    let mut node = NodeStatus {
        name: member.name.clone(),
        set: node_set(member.role),
        state: node_state(member, workload),
        planned_outage: is_away_as_planned(member, workload),
        release: old.and_then(|old| old.release.clone()),
        last_seen: old.and_then(|old| old.last_seen.clone()),
        wakeups: member.wakeups,
        used_bytes: old.map_or(0, |old| old.used_bytes),
        machine,
        power: None,
        energy: old.map(|old| old.energy.clone()).unwrap_or_default(),
        replaced_by: member.replaced_by.map(|spare| decision.map.name(spare)),
        message: node_message(decision, member, workload, observation, now),
        stopped_sweep: old.and_then(|old| old.stopped_sweep.clone()),
        pid: workload.pid,
        dir: workload.dir.clone(),
    };
    if let Some(report) = report {
        node.release = Some(report.software().release);
        node.used_bytes = report.used_bytes.next_multiple_of(USED_BYTES_STEP);
        node.stopped_sweep = report.symptoms().stopped_sweep.map(Into::into);
    }
    if let Some(seen) = last_seen(member, report, now).and_then(time) {
        node.last_seen = Some(seen);
    }
    node
}

/// Writes a round's outcome into `status`. What this round has not seen stays as the last one left it.
pub fn describe(
    status: &mut StoragePoolStatus,
    pool: &StoragePool,
    decision: &Decision,
    platform_state: &PlatformState,
    observations: &BTreeMap<NodeId, NodeObservation>,
) {
    let Decision { map, repair, .. } = decision;
    let now = ebb_runtime::now();
    let no_workload = Workload::default();
    let advisor = Advisor::new(pool, decision, platform_state);
    let mut nodes = Vec::new();
    for member in &map.members {
        let workload = platform_state.nodes.get(&member.id).unwrap_or(&no_workload);
        let old = status.nodes.get(member.id.0 as usize);
        let mut node = node_status(decision, member, workload, observations.get(&member.id), old, now);
        if let Some(advice) = advisor.how_to_reuse_machine(member, workload) {
            node.message = Some(match node.message.take() {
                Some(problem) => format!("{problem}; {advice}"),
                None => advice,
            });
        }
        nodes.push(node);
    }
    status.nodes = nodes;
    status.endpoint.clone_from(&platform_state.endpoint);
    status.epoch = map.epoch.0;
    status.version = Some(PoolVersion { active: map.version.0 });
    status.repair = maintenance(repair);
    if let Some(checkpointed) = decision.checkpointed.and_then(time) {
        status.checkpointed_at = Some(checkpointed);
    }
    status.recovery = super::recovery::describe(map, &decision.prospect);
    let live_members = map.members.iter().filter(|member| member.presence != Presence::Lost).count();
    status.awake = format!("{}/{live_members}", map.awake().count());
    set_conditions(status, pool, decision, &advisor);
    describe_growth(status, platform_state.refused_growth.as_ref());
}

fn describe_growth(status: &mut StoragePoolStatus, refused: Option<&RefusedGrowth>) {
    const CONDITION: &str = "Enlarged";
    status.smallest_claim = refused.and_then(|refused| refused.smallest_claim.clone());
    let Some(refused) = refused else {
        status.conditions.0.retain(|condition| condition.type_ != CONDITION);
        return;
    };
    let way_back = match status.smallest_claim.clone() {
        Some(size) => format!("; storage.size may go back to {}", String::from(size)),
        None => String::new(),
    };
    status.conditions.set(CONDITION, false, "GrowthRefused", format!("{}{way_back}", refused.message));
}

fn set_conditions(status: &mut StoragePoolStatus, pool: &StoragePool, decision: &Decision, advisor: &Advisor) {
    let Health { ready, protected, encoded, balanced, disruption, upgraded } = &decision.health;
    let repair = &decision.repair;

    let mut obstacle = String::new();
    if !ready.holds
        && let Some(node) = status.nodes.iter().find(|node| node.message.is_some())
    {
        obstacle = format!("; {}: {}", node.name, node.message.as_deref().unwrap_or_default());
    }
    let may_share_machines = pool.spec.nodes.domain_label().is_none();
    let mut protection_note = String::new();
    if protected.holds && may_share_machines {
        protection_note = ", but not of a machine that several share: nodes.failureDomain is None".into();
    } else if let Some(advice) = advisor.how_to_get_spare() {
        protection_note = format!(": {advice}");
    }

    let mut set = |name: &str, verdict: &ConditionVerdict, suffix: &str| {
        status.conditions.set(name, verdict.holds, verdict.reason, format!("{}{suffix}", verdict.message));
    };
    set("Ready", ready, &obstacle);
    set("Protected", protected, &protection_note);
    set("Encoded", encoded, "");
    set("Balanced", balanced, "");
    set("RepairDeferred", &repair.deferred, "");
    set("PrometheusAvailable", &repair.monitored, "");
    set("DisruptionAllowed", disruption, "");
    set("Upgraded", upgraded, "");
}
