//! The pool's conditions, each with what is being waited for.

use std::collections::BTreeSet;

use super::life::Life;
use super::map::PoolMap;
use super::member::{Member, Outage, Presence};
use super::memory::Memory;
use super::replicas::Replicas;
use super::report::Copyset;
use super::role::Role;
use super::round::Round;
use super::verdict::{ConditionVerdict, Health, Shortfall, names};
use super::{encoding, recovery, sleepers};
use crate::id::{GroupId, NodeId};
use crate::placement::{displaced, is_apart, spread_over};

const SHARED_DOMAIN: &str = "SharedDomain";

/// The conditions under `map`. Other steps have judged `disruption`, `upgraded`, and whether repair is `deferred`.
pub(super) fn assess(
    round: &Round,
    map: &PoolMap,
    memory: &Memory,
    disruption: ConditionVerdict,
    upgraded: ConditionVerdict,
    deferred: &ConditionVerdict,
) -> Health {
    let tolerance = map.redundancy.parity;
    let as_of = sleepers::as_of(map, round.now);
    let full_tolerance = format!("all data would outlive the loss of any {tolerance} of the nodes, as of {as_of}");
    let mut health = Health {
        disruption,
        upgraded,
        balanced: verdict(balanced(round, map, memory, deferred), "Settled", "every node has its place and its share"),
        ready: verdict(ready(round, map), "Serving", "reads and writes are served"),
        protected: verdict(protected(round, map, memory, deferred), "FullTolerance", &full_tolerance),
        encoded: verdict(encoded(round, map, memory), "NothingStaged", "all data is in stripes"),
    };
    memory.checkpoints.qualify(&mut health.encoded);
    recovery::qualify(round, map, &memory.prospect, &mut health);
    health
}

/// The verdict of a `check`, with the `reason` and the `message` to show if it has passed.
fn verdict(check: Result<(), Shortfall>, reason: &'static str, message: &str) -> ConditionVerdict {
    match check {
        Ok(()) => ConditionVerdict::met(reason, message),
        Err(lack) => ConditionVerdict::unmet(lack.reason, lack.message),
    }
}

fn formed(round: &Round, map: &PoolMap) -> Result<(), Shortfall> {
    if !map.shards.is_empty() {
        return Ok(());
    }
    if let Some(names) = names(map, |member| round.has_wrong_disk(map, member)) {
        return Err(Shortfall::new(
            "ForeignDisk",
            format!("the volume of {names} holds the data of another pool, whose map is missing"),
        ));
    }
    Err(match names(map, |member| member.role.is_fundamental() && !member.is_awake()) {
        Some(names) => Shortfall::new("Forming", format!("waiting for {names} to start")),
        None => {
            Shortfall::new("TooFewDomains", format!("the nodes must span {} failure domains", map.redundancy.copies()))
        }
    })
}

fn ready(round: &Round, map: &PoolMap) -> Result<(), Shortfall> {
    formed(round, map)?;
    if let Some(names) = names(map, |member| member.is_awake() && round.is_incompatible(map, member)) {
        return Err(Shortfall::new(
            "IncompatibleNode",
            format!("{names} and the operator run releases that cannot work together"),
        ));
    }
    let is_absent_primary =
        |member: &Member| !member.is_awake() && map.shards.iter().any(|replicas| replicas.primary() == member.id);
    if let Some(names) = names(map, is_absent_primary) {
        let has_heir = |replicas: &Replicas| {
            !map.is_awake(replicas.primary()) && replicas.former.iter().any(|&node| map.is_awake(node))
        };
        let advice = if map.shards.iter().any(has_heir) { "; retire a node that will not return" } else { "" };
        return Err(Shortfall::new(
            "MetadataUnavailable",
            format!("some metadata has no reachable owner: waiting for {names}{advice}"),
        ));
    }
    round.diagnosis.ready(map)?;
    if !map.awake().any(|member| member.role.is_fundamental()) {
        return Err(Shortfall::new("NoFundamentalNode", "writes wait until a fundamental node is awake"));
    }
    match map.shards.iter().filter(|replicas| !replicas.takes_writes(map)).count() {
        0 => Ok(()),
        short => {
            let copies = map.redundancy.copies();
            Err(Shortfall::new(
                "MetadataCatchingUp",
                format!("writes to {short} metadata shards wait until they have {copies} copies"),
            ))
        }
    }
}

/// The copysets of all groups, once every group's catalogue has been scanned.
fn scanned<'a>(map: &PoolMap, memory: &'a Memory) -> Result<impl Iterator<Item = &'a Copyset> + use<'a>, Shortfall> {
    match map.groups().iter().find(|group| !memory.groups.contains_key(group)) {
        Some(&group) => Err(awaits_scan(group)),
        None => Ok(memory.copysets()),
    }
}

fn awaits_scan(group: GroupId) -> Shortfall {
    Shortfall::new("Surveying", format!("waiting for the catalogue of recovery group {group}"))
}

fn trouble(memory: &Memory) -> String {
    let trouble = memory.groups.values().find_map(|summary| summary.trouble.as_ref());
    trouble.map_or_else(String::new, |trouble| format!("; last error: {trouble}"))
}

