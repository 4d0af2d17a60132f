//! The one budget of repair, scrub and compaction: whether each group's work may run, and how fast.

use std::collections::BTreeMap;

use super::directives::{Directives, GroupMaintenance};
use super::encoding;
use super::map::PoolMap;
use super::member::Presence;
use super::memory::Memory;
use super::report::{Copyset, GroupReport};
use super::round::Round;
use super::spec::PoolSpec;
use super::verdict::ConditionVerdict;
use crate::id::GroupId;
use crate::repair::{Backlog, Urgency, headroom};
use crate::time::Timestamp;

/// How much maintenance a group has, which decides its share of the pool's rate.
#[derive(Clone, Copy, PartialEq, Eq)]
enum GroupWorkload {
    Urgent,
    Ordinary,
    /// The group has none yet.
    Idle,
}

impl GroupWorkload {
    fn weight(self) -> u64 {
        match self {
            Self::Urgent => 4000,
            Self::Ordinary => 1000,
            Self::Idle => 1,
        }
    }
}

/// One group's maintenance, before the rate has been shared out.
struct GroupPlan {
    maintenance: GroupMaintenance,
    workload: GroupWorkload,
}

/// Parity wakes for a compaction that saves this share of a group's data.
const WAKE_DIVISOR: u64 = 10;
/// With less than this share of a node's room free, compaction does not wait.
const LOW_SPACE_DIVISOR: u64 = 4;

/// Where repair stands, for the pool's status.
#[derive(Clone, Debug, PartialEq)]
pub struct MaintenanceStatus {
    pub deferred: ConditionVerdict,
    pub monitored: ConditionVerdict,
    /// Users' load, in percent.
    pub load: Option<f32>,
    pub backlog: Backlog,
    /// When the first of the deferred repairs is forced.
    pub deadline: Option<Timestamp>,
    /// What the groups that have work may do together, in bytes a second.
    pub rate: u64,
    /// Everything has been verified since then.
    pub verified: Option<Timestamp>,
    pub reclaimable: u64,
}

/// Whether every holder is up or could be woken. A sleeper on a cordoned machine could not, and would be lost.
fn can_gather(round: &Round, map: &PoolMap, summary: &GroupReport) -> bool {
    let is_absent = |node| {
        let is_barred = !map.is_awake(node) && round.is_cordoned(node);
        !map.is_vacated(node) && (map.presence(node) == Presence::Unreachable || is_barred)
    };
    !summary.copysets.iter().flat_map(Copyset::named).any(is_absent)
}

/// The cutoff of the group's scrub, if one is to run: whatever has not been verified since then is read.
fn scrub_cutoff(
    round: &Round,
    map: &PoolMap,
    summary: &GroupReport,
    last_cutoff: Option<Timestamp>,
    is_quiet: bool,
) -> Option<Timestamp> {
    let policy = &round.spec.policy.repair;
    let oldest = summary.oldest_verified?;
    let age = round.now.since(oldest);
    let interval = policy.scrub_interval;
    let unfinished = last_cutoff.filter(|&cutoff| oldest <= cutoff && !cutoff.is_far_ahead_of(round.now));
    // A scrub starts early enough to wait for a quiet pool, and earlier still if that saves a boot.
    let lead = if encoding::parity_is_up_anyway(round, map, summary.group) {
        interval / 2
    } else {
        policy.max_deferral.min(interval / 4)
    };
    let is_due = age >= interval || (is_quiet && (unfinished.is_some() || age >= interval - lead));
    if !is_due || !can_gather(round, map, summary) {
        return None;
    }
    Some(unfinished.unwrap_or(round.now - interval / 2))
}

/// Whether the group is to compact, given the `old` directive and the rest of the `new` one.
fn should_compact(
    round: &Round,
    map: &PoolMap,
    summary: &GroupReport,
    old: &GroupMaintenance,
    new: &GroupMaintenance,
) -> bool {
    let waste = summary.waste;
    let sizes = map.sizes;
    let stored: u64 = summary.copysets.iter().map(|copyset| copyset.bytes).sum();
    let pays = waste.saving >= stored / WAKE_DIVISOR && waste.dead >= sizes.segment_bytes.min(sizes.node_bytes / 100);
    let host = map.host(summary.group);
    let needs_no_boot =
        map.members.iter().all(|member| !member.holds_parity_of(host) || round.spec.policy.keeps_awake(member.role));
    let is_worth_it = pays || needs_no_boot || old.compact || encoding::parity_is_up_anyway(round, map, summary.group);
    waste.saving > 0 && (new.crowded || (new.quiet && is_worth_it)) && can_gather(round, map, summary)
}