fn protected(round: &Round, map: &PoolMap, memory: &Memory, deferred: &ConditionVerdict) -> Result<(), Shortfall> {
    formed(round, map)?;
    within_tolerance(map, memory)?;
    if let Some(names) = names(map, |member| map.spare_is_coming(member.id)) {
        return Err(Shortfall::new("WakingSpare", format!("{names} lost: waiting for a spare to wake")));
    }
    none_unreachable(round, map)?;
    rebuilt(map, memory, deferred)?;
    round.diagnosis.protected(map)?;
    ready(round, map)?;
    if let Some(group) = memory.group_with_outdated_scan(map) {
        return Err(awaits_scan(group));
    }
    files_in_distinct_domains(map, memory)?;
    shards_in_distinct_domains(map)
}

/// Whether no node's data is missing. A shared domain does not count here, since the drains and retirements that wait
/// for this may be what ends it.
pub(super) fn has_every_file(protected: &ConditionVerdict) -> bool {
    protected.holds || protected.reason == SHARED_DOMAIN
}

/// Every stripe and every staged segment can still be read.
fn within_tolerance(map: &PoolMap, memory: &Memory) -> Result<(), Shortfall> {
    let unreadable: u64 =
        memory.copysets().filter(|copyset| copyset.is_beyond_tolerance(map)).map(|copyset| copyset.count).sum();
    if unreadable == 0 {
        return Ok(());
    }
    let lack = match names(map, |member| member.has_failed() && member.life != Life::Retired) {
        Some(names) => format!("need one of {names} to return"),
        None => "have too many damaged files".into(),
    };
    Err(Shortfall::new(
        "BeyondTolerance",
        format!("{unreadable} stripes or segments {lack}: `ebb fsck` names the objects"),
    ))
}

/// No node that holds data is unreachable. If some are, the most specific cause is given.
fn none_unreachable(round: &Round, map: &PoolMap) -> Result<(), Shortfall> {
    let is_away = |member: &Member| member.presence == Presence::Unreachable && member.may_hold_data();
    if let Some(names) = names(map, |member| is_away(member) && member.outage != Outage::None) {
        return Err(Shortfall::new(
            "PlannedOutage",
            format!("{names} away for a planned drain or restart: nothing is rebuilt while it is cordoned"),
        ));
    }
    if let Some(names) = names(map, |member| is_away(member) && round.observes(member.id, |seen| seen.booting)) {
        return Err(Shortfall::new(
            "SlowBoot",
            format!("{names} still booting: nothing is rebuilt before power.bootTimeout"),
        ));
    }
    if let Some(names) = names(map, |member| is_away(member) && round.is_incompatible(map, member)) {
        return Err(Shortfall::new(
            "IncompatibleNode",
            format!("{names} cannot take part: nothing is rebuilt while it runs"),
        ));
    }
    if let Some(names) = names(map, |member| is_away(member) && round.diagnosis.sick.contains_key(&member.id)) {
        let grace = round.spec.policy.grace_period.as_secs();
        return Err(Shortfall::new("NodeSick", format!("{names} sick: rebuilding starts if that lasts for {grace}s")));
    }
    if let Some(names) = names(map, is_away) {
        let grace = round.spec.policy.grace_period.as_secs();
        return Err(Shortfall::new(
            "NodeUnreachable",
            format!("{names} unreachable: rebuilding starts after {grace}s of silence"),
        ));
    }
    Ok(())
}

/// Nothing is left to rebuild, and enough data nodes remain.
fn rebuilt(map: &PoolMap, memory: &Memory, deferred: &ConditionVerdict) -> Result<(), Shortfall> {
    let is_degraded = |copyset: &&Copyset| {
        copyset.data.iter().chain(&copyset.parity).any(|holder| holder.is_none_or(|node| map.is_written_off(node)))
    };
    let degraded: u64 = scanned(map, memory)?.filter(is_degraded).map(|copyset| copyset.count).sum();
    let is_data_node = |member: &&Member| member.role.is_fundamental() && member.presence != Presence::Lost;
    let data_nodes = map.members.iter().filter(is_data_node).count();
    let is_stuck = degraded > 0 && !deferred.holds && !memory.groups.values().any(|summary| summary.busy);
    let lacks_data_nodes = data_nodes < map.redundancy.data.max(map.redundancy.copies());
    if (is_stuck || lacks_data_nodes)
        && let Some(names) = names(map, Member::awaits_spare)
    {
        let lack = if map.members.iter().any(Member::is_spare) {
            "no spare is in a free failure domain"
        } else {
            "no spare is left"
        };
        return Err(Shortfall::new(
            "NoSpare",
            format!("{names} lost, {lack}, and the other nodes cannot keep the tolerance"),
        ));
    }
    if degraded > 0 && deferred.holds {
        return Err(Shortfall::new("RepairDeferred", deferred.message.clone()));
    }
    if degraded > 0 {
        return Err(Shortfall::new(
            "Rebuilding",
            format!("{degraded} stripes or segments are left to rebuild{}", trouble(memory)),
        ));
    }
    Ok(())
}

/// No stripe and no staged segment has two of its files in one failure domain.
fn files_in_distinct_domains(map: &PoolMap, memory: &Memory) -> Result<(), Shortfall> {
    let mut crowded = 0;
    let mut nodes = BTreeSet::new();
    for copyset in memory.copysets() {
        let holders = holders_in_shared_domains(map, copyset);
        if !holders.is_empty() {
            crowded += copyset.count;
            nodes.extend(holders);
        }
    }
    let Some(names) = names(map, |member| nodes.contains(&member.id)) else { return Ok(()) };
    let message = format!(
        "{names} sharing a failure domain with another holder: {crowded} stripes or segments must move, \
         which may take a spare in a free domain and the node's retirement{}",
        trouble(memory)
    );
    Err(Shortfall::new(SHARED_DOMAIN, message))
}

/// The holders whose files must move for each file of the copyset to have a failure domain of its own.
fn holders_in_shared_domains(map: &PoolMap, copyset: &Copyset) -> Vec<NodeId> {
    let holders = copyset.holders_in_order();
    let mut sharing = displaced(map, &holders, copyset.data.len());
    // A leaving node's file still counts, while a rebuild may already have given its domain to another file.
    for leaving in holders.iter().filter(|&&node| map.is_vacated(node)).filter_map(|&node| map.member(node)) {
        let others = Vec::from_iter(holders.iter().copied().filter(|&node| node != leaving.id));
        if !is_apart(map, leaving, &others) {
            sharing.push(leaving.id);
        }
    }
    sharing
}

/// The replicas of each shard span as many failure domains as there are to be copies.
fn shards_in_distinct_domains(map: &PoolMap) -> Result<(), Shortfall> {
    let copies = map.redundancy.copies();
    let is_crowded = |replicas: &&Replicas| {
        let members = replicas.in_sync.iter().filter_map(|&node| map.member(node));
        spread_over(map, Vec::new(), members, copies).len() < copies
    };
    match map.shards.iter().filter(is_crowded).count() {
        0 => Ok(()),
        crowded => {
            let message = format!("the replicas of {crowded} metadata shards span fewer than {copies} failure domains");
            Err(Shortfall::new(SHARED_DOMAIN, message))
        }
    }
}

fn balanced(round: &Round, map: &PoolMap, memory: &Memory, deferred: &ConditionVerdict) -> Result<(), Shortfall> {
    formed(round, map)?;
    if let Some(names) = names(map, |member| member.holds_role() && member.disk.is_none()) {
        return Err(Shortfall::new("Growing", format!("{names} must start, on a free machine with a volume")));
    }
    if let Some(names) = names(map, |member| member.life.is_retiring()) {
        let message = format!("{names} cannot be retired until a spare is awake in a free failure domain");
        return Err(Shortfall::new("WaitingForSpare", message));
    }
    if let Some(names) = names(map, |member| member.life == Life::Leaving) {
        let obstacle = if deferred.holds { format!("; {}", deferred.message) } else { trouble(memory) };
        return Err(Shortfall::new("Emptying", format!("{names} must hand over data{obstacle}")));
    }
    if let Some(names) = names(map, |member| member.life.is_filling()) {
        let is_moving = !memory.directives.shifts.is_empty();
        let obstacle = if is_moving { trouble(memory) } else { ", once the pool is protected and quiet".into() };
        return Err(Shortfall::new("Rebalancing", format!("{names} must take a share of the stripes{obstacle}")));
    }
    match map.shards.iter().filter(|replicas| !replicas.learners.is_empty()).count() {
        0 => Ok(()),
        count => Err(Shortfall::new("MovingMetadata", format!("{count} metadata shards are being copied"))),
    }
}

fn encoded(round: &Round, map: &PoolMap, memory: &Memory) -> Result<(), Shortfall> {
    formed(round, map)?;
    let staged: u64 = scanned(map, memory)?.filter(|copyset| copyset.staged).map(|copyset| copyset.count).sum();
    if staged == 0 {
        return Ok(());
    }
    if memory.groups.keys().any(|&group| encoding::is_full(memory, group)) {
        return Err(Shortfall::new("ParityFull", format!("{staged} segments stay staged until parity has room")));
    }
    if memory.directives.encode.is_empty() {
        let after = round.spec.policy.encode_after.as_secs();
        return Err(Shortfall::new(
            "Staged",
            format!("{staged} segments are staged, and are encoded when the oldest is {after}s old"),
        ));
    }
    let is_absent = |member: &Member| {
        matches!(member.role, Role::Extended { group, .. } if memory.directives.encode.contains_key(&group))
            && !member.is_awake()
            && member.replaced_by.is_none()
    };
    Err(match names(map, is_absent) {
        Some(names) => Shortfall::new("WaitingForParity", format!("{staged} staged segments wait for {names}")),
        None => Shortfall::new("Encoding", format!("{staged} staged segments are left to encode{}", trouble(memory))),
    })
}