/// Sets each group's [`GroupMaintenance`] in the directives.
pub(super) fn schedule(round: &Round, map: &PoolMap, memory: &mut Memory) -> MaintenanceStatus {
    let load = memory.signal.read(round, map);
    let is_quiet = memory.load_gate.update(load.mean, round.spec.policy.repair.threshold, memory.is_working);

    memory.is_working = false;
    let mut plans = BTreeMap::new();
    for (&group, summary) in &memory.groups {
        let maintenance = allowed_work(round, map, summary, &memory.directives.maintenance(group), is_quiet);
        // The first group pays for the moves of metadata.
        let moves_metadata =
            group == GroupId::default() && map.shards.iter().any(|replicas| !replicas.learners.is_empty());
        let has_work = maintenance.repairs(&summary.backlog, round.now)
            || maintenance.scrub.is_some()
            || maintenance.compact
            || moves_metadata
            || memory.directives.shifts.contains_key(&group);
        memory.is_working |= has_work;
        let workload = if summary.backlog.without_margin() > 0 {
            GroupWorkload::Urgent
        } else if has_work {
            GroupWorkload::Ordinary
        } else {
            GroupWorkload::Idle
        };
        plans.insert(group, GroupPlan { maintenance, workload });
    }
    share_rate(round, &memory.groups, load.mean, &mut plans);
    let working = plans.values().filter(|plan| plan.workload != GroupWorkload::Idle);
    let rate = working.map(|plan| plan.maintenance.rate).sum();

    memory.directives.maintenance = plans.into_iter().map(|(group, plan)| (group, plan.maintenance)).collect();
    memory.directives.loads = load.predicted;
    pass_on_settings(round.spec, &mut memory.directives);

    let mut backlog = Backlog::default();
    let mut deferred = Backlog::default();
    for summary in memory.groups.values() {
        backlog = backlog.join(summary.backlog);
        if !is_quiet && summary.backlog.due.is_some_and(|due| !due.is_due(round.now)) {
            deferred = deferred.join(summary.backlog);
        }
    }
    MaintenanceStatus {
        deferred: deferral(round, &backlog, &deferred, load.mean, is_quiet),
        monitored: load.source,
        load: load.mean,
        deadline: deferred.due.and_then(Urgency::deadline),
        backlog,
        rate,
        verified: memory.groups.values().filter_map(|summary| summary.oldest_verified).min(),
        reclaimable: memory.groups.values().map(|summary| summary.waste.saving).sum(),
    }
}

/// What a group may do in this round, given its `old` directive. The rate is left at zero.
fn allowed_work(
    round: &Round,
    map: &PoolMap,
    summary: &GroupReport,
    old: &GroupMaintenance,
    is_quiet: bool,
) -> GroupMaintenance {
    let is_still_making_room = old.compact && old.crowded && summary.waste.saving > 0;
    let mut new = GroupMaintenance {
        rate: 0,
        quiet: is_quiet,
        crowded: encoding::is_crowded(round, map, summary.copysets.iter(), LOW_SPACE_DIVISOR) || is_still_making_room,
        scrub: scrub_cutoff(round, map, summary, old.scrub, is_quiet),
        compact: false,
    };
    new.compact = should_compact(round, map, summary, old, &new);
    new
}

/// Divides the pool's greatest rate by the groups' weights. Work that can wait gets only what users' `load` leaves.
fn share_rate(
    round: &Round,
    summaries: &BTreeMap<GroupId, GroupReport>,
    load: Option<f32>,
    plans: &mut BTreeMap<GroupId, GroupPlan>,
) {
    let policy = &round.spec.policy.repair;
    let total_weight: u64 = plans.values().map(|plan| plan.workload.weight()).sum();
    for (group, plan) in plans {
        let is_pressing = summaries[group].backlog.due == Some(Urgency::Now) || policy.threshold >= 100;
        let share = if is_pressing { 1.0 } else { headroom(load.unwrap_or(0.0)) };
        let pool_rate = policy.max_rate as f64 * f64::from(share);
        plan.maintenance.rate = (pool_rate * plan.workload.weight() as f64 / total_weight as f64) as u64;
    }
}

/// Copies into the directives what the nodes need to know of the spec.
fn pass_on_settings(spec: &PoolSpec, directives: &mut Directives) {
    directives.policy = spec.policy.repair;
    directives.hurried = spec.overrides.hurried;
    directives.allowed_sweeps.clone_from(&spec.overrides.allowed_sweeps);
    directives.buffer_bytes = spec.policy.jobs.buffer_bytes;
    directives.wanted.clear();
    for (place, &segment) in spec.overrides.wanted.iter().enumerate() {
        directives.wanted.entry(segment).or_insert(place);
    }
}

/// Whether repairs are being put off, and why or why not. `deferred` is the part of `all` that waits.
fn deferral(round: &Round, all: &Backlog, deferred: &Backlog, load: Option<f32>, is_quiet: bool) -> ConditionVerdict {
    let threshold = round.spec.policy.repair.threshold;
    let count = all.without_margin() + all.with_margin();
    let load = load.map_or("the load is not known yet".into(), |load| format!("the load is {load:.0}%"));
    let load = format!("{load}, and the threshold {threshold}%");
    if let Some(due) = deferred.due.and_then(Urgency::deadline) {
        let [.., hot, cold] = deferred.counts;
        let message = format!("{} repairs wait ({hot} in G3, {cold} in G4): {load}; forced at {due}", hot + cold);
        return ConditionVerdict::met("PoolBusy", message);
    }
    match all.due {
        None => ConditionVerdict::unmet("NothingToRepair", "no repair is waiting"),
        Some(_) if all.without_margin() > 0 => {
            let message =
                format!("{} of {count} repairs cannot bear a further loss, and do not wait", all.without_margin());
            ConditionVerdict::unmet("Urgent", message)
        }
        Some(Urgency::Now) if !round.spec.overrides.wanted.is_empty() => {
            ConditionVerdict::unmet("JobsWait", format!("of {count} repairs, those that jobs need run without waiting"))
        }
        Some(Urgency::Now) => {
            ConditionVerdict::unmet("Requested", format!("{count} repairs run without waiting, as asked"))
        }
        Some(_) if is_quiet => ConditionVerdict::unmet("PoolQuiet", format!("{count} repairs run: {load}")),
        Some(_) => ConditionVerdict::unmet(
            "DeadlinePassed",
            format!("{count} repairs run after waiting for maxDeferral: {load}"),
        ),
    }
}
